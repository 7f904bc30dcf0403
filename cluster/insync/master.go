// Package insync holds a node's decisions in sync mode: what is committed, who belongs in the in-sync set, and when a
// read lease holds. It does no I/O and reads no clock, so the simulator drives the code that production runs. Nothing
// here is safe for concurrent use.
package insync

import (
	"math"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// Time is a reading of a node's own monotonic clock.
type Time = time.Duration

// Unbounded is the commit limit of a master that waits for nobody.
const Unbounded = math.MaxInt64

// A longer gap between ticks than these means that the master itself was stalled, and has not read the acknowledgements
// that are waiting for it.
const (
	steadyTickLimit = 120 * time.Millisecond
	busyTickLimit   = 50 * time.Millisecond
)

// Master is one master's state for one epoch. In async mode it only follows acknowledgements, for handovers.
//
// Methods that take end need the stream's true end: nothing may be appended until Limit has been published again.
type Master struct {
	self      cluster.Member
	shard     *cluster.Shard
	marker    int64 // where this epoch's marker ends
	notBefore Time
	open      bool // the leases of earlier masters have run out
	replicas  []*replica
	commit    int64 // never decreases; stale while nobody is required
	lastTick  Time
	wasSteady bool // at the last tick

	minReplicas  int // min-replicas-to-write
	ejections    int
	lease        leaseLength
	leaseChanges bool // the sentinels understand SetLease
}

// NewMaster begins an epoch whose marker ends at offset marker. Nothing commits until notBefore, which comes from Grants.
func NewMaster(t *cluster.Topology, self cluster.Member, marker int64, notBefore, now Time) *Master {
	m := &Master{self: self, marker: marker, notBefore: notBefore, lastTick: now}
	m.lease = newLeaseLength(t.Nodes[self.ID].Lease, t.ShardOf(self.ID))
	m.Install(t, marker, now)
	m.open = now >= notBefore || m.shard.Mode == cluster.Async
	m.advance()
	return m
}

func (m *Master) replica(member cluster.Member) *replica {
	for _, r := range m.replicas {
		if r.Member == member {
			return r
		}
	}
	r := &replica{Member: member, acked: -1}
	m.replicas = append(m.replicas, r)
	return r
}

// Install takes a newer topology in which this master still leads the same epoch.
func (m *Master) Install(t *cluster.Topology, end int64, now Time) {
	m.pin(end)
	s := t.ShardOf(m.self.ID)
	settled := m.shard == nil || s.InSyncVersion != m.shard.InSyncVersion
	m.shard = s
	m.minReplicas = t.Nodes[m.self.ID].MinReplicas
	m.leaseChanges = t.Enabled(cluster.LeaseChanges)
	if settled {
		m.lease.proposed = cluster.MaxLease
	}
	for _, member := range s.InSync {
		if member == m.self {
			continue
		}
		if r := m.replica(member); r.standing != inside {
			r.setStanding(inside, now)
			m.lease.trips = nil
		}
	}
	for _, r := range m.replicas {
		r.ended = !t.Current(r.Member) || t.ShardOf(r.ID) != s
		if settled && r.standing >= proposed && !s.IsInSync(r.Member) {
			if r.leftOut && !r.ended {
				r.ejections++
				m.ejections++
			}
			r.setStanding(outside, now)
		}
		r.leftOut = r.leftOut && !settled
	}
	m.replicas = slices.DeleteFunc(m.replicas, func(r *replica) bool {
		return r.standing == outside && !r.linked && (r.ended || r.ejections == 0)
	})
	m.advance()
}

// pin records what a master that waits for nobody has let out, before it may start to wait for somebody.
func (m *Master) pin(end int64) {
	if m.Limit() == Unbounded {
		m.commit = end
	}
}

func (m *Master) advance() {
	lowest := int64(Unbounded)
	for _, r := range m.replicas {
		if r.standing != outside {
			lowest = min(lowest, r.acked)
		}
	}
	if m.open && lowest != Unbounded && lowest >= m.marker {
		m.commit = max(m.commit, lowest)
	}
}

// Alone reports whether commits need no replica. No other node can then be promoted, so reads need no lease.
func (m *Master) Alone() bool {
	return !slices.ContainsFunc(m.replicas, func(r *replica) bool { return r.standing != outside })
}

// Limit returns the offset up to which replies may leave.
func (m *Master) Limit() int64 {
	if m.open && m.Alone() {
		return Unbounded
	}
	return m.commit
}

// Serving reports whether the marker has committed.
func (m *Master) Serving() bool { return m.Limit() >= m.marker }

// OpensAt returns when the leases of earlier masters run out. A tick is due then.
func (m *Master) OpensAt() Time { return m.notBefore }

// Steady reports whether nothing can fall due within a tenth of a second: the master is open, and no replica is joining,
// leaving or behind the others.
func (m *Master) Steady() bool {
	if m.shard.Mode == cluster.Async {
		return true
	}
	return m.open && !slices.ContainsFunc(m.replicas, func(r *replica) bool {
		if r.standing == outside {
			return r.linked
		}
		return r.standing != inside || !r.linked || r.ended || r.behind.open || !m.lease.measured()
	})
}

// Ejections counts the running replicas that this master has taken out of the set.
func (m *Master) Ejections() int { return m.ejections }

// LeaseLength returns the longest lease that the master may hold now.
func (m *Master) LeaseLength() time.Duration { return m.lease.usable(m.shard) }

// InSyncReplicas returns the number that min-replicas-to-write is compared with.
func (m *Master) InSyncReplicas() int { return len(m.shard.InSync) - 1 }

// Attach starts a replica's link in this epoch. What it acknowledged before no longer counts, as it may be about to
// discard its data.
func (m *Master) Attach(member cluster.Member, now Time) {
	r := m.replica(member)
	r.linked = true
	r.detachedAt = 0
	r.acked = -1
	r.keptUp = false
}

// Detach ends a replica's link.
func (m *Master) Detach(member cluster.Member, now Time) {
	r := m.replica(member)
	r.linked = false
	r.detachedAt = now
}

// Ack is AckAt as of the last tick.
func (m *Master) Ack(member cluster.Member, offset int64) { m.AckAt(member, offset, m.lastTick) }

// AckAt records an acknowledgement from a replica's present link.
func (m *Master) AckAt(member cluster.Member, offset int64, now Time) {
	r := m.replica(member)
	if !r.linked || offset <= r.acked {
		return
	}
	r.ack(offset, now)
	m.advance()
	m.lease.committed(m.commit, now)
	m.noteWhoIsBehind(now)
}

// Applying records that a replica is in the middle of one long command.
func (m *Master) Applying(member cluster.Member, now Time) { m.replica(member).applyingAt = now }

// Probed records that the stream now ends with a request for acknowledgements, whose round trip is to be measured.
func (m *Master) Probed(end int64, now Time) {
	if !m.Alone() {
		m.lease.renewal.incur(end, now)
	}
}

// enoughHold reports whether the set could do with the replicas that have an offset and are not late. It keeps at least
// one even under min-replicas-to-write 0, since a master alone cannot fail over.
func (m *Master) enoughHold(offset int64) bool {
	holders := 0
	for _, r := range m.replicas {
		if r.standing == inside && !r.late && r.acked >= offset {
			holders++
		}
	}
	return holders >= max(m.minReplicas, 1)
}

// noteWhoIsBehind starts the clock of each replica that lacks bytes which enough others have. Timing it from then, and not
// from when the bytes were sent, leaves out whatever delays all replicas alike.
func (m *Master) noteWhoIsBehind(now Time) {
	held := int64(-1)
	for _, r := range m.replicas {
		if r.standing == inside && r.acked > held && m.enoughHold(r.acked) {
			held = r.acked
		}
	}
	for _, r := range m.replicas {
		if r.standing >= proposed && r.acked < held {
			r.behind.incur(held, now)
		}
	}
}

// Drained reports whether everything is committed and a node has all of it, so that it can take over.
func (m *Master) Drained(successor cluster.NodeID, end int64) bool {
	return m.Limit() >= end && slices.ContainsFunc(m.replicas, func(r *replica) bool {
		return r.ID == successor && r.linked && !r.ended && r.acked >= end
	})
}

// Decision is what a tick asks of the node.
type Decision struct {
	// Proposal, if not nil, is to be sent. Later ticks repeat or replace it until Install brings a newer set.
	Proposal *cluster.SetInSync
	// RevokeLease is set when commits start to need a replica that the present lease was not asked of.
	RevokeLease bool
	// SetLease, if not nil, is to be sent once the lease has been resized to LeaseLength. It never comes with a Proposal.
	SetLease *cluster.SetLease
	// Probe asks for something to be appended to the stream, and then for Probed, because a delay is to be measured.
	Probe bool
}

// Tick lets time pass. It should run every few tens of milliseconds, or ten times a second while the master is Steady.
func (m *Master) Tick(end int64, now Time) (d Decision) {
	m.pin(end)
	m.excuseOwnStall(now)
	if m.shard.Mode == cluster.Async {
		return d
	}
	// Nobody joins before this: a joiner has granted nothing to earlier masters, and would not wait them out if promoted.
	serving := m.Serving()
	m.open = m.open || now >= m.notBefore
	for _, r := range m.replicas {
		if r.standing == outside && serving && r.linked && !r.ended {
			m.considerJoin(r, end, now, &d)
		}
		if r.standing == closing {
			m.closeGap(r, now)
		}
	}
	d.Proposal = m.nextSet(end, now)
	m.advance()
	if serving && !m.Alone() {
		d.Probe = d.Probe || !m.lease.measured() && !m.lease.renewal.open
		if d.Proposal == nil && m.leaseChanges {
			d.SetLease = m.lease.change(m.shard)
		}
	}
	m.wasSteady = m.Steady()
	return d
}

func (m *Master) excuseOwnStall(now Time) {
	stall := now - m.lastTick - busyTickLimit
	if m.wasSteady {
		stall = now - m.lastTick - steadyTickLimit
	}
	m.lastTick = now
	if stall <= 0 {
		return
	}
	for _, r := range m.replicas {
		r.owed.excuse(stall, now)
		r.behind.excuse(stall, now)
		if r.standing == closing {
			r.since = min(r.since+stall, now)
		}
		if r.detachedAt != 0 {
			r.detachedAt = min(r.detachedAt+stall, now)
		}
		if r.applyingAt != 0 {
			r.applyingAt = min(r.applyingAt+stall, now)
		}
	}
}

// considerJoin measures how long a replica outside the set takes to acknowledge the stream's end, and makes commits wait
// for it once that is short.
func (m *Master) considerJoin(r *replica, end int64, now Time, d *Decision) {
	switch {
	case r.acked < end:
		r.owed.incur(end, now)
	case r.ejections == 0:
		r.keptUp = true
	default:
		// An idle stream would let any replica pass its probation.
		r.owed.incur(end+1, now)
		d.Probe = true
	}
	if r.mayJoin(m.InSyncReplicas() < m.minReplicas, now) {
		r.setStanding(closing, now)
		d.RevokeLease = true
	}
}

func (m *Master) closeGap(r *replica, now Time) {
	switch {
	case r.linked && r.acked >= m.commit:
		r.setStanding(proposed, now)
	case !r.linked || r.ended:
		r.setStanding(outside, now)
	case now-r.since >= r.usual+joinPatience:
		r.setStanding(outside, now)
		r.ejections++
	}
}

// nextSet returns the proposal that adds the replicas which have caught up and drops those which are late, or nil.
func (m *Master) nextSet(end int64, now Time) *cluster.SetInSync {
	for _, r := range m.replicas {
		if r.standing >= proposed {
			if r.acked < end {
				r.owed.incur(end, now)
			}
			r.late = r.lost(m.shard.DownAfter, now)
		}
	}
	m.noteWhoIsBehind(now)
	set := []cluster.Member{m.self}
	change := false
	for _, r := range m.replicas {
		if r.standing < proposed {
			continue
		}
		if r.overdue(r.behind, r.usual+lagLimit, now) && m.enoughHold(r.behind.offset) {
			r.late = true
		}
		if r.standing == inside && !r.late && now-r.since >= forgiveAfter {
			r.ejections = 0
		}
		// A joiner that has attached anew may be discarding its data, so it is named again only once it has caught up.
		if !r.late && (r.standing == inside || r.linked && r.acked >= m.commit) {
			set = append(set, r.Member)
		}
		r.leftOut = r.leftOut || r.late
		change = change || r.standing == proposed || r.late
	}
	if !change {
		return nil
	}
	return &cluster.SetInSync{Shard: m.shard.ID, Epoch: m.shard.Epoch, Version: m.shard.InSyncVersion, Members: set}
}
