package cluster

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"
)

// MaxLease bounds a read lease, and with it the wait that a failover adds.
const MaxLease = 10 * time.Second

// Register announces a run of a node. A new cluster node becomes a cluster of one, unless it has the address of a member
// of a replicated shard, whose place it then takes. Any other new node waits for JoinGroup.
type Register struct{ Profile }

// ErrRunsTwice refuses a Register while the node's registered run is still reporting.
const ErrRunsTwice Refusal = "another running node has this node's ID"

func (p Register) validate() error {
	switch {
	case !ValidID(p.ID) || p.Incarnation == 0:
		return Refusal("a node needs an ID and an incarnation")
	case !p.Addr.Valid() || !p.External.IsZero() && !p.External.Valid():
		return refuse("node %s announces an invalid address", p.ID)
	case p.Hostname != "" && !ValidName(p.Hostname), p.HumanName != "" && !ValidName(p.HumanName):
		return refuse("node %s announces an invalid name", p.ID)
	case p.Mode != Sync && p.Mode != Async:
		return refuse("unknown replication mode %q", p.Mode)
	case p.Lease < 0 || p.Lease > MaxLease || p.DownAfter < 0:
		return refuse("node %s has a lease or a timeout out of range", p.ID)
	}
	return nil
}

func (p Register) apply(d *draft) error {
	if err := p.validate(); err != nil {
		return err
	}
	if old := d.Nodes[p.ID]; old != nil {
		return p.again(d, old)
	}
	former := d.NodeAt(p.Addr)
	d.Nodes[p.ID] = &Node{Profile: p.Profile}
	if !p.Clustered {
		return nil
	}
	if former != nil && former.Clustered && former.Addr == p.Addr {
		if len(d.Shards[former.Shard].Members) > 1 {
			d.succeed(former.ID, p.ID)
			return nil
		}
		if d.Disposable(former.ID) {
			d.detach(former.ID)
			delete(d.Nodes, former.ID)
		}
	}
	d.standAlone(p.ID, "")
	return nil
}

func (p Register) again(d *draft, old *Node) error {
	if old.Incarnation > p.Incarnation {
		return ErrStale
	}
	if old.Stock || old.Clustered != p.Clustered {
		return refuse("node %s was registered with another cluster-enabled setting; remove its identity file to start afresh", p.ID)
	}
	d.editNode(p.ID).Profile = p.Profile
	if s := d.ShardOf(p.ID); s != nil && s.Master == p.ID && p.Clustered && p.DownAfter > 0 && p.DownAfter != old.DownAfter {
		d.editShard(s.ID).DownAfter = p.DownAfter
	}
	return nil
}

// standAlone gives a node that is in no shard one of its own, in mesh or else in a new mesh.
func (d *draft) standAlone(id NodeID, mesh MeshID) {
	n := d.editNode(id)
	s := &Shard{ID: ShardID(d.derivedID(string(id))), Settings: DefaultSettings(), Members: []NodeID{id}}
	s.Mesh = cmp.Or(mesh, MeshID(s.ID))
	s.DownAfter = cmp.Or(n.DownAfter, s.DownAfter)
	s.Name, n.Shard = provisionalName(s.ID), s.ID
	if d.Shards[s.ID] = s; mesh != "" {
		d.number(s.ID)
	}
	d.enthrone(s, n)
}

// provisionalName is the name of a cluster of one without slots. Most of those become replicas, and so use up no number.
func provisionalName(id ShardID) string { return "new-" + string(id[:12]) }

// number gives a shard that has none the lowest number that is free.
func (d *draft) number(id ShardID) {
	if d.Shards[id].Name != provisionalName(id) {
		return
	}
	taken := map[string]bool{}
	for _, s := range d.Shards {
		taken[s.Name] = true
	}
	n := 1
	for taken[fmt.Sprint("shard-", n)] {
		n++
	}
	d.editShard(id).Name = fmt.Sprint("shard-", n)
}

