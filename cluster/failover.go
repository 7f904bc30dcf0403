package cluster

import (
	"slices"
	"time"
)

// SetInSync replaces the in-sync set. Only the master proposes it. It always raises the set's version, which settles every
// other proposal made on the same version.
type SetInSync struct {
	Shard   ShardID
	Epoch   Epoch
	Version uint64
	Members []Member // the master included
}

func (p SetInSync) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err != nil || !s.HasMaster() || s.InSyncVersion != p.Version {
		return ErrStale
	}
	master, _ := s.InSyncEntry(s.Master)
	if s.Mode != Sync || !slices.Contains(p.Members, master) {
		return Refusal("an in-sync set belongs to a shard in sync mode and holds its master")
	}
	// A joiner that has since restarted or left is passed over, not refused: the version must rise to release the master.
	var set []Member
	for _, m := range p.Members {
		if n := d.Nodes[m.ID]; s.IsInSync(m) || d.Current(m) && n.Shard == s.ID && !n.Stock {
			set = with(set, m)
		}
	}
	// A replica can restart and catch up before its master learns that the earlier run has ended.
	d.replaceInSync(s, slices.DeleteFunc(slices.Clone(set), func(m Member) bool {
		return !d.Current(m) && slices.Contains(set, d.Nodes[m.ID].Member())
	}))
	return nil
}

// replaceInSync installs a set, and keeps those who leave on record for as long as the set is short of replicas.
func (d *draft) replaceInSync(s *Shard, set []Member) {
	candidates := s.Candidates
	for _, m := range s.InSync {
		candidates = with(candidates, m.ID)
	}
	for _, m := range set {
		candidates = without(candidates, m.ID)
	}
	if len(candidates) == 0 || len(set)-1 >= max(d.Nodes[s.Master].MinReplicas, 1) {
		candidates = nil
	}
	s.InSync, s.Candidates = set, candidates
	s.InSyncVersion++
}

// LeaveInSync takes a replica out of the set before it discards its data or stops. It raises the version even if the
// replica is not in the set, so that a join which is still on its way cannot commit afterwards.
type LeaveInSync struct {
	Shard ShardID
	Epoch Epoch
	Node  NodeID
}

func (p LeaveInSync) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err != nil || !s.HasMaster() || s.Master == p.Node {
		return ErrStale
	}
	m, _ := s.InSyncEntry(p.Node)
	d.replaceInSync(s, without(s.InSync, m))
	s.unprefer(p.Node)
	return nil
}

// SetLease changes how long the next master waits for this one's reads to end. Only a master that serves proposes it, and
// it uses the shorter of the two lengths until it has seen the outcome. It needs LeaseChanges.
type SetLease struct {
	Shard   ShardID
	Epoch   Epoch
	Version uint64 // the in-sync set's, which this raises, so that a late repeat cannot undo a later change
	Lease   time.Duration
}

func (p SetLease) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err != nil || !s.HasMaster() || s.InSyncVersion != p.Version || !d.Enabled(LeaseChanges) {
		return ErrStale
	}
	if p.Lease < 0 || p.Lease > MaxLease {
		return refuse("a lease of %v is out of range", p.Lease)
	}
	s.Lease = p.Lease
	s.InSyncVersion++
	return nil
}

// FailoverStyle is how much an operator's failover may skip.
type FailoverStyle string

// The styles, named after CLUSTER FAILOVER's options.
const (
	Planned  FailoverStyle = "planned"  // the master lets the successor catch up first
	Force    FailoverStyle = "force"    // fence at once; in sync mode still loses nothing
	Takeover FailoverStyle = "takeover" // promote whatever the successor holds, even from outside the in-sync set
)

// Failover is an operator's request for a new master.
type Failover struct {
	Shard     ShardID
	Epoch     Epoch
	Successor NodeID
	Style     FailoverStyle
}

// ErrInProgress refuses a failover of a shard that is already in one.
const ErrInProgress Refusal = "Failover already in progress"

