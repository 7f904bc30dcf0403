// Package failover holds a sentinel's decisions: who is down, and what the raft leader does about it. It does no I/O and
// reads no clock, so the simulator drives the code that production runs. Nothing here is safe for concurrent use.
package failover

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// Time is a reading of a sentinel's own monotonic clock.
type Time = time.Duration

const (
	// OpinionPeriod is how often a sentinel repeats its opinion.
	OpinionPeriod = 500 * time.Millisecond
	opinionLife   = 5 * OpinionPeriod
	// stall is a gap between ticks that means the sentinel itself was not running, and so could not have heard anybody.
	stall = 250 * time.Millisecond
)

// Sight is what one sentinel knows of one node.
type Sight struct {
	cluster.Status      // the latest; for a stock server, made from INFO
	StatusAt       Time // 0 if there is none
	RoleAt         Time // when its epoch, or a stock server's role, last changed
	HeardAt        Time // the last sign of life, or when the sentinel began to listen
	HungUp         bool // the connection that it reported on has closed
	Gone           bool // its process has ended: its reports stopped and its port refuses connections
	Down           bool // SDOWN, as of the last tick
	DownAt         Time

	// The rest is known of stock servers only.
	IsMaster bool
	Astray   bool // it does not replicate its group's master

	registered cluster.Incarnation // the run that the topology named at the last tick
	applicant  *applicant
	gaveWayIn  cluster.Epoch // the epoch in which it was fenced for losing its replicas
}

// applicant is a run of a node that reports and has yet to register. It may be a copy of the registered run's directory,
// so until then its reports say nothing about the node.
type applicant struct {
	status            cluster.Status
	firstAt, latestAt Time
}

type opinion struct {
	down []cluster.Member
	at   Time
}

// Detector gathers one sentinel's sights and its peers' opinions.
type Detector struct {
	sights   map[cluster.NodeID]*Sight
	opinions map[cluster.SentinelID]opinion
	// committed is the furthest that each shard's masters have said they committed. Files that end before it are stale.
	committed map[cluster.ShardID]cluster.Position
	lastTick  Time
}

// NewDetector returns a detector that has heard nothing.
func NewDetector(now Time) *Detector {
	return &Detector{
		sights: map[cluster.NodeID]*Sight{}, opinions: map[cluster.SentinelID]opinion{},
		committed: map[cluster.ShardID]cluster.Position{}, lastTick: now,
	}
}

func (d *Detector) sight(id cluster.NodeID, now Time) *Sight {
	s := d.sights[id]
	if s == nil {
		s = &Sight{HeardAt: now}
		d.sights[id] = s
	}
	return s
}

// Sight returns what is known of a node.
func (d *Detector) Sight(id cluster.NodeID) Sight {
	if s := d.sights[id]; s != nil {
		return *s
	}
	return Sight{}
}

// Report records a node's status, unless a later one has overtaken it.
func (d *Detector) Report(status cluster.Status, now Time) {
	s := d.sight(status.ID, now)
	if s.registered != 0 && status.Incarnation > s.registered {
		if s.applicant == nil || s.applicant.status.Member != status.Member {
			s.applicant = &applicant{firstAt: now}
		}
		s.applicant.status = status
		s.applicant.latestAt = now
		return
	}
	if cmp.Or(cmp.Compare(status.Incarnation, s.Incarnation), cmp.Compare(status.Version, s.Version)) >= 0 {
		if s.Epoch != status.Epoch {
			s.RoleAt = now
		}
		s.Status, s.StatusAt = status, now
		d.Alive(status.ID, now)
	}
}

// RunsBeside reports whether the registered run of a node has gone on reporting since another run, m, began to.
func (d *Detector) RunsBeside(m cluster.Member) bool {
	s := d.Sight(m.ID)
	return s.applicant != nil && s.applicant.status.Member == m && !s.HungUp && s.StatusAt > s.applicant.firstAt+stall
}

// noteRegistration takes up the reports of a run that has just registered, and drops those of one that never did.
func (d *Detector) noteRegistration(s *Sight, n *cluster.Node) {
	if s.registered == 0 && s.Incarnation > n.Incarnation && !n.Stock {
		s.applicant = &applicant{s.Status, s.StatusAt, s.StatusAt}
		s.Status = cluster.Status{}
		s.StatusAt = 0
	}
	s.registered = n.Incarnation
	if a := s.applicant; a != nil && a.status.Incarnation <= n.Incarnation {
		s.applicant = nil
		d.Report(a.status, a.latestAt)
	}
}