// enthrone makes n the first master that s has had among registered nodes.
func (d *draft) enthrone(s *Shard, n *Node) {
	s.Phase, s.Master, s.Mode, s.Successor = Serving, n.ID, n.Mode, ""
	s.Epoch = d.nextEpoch()
	s.MasterEpoch = s.Epoch
	s.InSync = []Member{n.Member()}
	s.InSyncVersion++
	s.Lease = max(s.Lease, n.Lease)
}

// succeed puts a new node in the place of one that lost its identity. In the in-sync set it stands as a run that has
// ended, so it is never trusted with data that it does not have.
func (d *draft) succeed(former, heir NodeID) {
	s := d.editShard(d.Nodes[former].Shard)
	delete(d.Nodes, former)
	d.editNode(heir).Shard = s.ID
	s.Members = with(without(s.Members, former), heir)
	if m, ok := s.InSyncEntry(former); ok {
		s.InSync = with(without(s.InSync, m), Member{ID: heir})
		s.InSyncVersion++
	}
	if slices.Contains(s.Candidates, former) {
		s.Candidates = with(without(s.Candidates, former), heir)
	}
	if s.Master == former {
		s.Master = heir
	}
	s.unprefer(former)
}

func (s *Shard) unprefer(id NodeID) {
	if s.Preferred == id {
		s.Preferred = ""
	}
	if s.Successor == id {
		s.Successor, s.Forced = "", false
		switch s.Phase {
		case Handover:
			s.Phase = Serving
		case Promoting:
			s.Phase = Fenced
		}
	}
}

// detach takes a node out of its shard. A master's shard goes with it, and its replicas become empty masters.
func (d *draft) detach(id NodeID) {
	n := d.editNode(id)
	if n.Shard == "" {
		return
	}
	s := d.editShard(n.Shard)
	n.Shard = ""
	if s.Master == id {
		d.dropShard(s.ID)
		for _, replica := range s.Replicas() {
			d.standAlone(replica, s.Mesh)
		}
		return
	}
	s.Members, s.Candidates = without(s.Members, id), without(s.Candidates, id)
	if m, ok := s.InSyncEntry(id); ok {
		s.InSync = without(s.InSync, m)
	}
	s.InSyncVersion++
	s.unprefer(id)
}

// dropShard deletes a shard and whatever refers to it, except its members.
func (d *draft) dropShard(id ShardID) {
	delete(d.Shards, id)
	if _, ok := d.Logins[id]; ok {
		d.Logins = maps.Clone(d.Logins)
		delete(d.Logins, id)
	}
	d.abortMoves(id)
	d.filterMoves(func(m Move) bool { return d.Shards[m.Cleaner()] != nil })
	d.dropMarks(func(_ *Shard, _ Slot, peer ShardID) bool { return peer == id })
}

// Disposable reports whether a node is in no group and no cluster but its own empty one, so that nothing refers to it.
func (t *Topology) Disposable(id NodeID) bool {
	s := t.ShardOf(id)
	return s == nil || s.Mesh != "" && len(s.Slots) == 0 && t.alone(s)
}

func (t *Topology) alone(s *Shard) bool {
	for _, other := range t.Shards {
		if other.Mesh == s.Mesh && other.ID != s.ID {
			return false
		}
	}
	return len(s.Members) == 1
}

// DropNode deletes the record of a node that is Disposable, or that is a group's replica outside the in-sync set. If it
// still runs, it registers or is discovered again.
type DropNode struct{ Member }

func (p DropNode) apply(d *draft) error {
	if d.Nodes[p.ID] == nil {
		return nil
	}
	if !d.Current(p.Member) {
		return ErrStale
	}
	if !d.Disposable(p.ID) {
		s := d.ShardOf(p.ID)
		if _, inSync := s.InSyncEntry(p.ID); inSync || s.Mesh != "" || s.Master == p.ID || !s.HasMaster() {
			return refuse("node %s is still needed by %s", p.ID, s.Name)
		}
	}
	d.detach(p.ID)
	delete(d.Nodes, p.ID)
	return nil
}
