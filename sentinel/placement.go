package sentinel

import (
	"cmp"
	"slices"

	"github.com/redoubt-kv/redoubt/cluster"
)

// placement finds the group of a waiting node: the one that has its address, or else the one that has its last master or
// the node that its replicaof names. The caller holds s.mu.
func (s *Sentinel) placement(t *cluster.Topology, n *cluster.Node) (p cluster.JoinGroup, ok bool) {
	for _, shard := range t.Shards {
		if shard.Mesh != "" {
			continue
		}
		// A master that is only an address so far may be a node yet to start. Its group must not fail over without it.
		established := !t.Nodes[shard.Master].Stock || s.detector.Sight(shard.Master).IsMaster
		for _, id := range shard.Members {
			member := t.Nodes[id]
			if s.names.same(s, member.Addr, n.Addr) && !s.reporting(member) {
				if member.Stock && len(shard.Members) == 1 {
					n = s.firstMaster(t, n)
				}
				if n == nil {
					return p, false
				}
				return cluster.JoinGroup{Node: n.ID, Shard: shard.ID, Replaces: id}, true
			}
			named := !n.ReplicaOf.IsZero() && s.names.same(s, member.Addr, n.ReplicaOf)
			if established && (named || s.lastMaster(id) == s.lastMaster(n.ID) || id == s.lastMaster(n.ID)) {
				p = cluster.JoinGroup{Node: n.ID, Shard: shard.ID}
				ok = true
			}
		}
	}
	return p, ok
}

// lastMaster stands for the group that a node was last in. For a new node it is the node itself.
func (s *Sentinel) lastMaster(id cluster.NodeID) cluster.NodeID {
	return cmp.Or(s.detector.Sight(id).LastMaster, id)
}

// firstMaster returns who leads a new group that was monitored at the address of named, or nil if it is too early to tell.
// The nodes of a group that was removed may have failed over since the operator learnt that address, and obeying it would
// wipe the newer copies. So their master stays if it still leads, and otherwise the one that holds the most is taken.
func (s *Sentinel) firstMaster(t *cluster.Topology, named *cluster.Node) *cluster.Node {
	master := s.lastMaster(named.ID)
	group := []*cluster.Node{named}
	for id, n := range t.Nodes {
		if n != named && n.Shard == "" && s.reporting(n) && s.lastMaster(id) == master {
			group = append(group, n)
		}
	}
	for _, n := range group {
		switch sight := s.detector.Sight(n.ID); {
		case sight.Loading && len(group) > 1:
			return nil
		case n.ID == master && sight.Epoch != 0: // it has not restarted
			return n
		}
	}
	return slices.MaxFunc(group, func(a, b *cluster.Node) int {
		return s.detector.Sight(a.ID).Position.Compare(s.detector.Sight(b.ID).Position)
	})
}
