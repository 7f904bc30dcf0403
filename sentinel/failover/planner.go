package failover

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

const (
	// gatherTime is how long a promotion that is already safe waits for the members that seem alive and have not reported.
	gatherTime      = 500 * time.Millisecond
	asyncGatherTime = 5 * time.Second
	// handoverLimit ends a handover whose master neither finishes nor cancels it.
	handoverLimit = 10 * time.Second
	// linkDownFactor times down-after is how long a replica may have been cut off and still be promoted in async mode.
	linkDownFactor = 10
)

type step struct {
	epoch cluster.Epoch
	phase cluster.Phase
	since Time
}

// Planner decides the next step of each shard's failover. All that it must not forget is in the topology: a new leader
// starts with a new Planner, and every proposal is conditional on the epoch, so a stale one is harmless.
type Planner struct {
	detector *Detector
	steps    map[cluster.ShardID]step
}

// NewPlanner returns a planner that sees what d sees.
func NewPlanner(d *Detector) *Planner { return &Planner{d, map[cluster.ShardID]step{}} }

// Plan returns what to propose for a shard, or nil.
func (p *Planner) Plan(t *cluster.Topology, s *cluster.Shard, now Time) cluster.Proposal {
	at, ok := p.steps[s.ID]
	if !ok || at.epoch != s.Epoch || at.phase != s.Phase {
		for id := range p.steps {
			if len(p.steps) > len(t.Shards) && t.Shards[id] == nil {
				delete(p.steps, id)
			}
		}
		at = step{s.Epoch, s.Phase, now}
		p.steps[s.ID] = at
	}
	v := situation{p.detector, t, s, at.since, now}
	switch {
	case s.HasMaster():
		return v.watch()
	case s.Phase == cluster.Promoting:
		return v.awaitStock()
	case s.Mode == cluster.Sync:
		return v.promoteSync()
	}
	return v.promoteAsync()
}

// situation is one shard at one moment.
type situation struct {
	*Detector
	t          *cluster.Topology
	s          *cluster.Shard
	since, now Time
}

func (v situation) fence() cluster.Proposal { return cluster.Fence{Shard: v.s.ID, Epoch: v.s.Epoch} }

func (v situation) watch() cluster.Proposal {
	s := v.s
	if !s.Leads(v.t.Nodes[s.Master].Member()) {
		return v.fence() // the master has restarted
	}
	if v.ObjectivelyDown(v.t, s) {
		if _, ok := v.Successor(v.t, s, v.now); ok {
			return v.fence()
		}
		return nil
	}
	if p := v.replaceSickMaster(); p != nil {
		return p
	}
	if s.Phase == cluster.Handover && v.now-v.since > handoverLimit {
		return cluster.CancelHandover{Shard: s.ID, Epoch: s.Epoch}
	}
	if n := v.t.Nodes[s.Preferred]; n != nil && s.Phase == cluster.Serving && s.IsInSync(n.Member()) {
		if sight := v.Sight(n.ID); sight.Epoch == s.Epoch && sight.Position.Epoch == s.Epoch && !sight.Down && !sight.Stopping && !v.sick(n.ID) {
			return cluster.Failover{Shard: s.ID, Epoch: s.Epoch, Successor: n.ID, Style: cluster.Planned}
		}
	}
	return nil
}

// Successor returns the replica best placed to take over without giving up data, if there is one.
func (d *Detector) Successor(t *cluster.Topology, s *cluster.Shard, now Time) (cluster.NodeID, bool) {
	v := situation{Detector: d, t: t, s: s, now: now}
	able := slices.DeleteFunc(s.Replicas(), func(id cluster.NodeID) bool {
		if s.Mode == cluster.Async {
			return !v.eligible(id)
		}
		return d.Sight(id).Down || !v.whole(id)
	})
	if len(able) == 0 {
		return "", false
	}
	return slices.MinFunc(able, v.byRedisRules), true
}

// Furthest returns the member that is up and holds the most, whatever that is. It is an operator's last resort.
func (d *Detector) Furthest(t *cluster.Topology, s *cluster.Shard) (cluster.NodeID, bool) {
	up := slices.DeleteFunc(slices.Clone(s.Members), func(id cluster.NodeID) bool {
		sight := d.Sight(id)
		return sight.Down || sight.StatusAt == 0 || id == s.Master && s.HasMaster() || s.Mode == cluster.Sync && t.Nodes[id].Stock
	})
	if len(up) == 0 {
		return "", false
	}
	return slices.MinFunc(up, situation{Detector: d, t: t, s: s}.byPosition), true
}

