// Package admin is `redoubt cluster`. It changes a cluster only by proposals to the sentinels, each of which is whole
// or absent, so interrupting it harms nothing and every command may be run again. An Admin belongs to one goroutine.
package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

const (
	// stepTimeout bounds each step that should take a moment: a dial, a proposal, a node's registration.
	stepTimeout = 30 * time.Second
	// probeTimeout bounds a question to a node that may be down.
	probeTimeout = 3 * time.Second
)

var errNoCluster = errors.New("these sentinels have no cluster yet; run `redoubt cluster create`")

// Options say how to reach a deployment.
type Options struct {
	Sentinels                  []string
	SentinelUser, SentinelPass string
	Nodes                      resp.Dialer // the nodes' credentials, and TLS for nodes and sentinels
	External                   bool        // reach the nodes at their external addresses
	Out                        io.Writer   // for progress; nil for none
}

// Admin runs commands against a deployment's main cluster.
type Admin struct {
	options Options
	client  *cluster.Client
}

// New starts to watch the topology. Close ends that.
func New(o Options) *Admin {
	if o.Out == nil {
		o.Out = io.Discard
	}
	o.Nodes.Timeout = stepTimeout
	return &Admin{o, cluster.NewClient(cluster.ClientConfig{Sentinels: o.Sentinels, User: o.SentinelUser, Password: o.SentinelPass, TLS: o.Nodes.TLS})}
}

// Close ends the connections to the sentinels.
func (a *Admin) Close() { a.client.Close() }

func (a *Admin) printf(format string, args ...any) { fmt.Fprintf(a.options.Out, format+"\n", args...) }

// await waits for a topology that satisfies ok, for stepTimeout at most.
func (a *Admin) await(ctx context.Context, what string, ok func(*cluster.Topology) bool) (*cluster.Topology, error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	t, err := a.client.Await(ctx, ok)
	if err != nil {
		return nil, fmt.Errorf("waiting for %s: %w", what, errors.Join(a.client.Err(), err))
	}
	return t, nil
}

// view returns the main cluster as it is now.
func (a *Admin) view(ctx context.Context) (*cluster.View, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*probeTimeout)
	defer cancel()
	if _, err := a.await(ctx, "a sentinel", nil); err != nil {
		return nil, err
	}
	// The first sentinel to answer may be a change behind. Without a leader, what it knows has to do.
	briefly, stop := context.WithTimeout(ctx, probeTimeout)
	defer stop()
	_, _ = a.client.Commit(briefly, cluster.Observe{})
	t := a.client.Topology()
	if v := t.View(t.MainMesh()); v.Assigned > 0 {
		return v, nil
	}
	return nil, errNoCluster
}

func (a *Admin) propose(ctx context.Context, proposals ...cluster.Proposal) (t *cluster.Topology, err error) {
	for _, p := range proposals {
		ctx, cancel := context.WithTimeout(ctx, stepTimeout)
		t, err = a.client.Propose(ctx, p)
		if cancel(); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (a *Admin) addr(n *cluster.Node) string { return n.Endpoint(a.options.External).String() }

// ask sends one command to a node.
func (a *Admin) ask(ctx context.Context, addr string, timeout time.Duration, args ...string) (resp.Reply, error) {
	dialer := a.options.Nodes
	dialer.Timeout = timeout
	conn, err := dialer.Dial(ctx, addr)
	if err != nil {
		return resp.Reply{}, err
	}
	defer conn.Close()
	reply, err := conn.Do(args...)
	if err != nil {
		err = fmt.Errorf("%s on %s: %w", args[0], addr, err)
	}
	return reply, err
}

// find returns the node of a cluster that an operator names by address, ID or the start of its ID.
func find(v *cluster.View, name string) (*cluster.Node, error) {
	if addr, err := cluster.ParseAddr(name); err == nil {
		if n := v.Topology.NodeAt(addr); n != nil && v.Node(n.ID) != nil {
			return n, nil
		}
	}
	var found *cluster.Node
	for id, n := range v.Topology.Nodes {
		if name != "" && strings.HasPrefix(string(id), name) && v.Node(id) != nil {
			if found != nil {
				return nil, fmt.Errorf("several nodes' IDs begin with %q", name)
			}
			found = n
		}
	}
	if found == nil {
		return nil, fmt.Errorf("the cluster has no node or shard %q; `redoubt cluster status` lists them", name)
	}
	return found, nil
}

// findShard is find for a shard, which its name or any of its nodes stands for. node is nil if it was the name.
func findShard(v *cluster.View, name string) (s *cluster.Shard, node *cluster.Node, err error) {
	if s = v.Topology.Named(name); s != nil && s.Mesh == v.Mesh {
		return s, nil, nil
	}
	if node, err = find(v, name); err != nil {
		return nil, nil, err
	}
	return v.Topology.Shards[node.Shard], node, nil
}

// infoField returns a field of an INFO reply, or "".
func infoField(info, name string) string {
	_, rest, _ := strings.Cut(info, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}
