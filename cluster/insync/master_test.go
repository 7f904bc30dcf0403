package insync

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// The simulator tests safety. These tests pin the timing, which decides how long a shard stalls.

const (
	downAfter = 2 * time.Second
	tick      = 20 * time.Millisecond
	// silent is a delay after which no acknowledgement arrives within a test.
	silent = time.Hour
)

// follower is a replica that acknowledges each byte a fixed delay after it was appended.
type follower struct {
	cluster.Member
	delay    time.Duration
	applying bool
	redials  bool
}

// shard runs a master and two replicas, with a write every millisecond. Proposals commit at once.
type shard struct {
	*testing.T
	topology  *cluster.Topology
	master    *Master
	followers []*follower
	now       Time
}

// endAt returns the stream's end at a time.
func endAt(now Time) int64 { return now.Milliseconds() }

func newShard(t *testing.T, minReplicas int, delays ...time.Duration) *shard {
	s := &shard{T: t, topology: &cluster.Topology{}, now: time.Second}
	s.apply(cluster.Enable{Feature: cluster.LeaseChanges})
	members := make([]cluster.Member, 1+len(delays))
	for i := range members {
		members[i] = cluster.Member{ID: cluster.NodeID(fmt.Sprintf("%040d", i)), Incarnation: 1}
		s.apply(cluster.Register{Profile: cluster.Profile{
			ID: members[i].ID, Incarnation: 1, Addr: cluster.Addr{Host: "h", Port: i + 1}, Clustered: true,
			Mode: cluster.Sync, MinReplicas: minReplicas, Lease: 50 * time.Millisecond, DownAfter: downAfter,
		}})
	}
	for i, delay := range delays {
		s.apply(cluster.Meet{Node: members[i+1].ID, Other: members[0].ID})
		s.apply(cluster.Replicate{Node: members[i+1].ID, Master: members[0].ID})
		s.followers = append(s.followers, &follower{Member: members[i+1], delay: delay})
	}
	s.master = NewMaster(s.topology, members[0], endAt(s.now), 0, s.now)
	for _, f := range s.followers {
		s.master.Attach(f.Member, s.now)
	}
	s.until(func() bool { return s.master.InSyncReplicas() == len(delays) })
	s.run(5 * time.Second)
	return s
}

func (s *shard) apply(p cluster.Proposal) {
	var err error
	if s.topology, err = s.topology.Apply(p); err != nil {
		s.Fatalf("%T: %v", p, err)
	}
	if s.master != nil {
		s.master.Install(s.topology, endAt(s.now), s.now)
	}
}

func (s *shard) step() {
	s.now += time.Millisecond
	for _, f := range s.followers {
		s.master.AckAt(f.Member, endAt(s.now-f.delay), s.now)
		if f.applying && s.now%ApplyingPeriod == 0 {
			s.master.Applying(f.Member, s.now)
		}
		if f.redials && s.now%tick == 0 {
			s.master.Detach(f.Member, s.now)
			s.master.Attach(f.Member, s.now)
		}
	}
	if s.now%tick != 0 {
		return
	}
	d := s.master.Tick(endAt(s.now), s.now)
	s.master.Probed(endAt(s.now), s.now)
	if d.Proposal != nil {
		s.apply(*d.Proposal)
	}
	if d.SetLease != nil {
		s.apply(*d.SetLease)
	}
}

func (s *shard) run(d time.Duration) {
	for end := s.now + d; s.now < end; {
		s.step()
	}
}

// until returns how long it took for a condition to hold.
func (s *shard) until(holds func() bool) time.Duration {
	s.Helper()
	began := s.now
	for !holds() {
		s.step()
		if s.now-began > 2*time.Minute {
			s.Fatal("the condition never held")
		}
	}
	return s.now - began
}

func (s *shard) inSync(f *follower) bool {
	return slices.Contains(s.topology.ShardOf(f.ID).InSync, f.Member)
}

func (s *shard) expectLeaves(f *follower, earliest, latest time.Duration) {
	s.Helper()
	if took := s.until(func() bool { return !s.inSync(f) }); took < earliest || took > latest {
		s.Errorf("the replica left after %v, want %v to %v", took, earliest, latest)
	}
}

const near = time.Millisecond

func TestASilentReplicaLeavesSoonOnlyIfItCanBeSpared(t *testing.T) {
	for name, c := range map[string]struct {
		minReplicas int
		others      []time.Duration
		after       time.Duration
	}{
		"another has the bytes":             {1, []time.Duration{near}, lagLimit},
		"the minimum needs it":              {2, []time.Duration{near}, downAfter},
		"it is the only possible successor": {0, nil, downAfter},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShard(t, c.minReplicas, append(c.others, near)...)
			f := s.followers[len(c.others)]
			f.delay = silent
			s.expectLeaves(f, c.after, c.after+2*tick)
		})
	}
}

