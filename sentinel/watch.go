package sentinel

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/beat"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

const (
	// A sentinel looks at its shards more often while one of them is in trouble.
	calmTick    = 100 * time.Millisecond
	troubleTick = 25 * time.Millisecond
	// knockTimeout bounds the dial to a node whose reports have ended, and knockLinger the wait for a port forwarder that
	// accepted the connection to find nobody behind it.
	knockTimeout = 300 * time.Millisecond
	knockLinger  = 2 * time.Second
	// knockPeriod spaces the knocks at a node that is not reporting, and is not known to be down.
	knockPeriod = 250 * time.Millisecond
)

// watching is what the last tick concluded, kept to notice changes.
type watching struct {
	opinion   []cluster.Member
	opinionAt failover.Time
	health    cluster.Health
	odown     map[cluster.ShardID]cluster.NodeID
	stuck     map[cluster.ShardID]*impasse
	knockedAt failover.Time
	knocking  map[cluster.NodeID]bool
}

// impasse is a shard that is without a working master, and what has been said about it.
type impasse struct {
	epoch cluster.Epoch // a fence begins the wait anew
	since failover.Time
	told  string
}

func (s *Sentinel) keepTicking() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-timer.C:
		case <-s.wake:
		}
		before := s.opinion // only this goroutine changes it
		t, opinion, due := s.tick()
		if due {
			s.sendOpinion(t, opinion, !slices.Equal(opinion, before))
		}
		timer.Reset(beat.Until(tickPeriod(t, opinion)))
	}
}

func tickPeriod(t *cluster.Topology, down []cluster.Member) time.Duration {
	for _, shard := range t.Shards {
		if shard.Phase != cluster.Serving || len(down) > 0 {
			return troubleTick
		}
	}
	return calmTick
}

func (s *Sentinel) tick() (t *cluster.Topology, opinion []cluster.Member, due bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t, now := s.topology, s.now()
	s.judgeSelf(now)
	if !s.ready {
		return t, nil, false
	}
	s.matchProbes(t)
	opinion = s.detector.Tick(t, now)
	if due = !slices.Equal(opinion, s.opinion); due {
		s.updateHealth(t, opinion)
	}
	if due = due || now-s.opinionAt >= failover.OpinionPeriod; due {
		s.opinion, s.opinionAt = opinion, now
	}
	s.announceTrouble(t, now)
	s.knockAtAbsentees(t, now)
	if s.planner != nil && !s.aside {
		s.plan(t, now)
		s.probeAheadOfFailover(t, now)
	}
	return t, opinion, due
}

func (s *Sentinel) updateHealth(t *cluster.Topology, opinion []cluster.Member) {
	var health cluster.Health
	digest := fnv.New64a()
	for _, m := range opinion {
		health.Down = append(health.Down, m.ID)
		_, _ = digest.Write([]byte(m.ID)) // a hash takes everything
		health.Tag = fmt.Sprintf("%x", digest.Sum64())
		if _, was := slices.BinarySearch(s.health.Down, m.ID); !was {
			s.announceNode(warning, "+sdown", t, m.ID, "")
		}
	}
	for _, id := range s.health.Down {
		if _, is := slices.BinarySearch(health.Down, id); !is {
			s.announceNode(warning, "-sdown", t, id, "")
		}
	}
	s.health = health
	s.broadcast()
}

// report takes a node's status.
func (s *Sentinel) report(status cluster.Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.detector.Sight(status.ID).Sickness
	s.detector.Report(status, s.now())
	s.announceSickness(status.ID, before)
	s.noteClock(status)
	s.noteVersion(status.Version)
	if shard := s.topology.ShardOf(status.ID); shard != nil && !shard.HasMaster() {
		s.nudge()
	}
}

// hungUp is called when a node's reporting connection has closed.
func (s *Sentinel) hungUp(m cluster.Member) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.detector.HungUp(m)
	if n := s.topology.Nodes[m.ID]; n != nil && n.Member() == m {
		s.knock(n, s.heardLately(n))
	}
}

// knockAtAbsentees covers the nodes that ended before they had reported to this sentinel. The caller holds s.mu.
func (s *Sentinel) knockAtAbsentees(t *cluster.Topology, now failover.Time) {
	if now-s.knockedAt < knockPeriod {
		return
	}
	s.knockedAt = now
	for id, n := range t.Nodes {
		sight := s.detector.Sight(id)
		if !n.Stock && !sight.Down && !sight.Gone && (sight.HungUp || sight.Member != n.Member()) && now-sight.HeardAt > knockPeriod {
			s.knock(n, false)
		}
	}
}

// knock finds out whether a node that is not reporting is gone. A closed port means that it is. No answer means that only
// if it has just hung up, as when its container is removed; otherwise silence waits for down-after. The caller holds s.mu.
func (s *Sentinel) knock(n *cluster.Node, justHungUp bool) {
	if s.knocking[n.ID] && !justHungUp {
		return
	}
	s.knocking[n.ID] = true
	heardAt := s.detector.Sight(n.ID).HeardAt
	s.tasks.Go(func() {
		err := s.tryPort(n.Addr)
		closed := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ECONNRESET)
		var unresolved *net.DNSError
		closed = closed || errors.As(err, &unresolved) && unresolved.IsNotFound
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.knocking, n.ID)
		if (closed || err != nil && justHungUp) && s.detector.Sight(n.ID).HeardAt == heardAt {
			s.detector.Gone(n.Member())
			s.nudge()
		}
	})
}

// tryPort returns nil if something accepts a connection and keeps it. It sends nothing, so it needs no password or TLS.
func (s *Sentinel) tryPort(addr cluster.Addr) error {
	conn, err := (&net.Dialer{Timeout: knockTimeout}).DialContext(s.ctx, "tcp", addr.String())
	if err != nil {
		return err
	}
	defer context.AfterFunc(s.ctx, func() { _ = conn.Close() })()
	defer func() { _ = conn.Close() }()
	_ = conn.SetReadDeadline(time.Now().Add(knockLinger)) // a dead socket fails the read too
	if _, err = conn.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return err
}
