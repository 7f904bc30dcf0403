package admin

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/health"
)

// Health is how well a cluster is doing.
type Health string

// The levels of health.
const (
	Healthy  Health = "ok"
	Degraded Health = "degraded" // all writes are taken, but a part is unwell or a failover would not work
	Failing  Health = "failing"  // some slot or group takes no writes
)

// Status describes a cluster. Its JSON form is an interface.
type Status struct {
	Health   Health        `json:"health"`
	Problems []string      `json:"problems"`
	Shards   []ShardStatus `json:"shards"`
	Moves    []MoveStatus  `json:"moves"`

	Causes    []Cause          `json:"causes"`           // one for each of Problems
	Groups    []ShardStatus    `json:"groups,omitempty"` // the monitored groups, which have no slots
	Sentinels []SentinelStatus `json:"sentinels"`
}

// Cause is a problem in the terms of the metric redoubt_problem.
type Cause struct {
	Level Health `json:"level"`
	Shard string `json:"shard,omitempty"`
	Part  string `json:"part"`
	Addr  string `json:"addr,omitempty"`
	Cause string `json:"cause"`
}

// SentinelStatus describes a sentinel.
type SentinelStatus struct {
	Addr  string `json:"addr"`
	State string `json:"state"`
}

// ShardStatus describes a shard. Its master comes first among its nodes.
type ShardStatus struct {
	Name      string       `json:"name"`
	Phase     string       `json:"phase"`
	Mode      string       `json:"mode"`
	Epoch     uint64       `json:"epoch"`
	Slots     string       `json:"slots"`
	SlotCount int          `json:"slot_count"`
	Nodes     []NodeStatus `json:"nodes"`
	Health    Health       `json:"health"`
	// PossibleDataLoss says that its last promotion may have lost acknowledged writes.
	PossibleDataLoss bool `json:"possible_data_loss"`
}

// NodeStatus describes a node. Its figures are 0 unless it is up.
type NodeStatus struct {
	ID     string `json:"id"`
	Addr   string `json:"addr"`
	Role   string `json:"role"`
	Up     bool   `json:"up"`
	InSync bool   `json:"in_sync"` // in async mode it says only that a replica's link is up
	Keys   int64  `json:"keys"`
	Memory int64  `json:"memory_bytes"`
	Lag    int64  `json:"lag_bytes"`
	State  string `json:"state"`
}

// MoveStatus describes an atomic move that has not ended.
type MoveStatus struct {
	Slots  string `json:"slots"`
	Source string `json:"source"`
	Target string `json:"target"`
	State  string `json:"state"`
}

// Status asks the sentinels what they know, and each node for its figures.
func (a *Admin) Status(ctx context.Context) (*Status, error) {
	e, err := a.sentinelsEvidence(ctx)
	if err != nil {
		return nil, err
	}
	t := e.Topology
	var shards []*cluster.Shard
	if v := t.View(t.MainMesh()); v.Assigned > 0 {
		shards = v.Shards
	}
	groups := slices.DeleteFunc(t.SortedShards(), func(s *cluster.Shard) bool { return s.Mesh != "" })
	if len(shards)+len(groups) == 0 {
		return nil, errNoCluster
	}
	probes := a.probeAll(ctx, e, slices.Concat(shards, groups))
	problems := health.Diagnose(e)
	status := &Status{Health: Health(problems.Level()), Problems: []string{}, Causes: []Cause{}, Shards: []ShardStatus{}, Moves: []MoveStatus{}}
	for _, p := range problems {
		status.Problems = append(status.Problems, p.Text)
		status.Causes = append(status.Causes, Cause{Health(p.Level), p.Shard, string(p.Part), p.Addr, string(p.Cause)})
	}
	for _, s := range shards {
		status.Shards = append(status.Shards, a.shardStatus(e, problems, s, probes))
	}
	for _, s := range groups {
		status.Groups = append(status.Groups, a.shardStatus(e, problems, s, probes))
	}
	for _, s := range e.Sentinels {
		status.Sentinels = append(status.Sentinels, SentinelStatus{s.Endpoint(a.options.External).String(), e.SentinelState(s)})
	}
	for _, m := range t.Moves {
		if source, target := t.Shards[m.Source], t.Shards[m.Target]; source != nil && target != nil {
			status.Moves = append(status.Moves, MoveStatus{m.Slots.String(), source.Name, target.Name, string(m.State)})
		}
	}
	return status, nil
}