func TestRedialingDoesNotKeepAReplicaInTheSet(t *testing.T) {
	for minReplicas, after := range map[int]time.Duration{1: lagLimit, 2: downAfter} {
		s := newShard(t, minReplicas, near, near)
		f := s.followers[0]
		f.delay = silent
		f.redials = true
		s.expectLeaves(f, after, after+2*tick)
	}
}

func TestAFarReplicaIsJudgedByItsUsualDelay(t *testing.T) {
	const far = 200 * time.Millisecond
	s := newShard(t, 1, near, far)
	s.run(time.Minute)
	if n := s.master.Ejections(); n != 0 {
		t.Fatalf("%d ejections", n)
	}
	s.followers[1].delay = silent
	s.expectLeaves(s.followers[1], lagLimit/2, far+lagLimit+2*tick)
}

func TestAFarReplicaKeepsItsPlaceWhenANearOneJoins(t *testing.T) {
	s := newShard(t, 1, near, 200*time.Millisecond)
	f := s.followers[0]
	f.delay = silent
	s.run(time.Minute)
	f.delay = near
	s.run(time.Minute)
	if n := s.master.Ejections(); n != 1 || s.master.InSyncReplicas() != 2 {
		t.Errorf("%d ejections, %d in the set", n, s.master.InSyncReplicas())
	}
}

func TestALongCommandIsWaitedForButNotForEver(t *testing.T) {
	s := newShard(t, 1, near, near)
	f := s.followers[0]
	f.delay = silent
	f.applying = true
	s.expectLeaves(f, applyLimit, applyLimit+lagLimit+2*tick)
}

func TestADelayOfAllReplicasEjectsNone(t *testing.T) {
	s := newShard(t, 1, near, near)
	for _, delay := range []time.Duration{silent, near} {
		for _, f := range s.followers {
			f.delay = delay
		}
		s.run(downAfter / 2)
	}
	if n := s.master.Ejections(); n != 0 {
		t.Errorf("%d ejections", n)
	}
}

func TestAMastersOwnStallEjectsNobody(t *testing.T) {
	s := newShard(t, 1, near, near)
	s.followers[0].delay = silent
	s.run(2 * tick)
	s.now += 2 * downAfter
	s.run(2 * tick) // it ticks before it has read that replica's acknowledgements
	if n := s.master.Ejections(); n != 0 {
		t.Errorf("%d ejections", n)
	}
}

func TestEachEjectionDoublesTheProbationUntilItIsForgiven(t *testing.T) {
	s := newShard(t, 1, near, near)
	f := s.followers[0]
	expectProbation := func(want time.Duration) {
		t.Helper()
		f.delay = silent
		s.until(func() bool { return !s.inSync(f) })
		f.delay = near
		if took := s.until(func() bool { return s.inSync(f) }); took < want || took > want+5*tick {
			t.Errorf("it rejoined after %v, want %v", took, want)
		}
	}
	for want := firstProbation; want <= longestProbation; want *= 2 {
		expectProbation(want)
	}
	expectProbation(longestProbation)
	s.run(forgiveAfter + tick)
	expectProbation(firstProbation)
}

func TestAReplicaThatRunsOnlyNowAndThenStaysOut(t *testing.T) {
	s := newShard(t, 1, near, near)
	f := s.followers[0]
	for range 100 {
		f.delay = silent
		s.run(1450 * time.Millisecond)
		f.delay = near
		s.run(50 * time.Millisecond)
	}
	if n := s.master.Ejections(); n != 1 || s.inSync(f) {
		t.Errorf("%d ejections; in the set: %v", n, s.inSync(f))
	}
}

func TestASetThatIsShortWaivesTheProbation(t *testing.T) {
	s := newShard(t, 2, near, near)
	f := s.followers[0]
	f.delay = silent
	s.until(func() bool { return !s.inSync(f) })
	f.delay = near
	if took := s.until(func() bool { return s.inSync(f) }); took > 5*tick {
		t.Errorf("it rejoined after %v", took)
	}
}

func TestTheLeaseFollowsTheRoundTripAndNeverExceedsTheTopologys(t *testing.T) {
	s := newShard(t, 1, near, near)
	f := s.followers[0]
	for _, c := range []struct{ delay, lease time.Duration }{{40 * time.Millisecond, DefaultLease}, {near, 50 * time.Millisecond}} {
		f.delay = c.delay
		s.until(func() bool {
			used, waitedOut := s.master.LeaseLength(), s.topology.ShardOf(f.ID).Lease
			if used > waitedOut {
				t.Fatalf("the master uses %v, and a successor waits %v", used, waitedOut)
			}
			return used == c.lease && waitedOut == c.lease
		})
	}
}