// noteCommits keeps what the masters have reported, for after they are gone.
func (d *Detector) noteCommits(t *cluster.Topology) {
	maps.DeleteFunc(d.committed, func(id cluster.ShardID, _ cluster.Position) bool { return t.Shards[id] == nil })
	for id, shard := range t.Shards {
		if s := d.sights[shard.Master]; s != nil && s.Committed.Epoch == shard.MasterEpoch && s.Committed.Compare(d.committed[id]) > 0 {
			d.committed[id] = s.Committed
		}
	}
}

// Alive records a sign of life.
func (d *Detector) Alive(id cluster.NodeID, now Time) {
	s := d.sight(id, now)
	s.HeardAt, s.HungUp, s.Gone = now, false, false
}

// Probed records what INFO said of a stock server when asked at a time.
func (d *Detector) Probed(status cluster.Status, isMaster, astray bool, asked Time) {
	s := d.sight(status.ID, asked)
	if s.StatusAt == 0 || s.IsMaster != isMaster {
		s.RoleAt = asked
	}
	s.Status, s.StatusAt, s.IsMaster, s.Astray = status, asked, isMaster, astray
}

// HungUp records that a run of a node has closed its connection.
func (d *Detector) HungUp(m cluster.Member) {
	if s := d.sights[m.ID]; s != nil && s.Member == m {
		s.HungUp = true
	}
}

// Gone records that a run of a node has ended.
func (d *Detector) Gone(m cluster.Member) {
	s := d.sights[m.ID]
	if s == nil || s.Incarnation > m.Incarnation {
		return
	}
	if s.Gone = true; s.Member != m {
		s.Status, s.StatusAt = cluster.Status{Member: m}, 0
	}
}

// Opinion records whom another sentinel holds to be down.
func (d *Detector) Opinion(from cluster.SentinelID, down []cluster.Member, now Time) {
	d.opinions[from] = opinion{down, now}
}

// Tick decides who is subjectively down, and returns them in order: this sentinel's opinion.
func (d *Detector) Tick(t *cluster.Topology, now Time) (down []cluster.Member) {
	gap := now - d.lastTick
	d.lastTick = now
	for id, s := range d.sights {
		if t.Nodes[id] == nil && now-s.HeardAt > opinionLife {
			delete(d.sights, id)
		} else if gap > stall && !s.Down {
			s.HeardAt = min(now, s.HeardAt+gap)
		}
	}
	for id, o := range d.opinions {
		if now-o.at > opinionLife {
			delete(d.opinions, id)
		}
	}
	d.noteCommits(t)
	for id, n := range t.Nodes {
		s, downAfter, hasty := d.sight(id, now), cluster.DefaultSettings().DownAfter, false
		d.noteRegistration(s, n)
		if shard := t.Shards[n.Shard]; shard != nil {
			// Only in sync mode is a needless failover harmless, so only there is a closed port enough.
			downAfter, hasty = shard.DownAfter, shard.Mode == cluster.Sync
		}
		was := s.Down
		if s.Down = now-s.HeardAt > downAfter || hasty && s.Gone && s.Member == n.Member(); s.Down {
			down = append(down, n.Member())
			if !was {
				s.DownAt = now
			}
		}
	}
	slices.SortFunc(down, func(a, b cluster.Member) int { return cmp.Compare(a.ID, b.ID) })
	return down
}

// Votes returns how many sentinels, this one included, hold a node to be down.
func (d *Detector) Votes(t *cluster.Topology, n *cluster.Node) (votes int) {
	if d.Sight(n.ID).Down {
		votes++
	}
	for _, peer := range t.Sentinels {
		if slices.Contains(d.opinions[peer.ID].down, n.Member()) {
			votes++
		}
	}
	return votes
}

// ObjectivelyDown reports ODOWN: this sentinel and a quorum hold a shard's master to be down.
func (d *Detector) ObjectivelyDown(t *cluster.Topology, s *cluster.Shard) bool {
	return d.Sight(s.Master).Down && d.Votes(t, t.Nodes[s.Master]) >= t.Quorum(s)
}

// Blind reports whether a shard needs a master and has a member that this sentinel cannot hear but another can. A raft leader
// that stays blind should let another lead.
func (d *Detector) Blind(t *cluster.Topology, s *cluster.Shard) bool {
	if len(d.opinions) == 0 || s.HasMaster() && !d.Sight(s.Master).Down {
		return false
	}
	return slices.ContainsFunc(s.Members, func(id cluster.NodeID) bool { return d.Sight(id).Down && d.Votes(t, t.Nodes[id]) <= len(d.opinions) })
}