// Awaited returns the nodes without which a shard that has lost its master cannot go on by itself.
func (d *Detector) Awaited(t *cluster.Topology, s *cluster.Shard) []cluster.NodeID {
	if s.Mode != cluster.Sync {
		return nil
	}
	if s.HasMaster() {
		if _, ok := d.Successor(t, s, 0); ok || !d.ObjectivelyDown(t, s) {
			return nil
		}
	}
	v := situation{Detector: d, t: t, s: s}
	awaited := slices.DeleteFunc(v.onRecord(), v.answered)
	if len(awaited) > 0 {
		return awaited
	}
	furthest := v.Sight(v.furthestAnswered()).Position
	return slices.DeleteFunc(slices.Clone(s.Members), func(id cluster.NodeID) bool {
		return t.Nodes[id].Stock || v.answered(id) || !v.mayHoldMore(id, furthest)
	})
}

// furthestAnswered returns the member that holds the most of those that have seen the fence, of which there must be one.
func (v situation) furthestAnswered() cluster.NodeID {
	answered := slices.DeleteFunc(slices.Clone(v.s.Members), func(id cluster.NodeID) bool { return v.t.Nodes[id].Stock || !v.answered(id) })
	return slices.MinFunc(answered, v.byPosition)
}

// mayHoldMore reports whether a member outside the in-sync set, which has not seen the fence, could be past a position.
func (v situation) mayHoldMore(id cluster.NodeID, p cluster.Position) bool {
	switch sight := v.Sight(id); {
	case sight.Gone && sight.Volatile:
		return false
	case !sight.Down && !v.unresponsive(id):
		return true
	case sight.StatusAt == 0 || sight.Loading:
		return p == cluster.Position{}
	default:
		return sight.Position.Compare(p) > 0
	}
}

// answered reports whether a node has seen the fence, so that its position is final.
func (v situation) answered(id cluster.NodeID) bool {
	n, sight := v.t.Nodes[id], v.Sight(id)
	if sight.Down || sight.Loading {
		return false
	}
	if n.Stock {
		return sight.StatusAt > v.since
	}
	return sight.Member == n.Member() && sight.Epoch == v.s.Epoch
}

// whole reports whether a node holds everything that its entry in the in-sync set acknowledged.
func (v situation) whole(id cluster.NodeID) bool {
	entry, ok := v.s.InSyncEntry(id)
	sight := v.Sight(id)
	if !ok || sight.StatusAt == 0 || sight.WholeSince == 0 || sight.WholeSince > entry.Incarnation {
		return false
	}
	return sight.Member == entry || sight.Position.Compare(v.committed[v.s.ID]) >= 0
}

func (v situation) onRecord() []cluster.NodeID {
	ids := slices.Clone(v.s.Candidates)
	for _, m := range v.s.InSync {
		ids = append(ids, m.ID)
	}
	return ids
}

// expected reports whether one of ids seems alive and has yet to answer.
func (v situation) expected(ids []cluster.NodeID) bool {
	return slices.ContainsFunc(ids, func(id cluster.NodeID) bool { return !v.answered(id) && !v.Sight(id).Down && !v.unresponsive(id) })
}

func (v situation) promote(id cluster.NodeID) cluster.Promote {
	// A master that inherited its place says nothing about the one it replaced, which may still run.
	deposed, _ := v.s.InSyncEntry(v.s.Master)
	return cluster.Promote{
		Shard: v.s.ID, Epoch: v.s.Epoch, Master: v.t.Nodes[id].Member(),
		Released: deposed.Incarnation != 0 && v.answered(v.s.Master),
	}
}

func (v situation) promoteSync() cluster.Proposal {
	s := v.s
	var set, fenced []cluster.NodeID
	for _, m := range s.InSync {
		if set = append(set, m.ID); v.answered(m.ID) && v.whole(m.ID) {
			fenced = append(fenced, m.ID)
		}
	}
	if v.expected(set) && v.now-v.since < gatherTime {
		return nil
	}
	slices.SortFunc(fenced, v.byPosition)
	if s.Forced && !slices.Contains(fenced, s.Successor) && !v.Sight(s.Successor).Down {
		return v.promoteLossy(s.Successor)
	}
	if len(fenced) == 0 {
		if len(v.Awaited(v.t, s)) > 0 {
			return nil
		}
		return v.promoteLossy(v.furthestAnswered())
	}
	// Any one whole member holds all that has committed, so the sick can be left out even if they are further.
	if well := slices.DeleteFunc(slices.Clone(fenced), v.sick); len(well) > 0 {
		fenced = well
	}
	p := v.promote(fenced[0])
	for _, id := range fenced[1:] {
		p.Replicas = append(p.Replicas, v.t.Nodes[id].Member())
	}
	// One that is only slow to answer can still get its way, once it is in sync again.
	set = slices.DeleteFunc(set, func(id cluster.NodeID) bool {
		return id != fenced[0] && (v.Sight(id).Down || !v.whole(id) || v.sick(id))
	})
	if wish := slices.MinFunc(set, v.byPreference); wish != fenced[0] && (wish == s.Successor || v.rank(wish) < v.rank(fenced[0])) {
		p.Preferred = wish
	}
	return p
}

func (v situation) promoteLossy(id cluster.NodeID) cluster.Proposal {
	if !v.answered(id) {
		return nil
	}
	p := v.promote(id)
	p.Lossy = true
	return p
}

