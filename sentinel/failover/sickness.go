package failover

import (
	"slices"

	"github.com/redoubt-kv/redoubt/cluster"
)

// Fit reports whether a replica could take over now: it is up and well, and promoting it would give up nothing that the
// shard's mode promises.
func (d *Detector) Fit(t *cluster.Topology, s *cluster.Shard, id cluster.NodeID) bool {
	v := situation{Detector: d, t: t, s: s, now: d.lastTick}
	sight := d.Sight(id)
	if id == s.Master || sight.Down || sight.Gone || sight.Loading || sight.Stopping || v.sick(id) {
		return false
	}
	if s.Mode == cluster.Async {
		return v.eligible(id)
	}
	return v.whole(id)
}

// sick reports whether a node should lead only if no other can.
func (v situation) sick(id cluster.NodeID) bool {
	sight := v.Sight(id)
	return !sight.Sickness.IsZero() || sight.gaveWayIn != 0 && sight.gaveWayIn == v.s.MasterEpoch
}

// unresponsive reports whether a node has said that it will be slow to see a fence.
func (v situation) unresponsive(id cluster.NodeID) bool {
	cause := v.Sight(id).Sickness.Cause
	return cause == cluster.Stuck || cause == cluster.Starved
}

// fitReplicas returns those that are Fit and whose reports are arriving. Deposing a master that still runs needs more than
// a successor that is not yet known to be down.
func (v situation) fitReplicas() []cluster.NodeID {
	return slices.DeleteFunc(v.s.Replicas(), func(id cluster.NodeID) bool {
		sight := v.Sight(id)
		return !v.Fit(v.t, v.s, id) || sight.HungUp || sight.Busy || v.now-sight.HeardAt > 2*cluster.ReportPeriod(v.s.DownAfter)
	})
}

// replaceSickMaster returns the failover that the master's own report calls for, or nil.
func (v situation) replaceSickMaster() cluster.Proposal {
	s := v.s
	cause := v.Sight(s.Master).Sickness.Cause
	if cause == "" || cause == cluster.DiskSlow {
		return nil
	}
	fit := v.fitReplicas()
	if len(fit) == 0 {
		return nil
	}
	successor := v.t.Nodes[slices.MinFunc(fit, v.byRedisRules)]
	canHandOver := cause == cluster.DiskFailed && (s.Mode == cluster.Async || s.IsInSync(successor.Member()))
	switch {
	case !canHandOver:
		return v.fence()
	case s.Phase == cluster.Serving:
		return cluster.Failover{Shard: s.ID, Epoch: s.Epoch, Successor: successor.ID, Style: cluster.Planned}
	}
	return nil
}

// Review returns what the leader should commit in place of a master's change to its in-sync set. That is the change itself,
// unless it would leave too few replicas by ejecting one that is fit. The fault is then more likely in the master's own
// links, so the master is fenced instead. Each such failover leaves it out of the set, so they cannot go on for ever.
func (p *Planner) Review(t *cluster.Topology, change cluster.SetInSync, now Time) cluster.Proposal {
	s := t.Shards[change.Shard]
	if s == nil || !s.HasMaster() || s.Epoch != change.Epoch || s.InSyncVersion != change.Version {
		return change
	}
	if len(change.Members)-1 >= max(t.Nodes[s.Master].MinReplicas, 1) {
		return change
	}
	v := situation{Detector: p.detector, t: t, s: s, now: now}
	for _, id := range v.fitReplicas() {
		member := t.Nodes[id].Member()
		reportsHealth := v.Sight(id).WallClock != 0 // an earlier release looks well whatever ails it
		if reportsHealth && s.IsInSync(member) && !slices.Contains(change.Members, member) {
			p.detector.sight(s.Master, now).gaveWayIn = s.MasterEpoch
			return v.fence()
		}
	}
	return change
}
