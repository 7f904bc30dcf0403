package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

// startPoll is how often a node that is still starting is asked again.
const startPoll = 50 * time.Millisecond

// identify returns the registered node at an address, waiting for it to start.
func (a *Admin) identify(ctx context.Context, addr string) (*cluster.Node, error) {
	if _, err := cluster.ParseAddr(addr); err != nil {
		return nil, err
	}
	reply, err := a.askWhenUp(ctx, addr, "CLUSTER", "MYID")
	if err != nil {
		return nil, err
	}
	t, err := a.await(ctx, "a sentinel", nil)
	if err != nil {
		return nil, err
	}
	id := cluster.NodeID(reply.Text)
	if t.Nodes[id] == nil {
		// A node that answers this has registered with its own sentinels, so ours would soon know it.
		if _, err := a.askWhenUp(ctx, addr, "DBSIZE"); err != nil {
			return nil, err
		}
		ctx, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		if t, err = a.client.Await(ctx, func(t *cluster.Topology) bool { return t.Nodes[id] != nil }); err != nil {
			return nil, fmt.Errorf("%s has not registered with these sentinels: it belongs to another deployment, or lacks the sentinels directive", addr)
		}
	}
	return t.Nodes[id], nil
}

// askWhenUp is ask for a node that may not be listening yet, or may be waiting for its role.
func (a *Admin) askWhenUp(ctx context.Context, addr string, args ...string) (resp.Reply, error) {
	for deadline := time.Now().Add(stepTimeout); ; time.Sleep(startPoll) {
		reply, err := a.ask(ctx, addr, stepTimeout, args...)
		var refusal resp.ServerError
		refused := errors.As(err, &refusal) && refusal.Code() != "LOADING" && refusal.Code() != "CLUSTERDOWN"
		if err == nil || refused || ctx.Err() != nil || time.Now().After(deadline) {
			return reply, err
		}
	}
}

// newcomers identifies nodes, and refuses those outside mesh that hold keys or belong to another cluster.
func (a *Admin) newcomers(ctx context.Context, addrs []string, mesh func([]*cluster.Node) cluster.MeshID) ([]*cluster.Node, error) {
	var nodes []*cluster.Node
	for _, addr := range addrs {
		n, err := a.identify(ctx, addr)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(nodes, func(other *cluster.Node) bool { return other.ID == n.ID }) {
			return nil, fmt.Errorf("%s is named twice", addr)
		}
		nodes = append(nodes, n)
	}
	t, ours := a.client.Topology(), mesh(nodes)
	for i, n := range nodes {
		s := t.ShardOf(n.ID)
		if s == nil || s.Mesh == ours {
			continue
		}
		if v := t.View(s.Mesh); v.KnownNodes > 1 || v.Assigned > 0 {
			return nil, fmt.Errorf("%s is part of another cluster; run CLUSTER RESET on it first", addrs[i])
		}
		if keys, err := a.askWhenUp(ctx, addrs[i], "DBSIZE"); err != nil {
			return nil, err
		} else if keys.Int > 0 {
			return nil, fmt.Errorf("%s holds %d keys, which joining would drop; use `redoubt cluster import`, or empty it", addrs[i], keys.Int)
		}
	}
	return nodes, nil
}

// arrange deals nodes into shards, each a master and then its replicas, with no host twice in a shard where that is possible.
func arrange(nodes []*cluster.Node, shards int) [][]*cluster.Node {
	var hosts [][]*cluster.Node
	for _, n := range nodes {
		i := slices.IndexFunc(hosts, func(host []*cluster.Node) bool { return host[0].Addr.Host == n.Addr.Host })
		if i < 0 {
			i, hosts = len(hosts), append(hosts, nil)
		}
		hosts[i] = append(hosts[i], n)
	}
	groups := make([][]*cluster.Node, shards)
	for i, n := range slices.Concat(hosts...) { // a host's nodes are neighbours, so they go to different shards
		groups[i%shards] = append(groups[i%shards], n)
	}
	masters := map[string]int{}
	for _, group := range groups {
		best := 0
		for i, n := range group {
			if masters[n.Addr.Host] < masters[group[best].Addr.Host] {
				best = i
			}
		}
		group[0], group[best] = group[best], group[0]
		masters[group[0].Addr.Host]++
	}
	return groups
}