// eligible applies Redis Sentinel's tests to a replica.
func (v situation) eligible(id cluster.NodeID) bool {
	sight, allowed := v.Sight(id), linkDownFactor*v.s.DownAfter
	if master := v.Sight(v.s.Master); master.Down {
		allowed += v.now - master.DownAt
	}
	return !sight.Down && sight.StatusAt != 0 && !sight.Loading && sight.Priority != 0 && sight.LinkDown <= allowed
}

func (v situation) promoteAsync() cluster.Proposal {
	s, deposed := v.s, v.t.Nodes[v.s.Master]
	able := slices.DeleteFunc(s.Replicas(), func(id cluster.NodeID) bool {
		return !v.answered(id) || !v.eligible(id) && id != s.Successor
	})
	// Here a slow member may hold writes that the others lack, so it is waited for longer.
	running := slices.DeleteFunc(slices.Clone(s.Members), func(id cluster.NodeID) bool { return v.Sight(id).Gone })
	if v.expected(running) && v.now-v.since < asyncGatherTime || len(able) == 0 && v.expected(s.Members) {
		return nil
	}
	if len(able) == 0 {
		if deposed.Stock {
			return cluster.Reinstate{Shard: s.ID, Epoch: s.Epoch}
		}
		if v.answered(deposed.ID) {
			return v.promote(deposed.ID)
		}
		return nil
	}
	best := slices.MinFunc(able, v.byRedisRules)
	if slices.Contains(able, s.Successor) {
		best = s.Successor
	} else if !deposed.Stock && v.answered(deposed.ID) && !v.sick(deposed.ID) && v.further(deposed.ID, best) < 0 {
		best = deposed.ID
	}
	if v.t.Nodes[best].Stock {
		return cluster.Elect{Shard: s.ID, Epoch: s.Epoch, Node: best}
	}
	return v.promote(best)
}

func (v situation) awaitStock() cluster.Proposal {
	switch sight := v.Sight(v.s.Successor); {
	case sight.IsMaster && sight.StatusAt > v.since:
		return v.promote(v.s.Successor)
	case sight.Down || v.now-v.since > v.s.FailoverTimeout:
		return v.fence()
	}
	return nil
}

// The comparisons below sort the better node first.

func (v situation) further(a, b cluster.NodeID) int {
	p, q := v.Sight(a).Position, v.Sight(b).Position
	if v.t.Nodes[a].Stock || v.t.Nodes[b].Stock {
		return cmp.Compare(q.Offset, p.Offset)
	}
	return q.Compare(p)
}

// rank is replica-priority, with those last who would rather not lead.
func (v situation) rank(id cluster.NodeID) int {
	switch sight := v.Sight(id); {
	case sight.Stopping:
		return math.MaxInt
	case v.sick(id):
		return math.MaxInt - 1
	case sight.Priority == 0:
		return math.MaxInt - 2
	default:
		return sight.Priority
	}
}

func (v situation) byPreference(a, b cluster.NodeID) int {
	first := func(id cluster.NodeID) int {
		if a == id && b != id {
			return -1
		}
		if b == id && a != id {
			return 1
		}
		return 0
	}
	return cmp.Or(first(v.s.Successor), cmp.Compare(v.rank(a), v.rank(b)), first(v.s.Master), cmp.Compare(a, b))
}

func (v situation) byPosition(a, b cluster.NodeID) int {
	return cmp.Or(v.further(a, b), v.byPreference(a, b))
}

func (v situation) byRedisRules(a, b cluster.NodeID) int {
	return cmp.Or(cmp.Compare(v.rank(a), v.rank(b)), v.further(a, b), cmp.Compare(v.Sight(a).RunID, v.Sight(b).RunID), cmp.Compare(a, b))
}

// Strays returns the stock servers to send REPLICAOF to now, so that no more than parallel-syncs of them are syncing.
// It returns none unless the master is sound, and trusts only what was seen since the shard last changed.
func (p *Planner) Strays(t *cluster.Topology, s *cluster.Shard, now Time) (strays []cluster.NodeID) {
	at, master := p.steps[s.ID], p.detector.Sight(s.Master)
	if s.Phase != cluster.Serving || at.epoch != s.Epoch || master.Down || master.StatusAt <= at.since {
		return nil
	}
	if n := t.Nodes[s.Master]; n.Stock && !master.IsMaster || !n.Stock && master.Position.Epoch != s.Epoch {
		return nil
	}
	room := s.ParallelSyncs
	for _, id := range s.Replicas() {
		switch sight := p.detector.Sight(id); {
		case !t.Nodes[id].Stock || sight.Down || sight.StatusAt <= at.since:
		case sight.Astray:
			strays = append(strays, id)
		case !sight.Linked && now-at.since < s.FailoverTimeout:
			room--
		}
	}
	// A second master can take writes that will be lost, so it does not wait its turn.
	return slices.DeleteFunc(strays, func(id cluster.NodeID) bool {
		room--
		return room < 0 && !p.detector.Sight(id).IsMaster
	})
}
