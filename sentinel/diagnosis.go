package sentinel

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/beat"
	"github.com/redoubt-kv/redoubt/internal/health"
)

const (
	reviewPeriod = time.Second
	// reviewsBeforeWarning keeps what is only a step of a start or an election out of the log.
	reviewsBeforeWarning = 3
)

// ownState is what this sentinel tells its peers of itself. The caller holds s.mu.
func (s *Sentinel) ownState() health.SentinelState {
	state := health.SentinelState{Starting: !s.ready, Sickness: s.sickness, Aside: s.aside}
	for _, m := range s.topology.Sentinels {
		if p := s.peers[m.ID]; p != nil && p.answers && p.opinions.udpBlocked() {
			state.NoUDP = append(state.NoUDP, m.Addr)
		}
	}
	return state
}

// members returns the sentinels as of their last greetings, by address. The caller holds s.mu.
func (s *Sentinel) members() []health.Sentinel {
	self := health.Sentinel{Sentinel: s.self, SentinelState: s.ownState()}
	self.ID = s.id
	if self.Addr.IsZero() {
		self.Addr = cluster.Addr{Host: "localhost", Port: s.config.Load().AnnouncedPort()}
	}
	known := s.topology.Sentinels
	if !s.ready { // raft replays its log only once there is a leader
		known = s.disk.record().Peers
	}
	members := []health.Sentinel{self}
	for _, m := range known {
		switch p := s.peers[m.ID]; {
		case m.ID == s.id:
		case p == nil || !p.answers:
			members = append(members, health.Sentinel{Sentinel: m, Down: true})
		default:
			members = append(members, health.Sentinel{Sentinel: m, SentinelState: p.state})
		}
	}
	slices.SortFunc(members, func(a, b health.Sentinel) int { return cmp.Compare(a.Addr.String(), b.Addr.String()) })
	return members
}

// evidence gathers what this sentinel knows. The caller holds s.mu.
func (s *Sentinel) evidence() *health.Evidence {
	t, wall, now := s.topology, time.Now(), s.now()
	if !s.ready {
		t = &cluster.Topology{} // it is a replay, and no node has been judged yet
	}
	e := &health.Evidence{
		Topology: cluster.Diff(nil, t).Changes, Sentinels: s.members(), Leader: s.leader(),
		Nodes: make(map[cluster.NodeID]health.Node, len(t.Nodes)), Awaited: map[cluster.ShardID][]cluster.NodeID{},
	}
	for _, shard := range t.Shards {
		if awaited := s.detector.Awaited(t, shard); len(awaited) > 0 {
			e.Awaited[shard.ID] = awaited
		}
		for _, id := range shard.Members {
			sight := s.detector.Sight(id)
			e.Nodes[id] = health.Node{
				Down: sight.Down || sight.Gone, Loading: sight.Loading, Linked: sight.Linked && !sight.Astray, Sickness: sight.Sickness,
				OutOfMemory: sight.OutOfMemory, ClusterDown: sight.ClusterDown,
				Fit: s.detector.Fit(t, shard, id), ClockAhead: s.clocks[id].Ahead(wall, now),
			}
		}
	}
	return e
}

// healthReport diagnoses the deployment as this sentinel sees it.
func (s *Sentinel) healthReport() health.Report {
	s.mu.Lock()
	e := s.evidence()
	r := health.Report{Format: cluster.Format, Ready: s.unavailable() == nil, Version: e.Topology.Version, Evidence: e}
	s.mu.Unlock()
	r.Leads = r.Ready && e.Leader == s.id
	r.Problems = health.Diagnose(e)
	return r
}

func (c *session) reportHealth(scope health.Scope) error {
	r := c.s.healthReport()
	switch scope {
	case health.ProblemsOnly:
		r.Evidence = nil
	case health.WithEvidence:
	default:
		return fmt.Errorf("%s takes %s or %s", health.Verb, health.ProblemsOnly, health.WithEvidence)
	}
	return c.writeJSON(r)
}

// noteClock takes the time of day in a node's report. The caller holds s.mu.
func (s *Sentinel) noteClock(status cluster.Status) {
	if status.WallClock == 0 || s.topology.Nodes[status.ID] == nil {
		delete(s.clocks, status.ID)
		return
	}
	if s.clocks[status.ID] == nil {
		s.clocks[status.ID] = &health.ClockMeter{}
	}
	s.clocks[status.ID].Observe(time.UnixMilli(status.WallClock), s.now())
}

// keepReviewing logs the lasting problems that no event tells of, and their ends.
func (s *Sentinel) keepReviewing() {
	logged := []cluster.Cause{health.ClockSkew, health.UDPBlocked, health.MixedModes, health.QuorumUnmet, health.NoMajority}
	reviews := map[string]int{} // how many in a row have found each problem
	for s.sleep(beat.Until(reviewPeriod)) {
		r := s.healthReport()
		if !r.Ready {
			continue
		}
		found := map[string]int{}
		for _, p := range r.Problems {
			if !slices.Contains(logged, p.Cause) {
				continue
			}
			found[p.Brief()] = reviews[p.Brief()] + 1
			if found[p.Brief()] == reviewsBeforeWarning {
				s.log.Warningf("Problem %s: %s", p.Cause, p.Text)
			}
		}
		for brief, n := range reviews {
			if n >= reviewsBeforeWarning && found[brief] == 0 {
				s.log.Noticef("No longer %s", brief)
			}
		}
		reviews = found
	}
}
