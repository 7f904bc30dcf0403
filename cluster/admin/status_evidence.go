package admin

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/health"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

// nodeProbe is what a node's INFO showed.
type nodeProbe struct {
	failure              error
	loading, linked      bool
	keys, memory, offset int64
}

func (a *Admin) sentinelDialer() resp.Dialer {
	return resp.Dialer{TLS: a.options.Nodes.TLS, User: a.options.SentinelUser, Password: a.options.SentinelPass, Timeout: probeTimeout}
}

func (a *Admin) askHealth(ctx context.Context, addrs []string) (*health.Report, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return health.Ask(ctx, a.sentinelDialer(), addrs, health.WithEvidence)
}

// sentinelsEvidence returns what the raft leader knows, or else what the best informed sentinel does. Sentinels of
// earlier releases give only the topology, and then Evidence.Nodes is nil.
func (a *Admin) sentinelsEvidence(ctx context.Context) (*health.Evidence, error) {
	report, err := a.askHealth(ctx, a.options.Sentinels)
	if err == nil && report.Leads {
		return report.Evidence, nil
	}
	briefly, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	t, watchErr := a.await(briefly, "a sentinel", nil)
	addrs := slices.Clone(a.options.Sentinels)
	for _, s := range a.client.Topology().Sentinels {
		addrs = append(addrs, s.Endpoint(a.options.External).String())
	}
	slices.Sort(addrs)
	report, err = a.askHealth(ctx, slices.Compact(addrs))
	switch {
	case err == nil && report.Version > 0:
		return report.Evidence, nil
	case watchErr == nil:
		e := &health.Evidence{Topology: t}
		for _, s := range t.Sentinels {
			e.Sentinels = append(e.Sentinels, health.Sentinel{Sentinel: s})
		}
		return e, nil
	case err == nil && len(report.Problems) > 0:
		return nil, errors.New("no sentinel has the topology yet: " + report.Problems[0].Text)
	}
	return nil, watchErr
}

// probeAll asks the sentinels and the members of some shards for INFO, and adds what that shows to the evidence. The
// sentinels hold a node to be up until down-after has passed, and an operator should not have to wait for that.
func (a *Admin) probeAll(ctx context.Context, e *health.Evidence, shards []*cluster.Shard) map[cluster.NodeID]*nodeProbe {
	probes := map[cluster.NodeID]*nodeProbe{}
	leads := make([]bool, len(e.Sentinels))
	var all sync.WaitGroup
	for _, s := range shards {
		for _, id := range s.Members {
			p := &nodeProbe{}
			probes[id] = p
			all.Go(func() { *p = a.probeNode(ctx, e.Topology.Nodes[id]) })
		}
	}
	for i := range e.Sentinels {
		all.Go(func() { leads[i] = a.probeSentinel(ctx, &e.Sentinels[i]) })
	}
	all.Wait()
	if i := slices.Index(leads, true); i >= 0 && e.Leader == "" {
		e.Leader = e.Sentinels[i].ID
	}
	if e.Nodes == nil {
		e.Nodes = judgeByProbes(e.Topology, probes)
	}
	for id, p := range probes {
		n := e.Nodes[id]
		if p.failure == nil {
			n.Loading = p.loading
			n.Linked = p.linked
		} else if !health.StopsWrites(n.Sickness) { // a node that is stuck does not answer, and has said why
			n.Down = true
			n.Failure = p.failure.Error()
		}
		e.Nodes[id] = n
	}
	return probes
}

// judgeByProbes stands in for sentinels that do not say which replicas could take over.
func judgeByProbes(t *cluster.Topology, probes map[cluster.NodeID]*nodeProbe) map[cluster.NodeID]health.Node {
	nodes := map[cluster.NodeID]health.Node{}
	for id, p := range probes {
		s := t.ShardOf(id)
		nodes[id] = health.Node{Fit: s.IsInSync(t.Nodes[id].Member()) || s.Mode != cluster.Sync && p.linked}
	}
	return nodes
}

func (a *Admin) probeNode(ctx context.Context, n *cluster.Node) nodeProbe {
	info, err := a.ask(ctx, a.addr(n), probeTimeout, "INFO")
	if err != nil {
		return nodeProbe{failure: err}
	}
	number := func(text string) int64 {
		n, _ := strconv.ParseInt(text, 10, 64) // a field that is absent counts as 0
		return n
	}
	keys, _, _ := strings.Cut(strings.TrimPrefix(infoField(info.Text, "db0"), "keys="), ",")
	return nodeProbe{
		loading: infoField(info.Text, "loading") == "1", linked: infoField(info.Text, "master_link_status") == "up",
		keys: number(keys), memory: number(infoField(info.Text, "used_memory")), offset: number(infoField(info.Text, "master_repl_offset")),
	}
}

// probeSentinel brings s up to date, and reports whether it leads.
func (a *Admin) probeSentinel(ctx context.Context, s *health.Sentinel) bool {
	conn, err := a.sentinelDialer().Dial(ctx, s.Endpoint(a.options.External).String())
	var info resp.Reply
	if err == nil {
		defer conn.Close()
		info, err = conn.Do("INFO", "raft")
	}
	if err != nil {
		s.Down = true
		return false
	}
	s.Starting = infoField(info.Text, "ready") != "1" && infoField(info.Text, "sickness") == ""
	return infoField(info.Text, "raft_state") == "leader"
}