func (a *Admin) shardStatus(e *health.Evidence, problems health.Diagnosis, s *cluster.Shard, probes map[cluster.NodeID]*nodeProbe) ShardStatus {
	status := ShardStatus{
		Name: s.Name, Phase: string(s.Phase), Mode: string(s.Mode), Epoch: uint64(s.Epoch), Slots: s.Slots.String(), SlotCount: s.Slots.Count(),
		Health: Health(problems.Of(s.Name).Level()), PossibleDataLoss: s.Lossy && s.HoldsData(),
	}
	for _, id := range append([]cluster.NodeID{s.Master}, s.Replicas()...) {
		record, p := e.Topology.Nodes[id], probes[id]
		n := NodeStatus{
			ID: string(id), Addr: a.addr(record), Role: "replica", Up: p.failure == nil, InSync: s.IsInSync(record.Member()),
			Keys: p.keys, Memory: p.memory,
		}
		n.State, _ = e.NodeState(s, id)
		if id == s.Master {
			n.Role = "master"
		} else if s.Mode != cluster.Sync {
			n.InSync = p.linked
		}
		if n.Up {
			n.Lag = max(probes[s.Master].offset-p.offset, 0)
		}
		status.Nodes = append(status.Nodes, n)
	}
	return status
}

// Print writes the status as a table.
func (s *Status) Print(w io.Writer) {
	var async, lossy, sentinels []string
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SHARD\tMODE\tNODE\tID\tROLE\tSTATE\tKEYS\tMEMORY\tLAG\tSLOTS")
	for _, shard := range slices.Concat(s.Shards, s.Groups) {
		shard.printRows(table)
		if shard.Mode != string(cluster.Sync) {
			async = append(async, shard.Name)
		}
		if shard.PossibleDataLoss {
			lossy = append(lossy, shard.Name)
		}
	}
	table.Flush()
	for _, m := range s.Moves {
		fmt.Fprintf(w, "Move of %s from %s to %s: %s\n", m.Slots, m.Source, m.Target, m.State)
	}
	for _, sentinel := range s.Sentinels {
		sentinels = append(sentinels, sentinel.Addr+" "+sentinel.State)
	}
	fmt.Fprintln(w, "Sentinels:", strings.Join(sentinels, ", "))
	if len(async) > 0 {
		fmt.Fprintf(w, "Warning: a failover of %s can lose acknowledged writes, because replication-mode is async\n", strings.Join(async, ", "))
	}
	if len(lossy) > 0 {
		fmt.Fprintf(w, "Warning: the last failover of %s may have lost acknowledged writes\n", strings.Join(lossy, ", "))
	}
	for _, problem := range s.Problems {
		fmt.Fprintln(w, "Problem:", problem)
	}
	fmt.Fprintln(w, "Health:", s.Health)
}

func (s ShardStatus) printRows(table io.Writer) {
	name, mode, slots := s.Name, s.Mode, strings.TrimSuffix(fmt.Sprintf("%d: %s", s.SlotCount, s.Slots), ": ")
	for _, n := range s.Nodes {
		figures := "-\t-\t-"
		if n.Up {
			figures = fmt.Sprintf("%d\t%.1f MB\t%d B", n.Keys, float64(n.Memory)/(1<<20), n.Lag)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%.8s\t%s\t%s\t%s\t%s\n", name, mode, n.Addr, n.ID, n.Role, n.State, figures, slots)
		name, mode, slots = "", "", ""
	}
}