// Create forms a cluster with replicas replicas to a master, and returns when they are in sync. On nodes that already
// form a cluster it changes nothing, and after an interruption it finishes.
func (a *Admin) Create(ctx context.Context, addrs []string, replicas int) error {
	if replicas < 0 || len(addrs) == 0 || len(addrs) < replicas+1 {
		return fmt.Errorf("%d nodes are too few for a master with %d replicas", len(addrs), replicas)
	}
	var v *cluster.View
	nodes, err := a.newcomers(ctx, addrs, func(nodes []*cluster.Node) cluster.MeshID {
		t := a.client.Topology()
		if v = t.View(t.MainMesh()); v.Assigned == 0 && v.KnownNodes <= 1 {
			return ""
		}
		return v.Mesh
	})
	if err != nil {
		return err
	}
	if v.Assigned == cluster.SlotCount {
		if !slices.ContainsFunc(nodes, func(n *cluster.Node) bool { return v.Node(n.ID) != nil }) {
			return errors.New("these sentinels already have a cluster; use `redoubt cluster add`")
		}
		a.printf("The cluster exists already.")
		return nil
	}
	groups := arrange(nodes, len(nodes)/(replicas+1))
	if err := checkModes(nil, groups...); err != nil {
		return err
	}
	for _, group := range groups {
		if err := a.join(ctx, groups[0][0].ID, group[0].ID, group); err != nil {
			return err
		}
	}
	if err := a.awaitInSync(ctx, nodes); err != nil {
		return err
	}
	for i, group := range groups { // last, so that a cluster which has all its slots is complete
		slots := cluster.Slots{{First: cluster.Slot(i * cluster.SlotCount / len(groups)), Last: cluster.Slot((i+1)*cluster.SlotCount/len(groups) - 1)}}
		if _, err := a.propose(ctx, cluster.AddSlots{Node: a.client.Topology().ShardOf(group[0].ID).Master, Slots: slots}); err != nil {
			return err
		}
	}
	a.printf("Formed %d shards from %d nodes.", len(groups), len(nodes))
	return nil
}

// join makes nodes meet the cluster of member, and those that are not in leader's shard its replicas.
func (a *Admin) join(ctx context.Context, member, leader cluster.NodeID, nodes []*cluster.Node) error {
	for _, n := range nodes {
		t, err := a.propose(ctx, cluster.Meet{Node: n.ID, Other: member})
		if err == nil && t.ShardOf(n.ID) != t.ShardOf(leader) {
			_, err = a.propose(ctx, cluster.Replicate{Node: n.ID, Master: t.ShardOf(leader).Master})
		}
		if err != nil {
			return fmt.Errorf("adding %s: %w", n.Addr, err)
		}
	}
	return nil
}

// awaitInSync waits for nodes in sync mode to enter their in-sync sets. A copy can take long, so only ctx or a node's death ends that.
func (a *Admin) awaitInSync(ctx context.Context, nodes []*cluster.Node) error {
	for _, n := range nodes {
		for {
			_, err := a.await(ctx, n.Addr.String()+" to be in sync", func(t *cluster.Topology) bool {
				s := t.ShardOf(n.ID)
				return s != nil && (s.Mode != cluster.Sync || s.HasMaster() && s.IsInSync(t.Nodes[n.ID].Member()))
			})
			if err == nil {
				break
			}
			if ctx.Err() != nil || a.client.Down(n.ID) || a.client.Err() != nil {
				return err
			}
			a.printf("Still waiting for %s to be in sync.", n.Addr)
		}
	}
	return nil
}

// Add brings nodes into the cluster: as replicas of a shard, or, if that is "", as a new shard without slots.
func (a *Admin) Add(ctx context.Context, addrs []string, replicaOf string) error {
	v, err := a.view(ctx)
	if err != nil {
		return err
	}
	nodes, err := a.newcomers(ctx, addrs, func([]*cluster.Node) cluster.MeshID { return v.Mesh })
	if err != nil {
		return err
	}
	member, leader := v.Master(v.Shards[0]), nodes[0].ID
	if replicaOf != "" {
		s, _, err := findShard(v, replicaOf)
		if err != nil {
			return err
		}
		leader = s.Master
	} else if v.Node(leader) == nil {
		if err := checkModes(v.Shards, nodes); err != nil {
			return err
		}
		if err := a.copyFunctions(ctx, a.addr(member), addrs[0]); err != nil {
			return err
		}
	}
	for i, n := range nodes {
		if s := v.Topology.ShardOf(n.ID); v.Node(n.ID) != nil && s != v.Topology.ShardOf(leader) && len(s.Slots) > 0 {
			return fmt.Errorf("%s already belongs to %s; remove it first", addrs[i], s.Name)
		}
	}
	if err := a.join(ctx, member.ID, leader, nodes); err != nil {
		return err
	}
	if err := a.awaitInSync(ctx, nodes); err != nil {
		return err
	}
	s := a.client.Topology().ShardOf(leader)
	if a.printf("%s has %d nodes.", s.Name, len(s.Members)); len(s.Slots) == 0 {
		a.printf("Run `redoubt cluster rebalance` to give it slots.")
	}
	return nil
}

func (a *Admin) copyFunctions(ctx context.Context, from, to string) error {
	dump, err := a.ask(ctx, from, stepTimeout, "FUNCTION", "DUMP")
	if err == nil {
		_, err = a.ask(ctx, to, stepTimeout, "FUNCTION", "RESTORE", dump.Text, "REPLACE")
	}
	return err
}