func (p Failover) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err != nil {
		return err
	}
	switch {
	case p.Style != Planned && p.Style != Force && p.Style != Takeover:
		return refuse("unknown failover style %q", p.Style)
	case !slices.Contains(s.Members, p.Successor) || p.Successor == s.Master && s.HasMaster():
		return refuse("node %s is not a replica of %s", p.Successor, s.Name)
	case s.Phase == Handover && s.Successor == p.Successor && p.Style == Planned:
		return nil
	case s.Phase != Serving && p.Style != Takeover:
		return ErrInProgress
	case s.Mode == Sync && d.Nodes[p.Successor].Stock:
		return Refusal("a stock server cannot lead a shard in sync mode")
	case s.Mode == Sync && p.Style != Takeover && !s.IsInSync(d.Nodes[p.Successor].Member()):
		return refuse("node %s is not in sync, so promoting it could lose acknowledged writes", p.Successor)
	}
	if p.Style == Planned && !d.Nodes[s.Master].Stock {
		s.Phase = Handover
	} else {
		d.fence(s)
	}
	s.Successor, s.Forced, s.Preferred = p.Successor, p.Style == Takeover, ""
	return nil
}

// CancelHandover lets a master whose successor did not catch up serve again.
type CancelHandover struct {
	Shard ShardID
	Epoch Epoch
}

func (p CancelHandover) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err == nil && s.Phase == Handover {
		s.Phase, s.Successor = Serving, ""
	}
	return err
}

// Fence deposes a shard's master by raising the epoch.
type Fence struct {
	Shard ShardID
	Epoch Epoch
}

func (p Fence) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err == nil {
		d.fence(s)
	}
	return err
}

func (d *draft) fence(s *Shard) {
	if s.Phase != Handover {
		s.Successor = ""
	}
	s.Phase, s.Epoch, s.Forced = Fenced, d.nextEpoch(), false
	d.abortMoves(s.ID)
}

// Elect records which stock server is about to be sent REPLICAOF NO ONE.
type Elect struct {
	Shard ShardID
	Epoch Epoch
	Node  NodeID
}

func (p Elect) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err != nil || s.Phase != Fenced || s.Mode != Async || !slices.Contains(s.Members, p.Node) {
		return ErrStale
	}
	s.Phase, s.Successor = Promoting, p.Node
	return nil
}

// Promote ends a failover.
type Promote struct {
	Shard     ShardID
	Epoch     Epoch
	Master    Member
	Replicas  []Member `json:",omitempty"` // the other fenced members, who form the new in-sync set
	Preferred NodeID   `json:",omitempty"`
	Released  bool     `json:",omitempty"` // the deposed master has itself seen the fence
	Lossy     bool     `json:",omitempty"`
}

func (p Promote) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err != nil || s.HasMaster() {
		return ErrStale
	}
	set := []Member{p.Master}
	for _, m := range p.Replicas {
		set = with(set, m)
	}
	for _, m := range set {
		if !d.Current(m) || d.Nodes[m.ID].Shard != s.ID {
			return ErrStale
		}
	}
	if s.Released = 0; p.Released {
		s.Released = s.MasterEpoch
	}
	if s.Master != p.Master.ID {
		s.ConfigEpoch = d.highestConfigEpoch(s) + 1
	}
	n := d.Nodes[p.Master.ID]
	// One node configured otherwise must not take the promise away from a shard.
	if n.Mode == Sync || !slices.ContainsFunc(s.Members, func(id NodeID) bool { return d.Nodes[id].Mode == Sync }) {
		s.Mode = n.Mode
	}
	s.Phase, s.Master, s.MasterEpoch, s.Lease = Serving, n.ID, s.Epoch, max(s.Lease, n.Lease)
	s.Successor, s.Forced, s.Preferred, s.Lossy = "", false, p.Preferred, p.Lossy
	if !slices.Contains(s.Replicas(), s.Preferred) {
		s.Preferred = ""
	}
	if s.Mode == Async {
		s.InSync, s.Candidates, set = nil, nil, set[:1]
	}
	d.replaceInSync(s, set)
	return nil
}

// Reinstate gives up a failover in async mode that found no replica to promote, and leaves the master as it was.
type Reinstate struct {
	Shard ShardID
	Epoch Epoch
}

func (p Reinstate) apply(d *draft) error {
	s, err := d.shardAt(p.Shard, p.Epoch)
	if err != nil || s.HasMaster() || s.Mode != Async {
		return ErrStale
	}
	s.Phase, s.MasterEpoch, s.Successor, s.Forced = Serving, s.Epoch, "", false
	return nil
}
