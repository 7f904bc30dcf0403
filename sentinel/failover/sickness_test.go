package failover

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// syncShard has a master and two replicas in its in-sync set, with min-replicas-to-write 1.
type syncShard struct {
	*testing.T
	top      *cluster.Topology
	detector *Detector
	planner  *Planner
	now      Time
	statuses []cluster.Status // the first is the master's
	silent   []int            // the nodes whose reports do not arrive
}

func newSyncShard(t *testing.T) *syncShard {
	s := &syncShard{T: t, top: &cluster.Topology{}, detector: NewDetector(1), now: 1}
	s.planner = NewPlanner(s.detector)
	for i := range 3 {
		s.statuses = append(s.statuses, cluster.Status{
			Member: cluster.Member{ID: cluster.NodeID(fmt.Sprintf("%040d", i)), Incarnation: 1}, WholeSince: 1, Priority: 100, WallClock: 1,
		})
		s.register(i)
		if i > 0 {
			s.apply(cluster.Meet{Node: s.statuses[i].ID, Other: s.statuses[0].ID})
			s.apply(cluster.Replicate{Node: s.statuses[i].ID, Master: s.statuses[0].ID})
		}
	}
	s.apply(s.setOf(0, 1, 2))
	for i := range s.statuses {
		s.statuses[i].Position = cluster.Position{Epoch: s.shard().Epoch, Offset: 100}
	}
	s.statuses[0].Committed = s.statuses[0].Position
	s.run(time.Second)
	return s
}

func (s *syncShard) shard() *cluster.Shard { return s.top.ShardOf(s.statuses[0].ID) }

func (s *syncShard) apply(p cluster.Proposal) {
	var err error
	if s.top, err = s.top.Apply(p); err != nil {
		s.Fatalf("%T: %v", p, err)
	}
}

func (s *syncShard) register(i int) {
	s.apply(cluster.Register{Profile: cluster.Profile{
		ID: s.statuses[i].ID, Incarnation: s.statuses[i].Incarnation, Addr: cluster.Addr{Host: "h", Port: i + 1},
		Clustered: true, Mode: cluster.Sync, MinReplicas: 1, DownAfter: time.Second,
	}})
}

func (s *syncShard) setOf(nodes ...int) cluster.SetInSync {
	p := cluster.SetInSync{Shard: s.shard().ID, Epoch: s.shard().Epoch, Version: s.shard().InSyncVersion}
	for _, i := range nodes {
		p.Members = append(p.Members, s.statuses[i].Member)
	}
	return p
}

func (s *syncShard) run(d time.Duration) {
	for end := s.now + d; s.now < end; s.now += 50 * time.Millisecond {
		for i, status := range s.statuses {
			status.Version = s.top.Version
			status.Epoch = s.shard().Epoch
			if !slices.Contains(s.silent, i) {
				s.detector.Report(status, s.now)
			}
		}
		s.detector.Tick(s.top, s.now)
		if p := s.planner.Plan(s.top, s.shard(), s.now); p != nil {
			s.apply(p)
		}
	}
}

func (s *syncShard) expectMaster(i int) {
	s.Helper()
	if shard := s.shard(); shard.Phase != cluster.Serving || shard.Master != s.statuses[i].ID || shard.Lossy {
		s.Errorf("want node %d to serve, with no loss: %+v", i, *shard)
	}
}

func TestASickMasterIsReplacedOnlyByAReplicaThatIsWell(t *testing.T) {
	for _, cause := range []cluster.Cause{cluster.DiskHung, cluster.Stuck, cluster.Starved} {
		s := newSyncShard(t)
		epoch := s.shard().Epoch
		for i := range s.statuses {
			s.statuses[i].Sickness.Cause = cause
		}
		s.run(5 * time.Second)
		if s.shard().Epoch != epoch {
			t.Errorf("%s: the master was fenced with nobody to take over", cause)
		}
		s.statuses[0].Position.Offset++ // being the furthest must not bring it back
		s.statuses[2].Sickness = cluster.Sickness{}
		s.run(time.Second)
		s.expectMaster(2)
	}
}

func TestAMasterHandsOverForAFailedDiskAndStaysForASlowOne(t *testing.T) {
	s := newSyncShard(t)
	s.statuses[0].Sickness.Cause = cluster.DiskSlow
	s.run(5 * time.Second)
	s.expectMaster(0)
	s.statuses[0].Sickness.Cause = cluster.DiskFailed
	s.run(time.Second)
	if phase := s.shard().Phase; phase != cluster.Handover {
		t.Errorf("the phase is %v", phase)
	}
}

func TestAMasterGivesWayRatherThanEjectEveryFitReplica(t *testing.T) {
	s := newSyncShard(t)
	if p, ok := s.planner.Review(s.top, s.setOf(0, 1), s.now).(cluster.SetInSync); !ok {
		t.Errorf("ejecting one replica of two became %#v", p)
	}
	s.statuses[0].Position.Offset++
	s.run(time.Second)
	s.apply(s.planner.Review(s.top, s.setOf(0), s.now))
	s.run(time.Second)
	s.expectMaster(1)
}

func TestAMasterMayEjectReplicasThatAreNotKnownToBeWell(t *testing.T) {
	for name, ail := range map[string]func(s *syncShard, i int){
		"silent, though not down yet": func(s *syncShard, i int) { s.silent = append(s.silent, i) },
		"sick":                        func(s *syncShard, i int) { s.statuses[i].Sickness.Cause = cluster.DiskSlow },
		"in a long command":           func(s *syncShard, i int) { s.statuses[i].Busy = true },
		"of an earlier release":       func(s *syncShard, i int) { s.statuses[i].WallClock = 0 },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSyncShard(t)
			ail(s, 1)
			ail(s, 2)
			s.run(900 * time.Millisecond)
			s.apply(s.planner.Review(s.top, s.setOf(0), s.now))
			s.run(time.Second)
			s.expectMaster(0)
		})
	}
}

func TestFilesThatEndBeforeAKnownCommitAreNotWhole(t *testing.T) {
	s := newSyncShard(t)
	s.silent = []int{0, 2}
	s.statuses[1].Position.Offset--
	for i := range s.statuses {
		s.statuses[i].Incarnation++
		s.register(i)
	}
	s.run(5 * time.Second)
	if s.shard().HasMaster() {
		t.Fatal("the stale copy was promoted")
	}
	s.silent = []int{0}
	s.run(time.Second)
	s.expectMaster(2)
}
