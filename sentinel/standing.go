package sentinel

import (
	"errors"
	"fmt"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/health"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

const (
	// An idle sentinel writes to its log now and then, so that a bad disk is known before a failover needs it.
	wellProbePeriod = 2 * time.Second
	sickProbePeriod = 200 * time.Millisecond
	// behindLimit is how long a sentinel may lack a version that others have. It normally takes milliseconds.
	behindLimit = time.Second
	// newsLife is how long one claim of a newer version is believed without being repeated.
	newsLife = 3 * time.Second
	// eagerGreetings is enough rounds for a peer to finish a fast write.
	eagerGreetings = 4
)

// standing is a sentinel's judgement of itself. One that stands aside does not lead, and answers no look-up, watch or
// proposal. It still hears the nodes and votes on who is down, which needs no disk.
type standing struct {
	sickness cluster.Sickness
	aside    bool
	// lastResort is set while it stands aside for its disk, and the others have no majority either. The topology cannot change
	// then, so it answers look-ups and watches, without which no new client would find a master.
	lastResort bool
	sickSince  failover.Time // when its disk was found to be sick; 0 while it is well
	news       news
	probedAt   failover.Time // when a silent master last caused a probe of the disk
}

// news is the oldest version that others are known to have and this sentinel lacks.
type news struct {
	version     uint64
	first, last failover.Time // when it, or a later one, was heard of
}

// noteVersion takes the version of a node's or a peer's topology. The caller holds s.mu.
func (s *Sentinel) noteVersion(version uint64) {
	now := s.now()
	switch {
	case version <= s.topology.Version:
	case s.news.version <= s.topology.Version || now-s.news.last > newsLife:
		s.news = news{version, now, now}
	case version >= s.news.version:
		s.news.last = now
	}
}

// isBehind gives no grace to a sentinel that stands aside already, so that it catches up before it answers again.
func (s *Sentinel) isBehind(now failover.Time) bool {
	lacks := s.news.version > s.topology.Version && now-s.news.last < newsLife
	return s.ready && s.planner == nil && lacks && (s.aside || now-s.news.first > behindLimit)
}

// judgeSelf decides whether to stand aside. The caller holds s.mu.
func (s *Sentinel) judgeSelf(now failover.Time) {
	sickness := s.disk.store.Sickness()
	if sickness.IsZero() {
		s.sickSince = 0
	} else if s.sickSince == 0 {
		s.sickSince = now
		s.tasks.Go(s.greetEagerly)
	}
	leavesRaft := !sickness.IsZero()
	if sickness.Cause == cluster.DiskSlow {
		// A slow leader is better than none. When all share one busy disk, the others could not finish an election.
		leavesRaft = s.othersHaveMajority(func(p *peer) bool { return p.fastAt >= s.sickSince })
	}
	behind := s.isBehind(now)
	aside := leavesRaft || behind
	s.lastResort = leavesRaft && !behind && !s.othersHaveMajority(func(*peer) bool { return true })
	if behind && !leavesRaft {
		sickness = cluster.Sickness{Cause: health.Behind, Detail: fmt.Sprintf("its topology is at version %d, and others have %d", s.topology.Version, s.news.version)}
	}
	if g := s.group.Load(); g != nil {
		// A leader that is stuck in a write still sends heartbeats, so only its silence lets the others elect another.
		g.streams.suspend(leavesRaft)
	}
	changed := aside != s.aside || sickness.Cause != s.sickness.Cause
	s.sickness = sickness
	s.aside = aside
	switch {
	case !changed:
		return
	case aside:
		s.log.Warningf("Standing aside, with %s. Until that ends this sentinel will not lead, and leaves look-ups to the others if they have a majority", sickness)
		s.closeSubscribers()
	case !sickness.IsZero():
		s.log.Warningf("Sick, with %s. No majority of the others is known to be better off, so it carries on", sickness)
	default:
		s.log.Warningf("This sentinel is well again")
	}
	s.broadcast()
}

// greetEagerly tells the peers of a new sickness, and collects the outcome of the probes that it causes there.
func (s *Sentinel) greetEagerly() {
	for range eagerGreetings {
		s.greetAll()
		s.nudge()
		if !s.sleep(eagerRound) {
			return
		}
	}
}

// othersHaveMajority counts the peers that are well and also meet a condition. The caller holds s.mu.
func (s *Sentinel) othersHaveMajority(also func(*peer) bool) bool {
	members := s.members()
	well := 0
	for _, m := range members {
		if m.ID != s.id && m.InRaft() && m.Sickness.IsZero() && also(s.peers[m.ID]) {
			well++
		}
	}
	return well > len(members)/2
}

// unavailable returns why this sentinel's topology is not to be relied on, or nil. The caller holds s.mu.
func (s *Sentinel) unavailable() error {
	switch {
	case s.aside:
		return errors.New("this sentinel stands aside: " + string(s.sickness.Cause))
	case !s.ready:
		return errStarting
	}
	return nil
}

// unreadable is unavailable for look-ups and watches. The caller holds s.mu.
func (s *Sentinel) unreadable() error {
	if s.ready && s.lastResort {
		return nil
	}
	return s.unavailable()
}

// awaitAvailable returns what check does, after a wait of at most limit for a sentinel that is starting.
func (s *Sentinel) awaitAvailable(limit time.Duration, check func() error) (err error) {
	s.await(limit, func() bool {
		err = check()
		return err == nil || s.aside
	})
	return err
}

// asideError is unavailable for the requests that a sentinel takes while it starts.
func (s *Sentinel) asideError() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.aside {
		return nil
	}
	return s.unavailable()
}

// probeAheadOfFailover has the leader try its disk while a master's down-after is still running, so that a bad one costs
// the failover less. The caller holds s.mu.
func (s *Sentinel) probeAheadOfFailover(t *cluster.Topology, now failover.Time) {
	for _, shard := range t.Shards {
		master := s.detector.Sight(shard.Master)
		if !master.Down && now-master.HeardAt > 2*cluster.ReportPeriod(shard.DownAfter) && master.HeardAt > s.probedAt {
			s.probedAt = now
			signal(s.probeNow)
		}
	}
}

func (s *Sentinel) keepProbingDisk() {
	timer := time.NewTimer(wellProbePeriod)
	defer timer.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-timer.C:
		case <-s.probeNow:
		}
		s.disk.probe()
		if s.disk.store.Sickness().IsZero() {
			timer.Reset(wellProbePeriod)
		} else {
			timer.Reset(sickProbePeriod)
		}
	}
}
