package sentinel

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

const (
	// visibleLimit bounds the wait for nodes to install a change, since one may be stuck in a script.
	visibleLimit = 1500 * time.Millisecond
	visiblePoll  = time.Millisecond
	// blindLimit is how long a leader that cannot hear a shard's members keeps the others from trying.
	blindLimit = 3 * time.Second
	// replanDelay spaces the retries of a failover step that did not commit.
	replanDelay = 50 * time.Millisecond
)

// leading is the state of a raft leader.
type leading struct {
	busy       map[cluster.ShardID]bool // a step of its failover is on its way through raft
	blindSince failover.Time
}

func (s *Sentinel) followLeadership(g *group) {
	for {
		select {
		case <-s.ctx.Done():
			return
		case leads := <-g.raft.LeaderCh():
			s.mu.Lock()
			s.planner = nil
			s.mu.Unlock()
			for leads && g.raft.State() == raft.Leader && s.ctx.Err() == nil {
				if s.wait(g.raft.Barrier(raftIOTimeout)) != nil {
					s.sleep(replanDelay) // it fails at once while this sentinel stands aside
					continue
				}
				g.raft.Barrier(raftIOTimeout) // as in commit
				s.log.Noticef("Leading the sentinels")
				s.mu.Lock()
				s.planner, s.leading = failover.NewPlanner(s.detector), leading{busy: map[cluster.ShardID]bool{}}
				s.mu.Unlock()
				break
			}
		}
	}
}

// plan starts the next step of each shard's failover. The caller holds s.mu.
func (s *Sentinel) plan(t *cluster.Topology, now failover.Time) {
	blind, busy := false, s.busy
	for id, shard := range t.Shards {
		p := s.planner.Plan(t, shard, now)
		blind = blind || p == nil && s.detector.Blind(t, shard)
		if p != nil && !busy[id] {
			busy[id] = true
			s.tasks.Go(func() {
				if _, err := s.commit(p); err != nil {
					s.log.Verbosef("%T of %s: %v", p, shard.Name, err)
					s.sleep(replanDelay)
				}
				s.mu.Lock()
				defer s.mu.Unlock()
				delete(busy, id)
				s.nudge()
			})
		}
		if shard.Mesh == "" {
			s.steerStock(t, shard, now)
		}
	}
	if !blind || s.blindSince == 0 {
		s.blindSince = now
	} else if now-s.blindSince > blindLimit {
		s.blindSince = now
		s.log.Warningf("Giving up the lead: other sentinels can hear nodes that this one cannot")
		s.tasks.Go(func() { _ = s.wait(s.group.Load().raft.LeadershipTransfer()) }) // if it fails, it is tried again
	}
}

// commit puts a proposal through raft, on the leader, and returns the version that holds its result.
func (s *Sentinel) commit(p cluster.Proposal) (uint64, error) {
	s.mu.Lock()
	t, leads, err := s.topology, s.planner != nil, s.vet(p)
	if change, ok := p.(cluster.SetInSync); ok && leads {
		p = s.review(change)
	}
	s.mu.Unlock()
	if !leads {
		return 0, errNoLeader
	}
	if err != nil {
		return 0, err
	}
	g := s.group.Load()
	if next, refusal := t.Apply(p); next == t {
		// No entry is needed, so long as t is not the past of a deposed leader.
		if err := s.wait(g.raft.VerifyLeader()); err != nil {
			return 0, err
		}
		return t.Version, refusal
	}
	data, err := cluster.EncodeProposal(p)
	if err != nil {
		return 0, err
	}
	future := g.raft.Apply(data, raftIOTimeout)
	if err := s.wait(future); err != nil {
		return 0, err
	}
	// Followers learn of a commit with the next entry. A timer short enough to tell them would keep idle sentinels busy.
	g.raft.Barrier(raftIOTimeout)
	result := future.Response().(outcome)
	return result.version, result.err
}

// review lets the planner fence a master in place of its change to the in-sync set. The caller holds s.mu.
func (s *Sentinel) review(change cluster.SetInSync) cluster.Proposal {
	p := s.planner.Review(s.topology, change, s.now())
	if _, fenced := p.(cluster.Fence); fenced {
		s.log.Warningf("The master of %s cannot reach replicas that are well, so it gives way to them", s.topology.Shards[change.Shard].Name)
	}
	return p
}

// vet holds the refusals that come before raft: those that rest on what this sentinel sees, and those that a sentinel of an
// earlier release would not make when it applies the entry. The caller holds s.mu.
func (s *Sentinel) vet(p cluster.Proposal) error {
	if r, ok := p.(cluster.Register); ok {
		return s.vetRegistration(r)
	}
	return s.topology.Vet(p)
}

// vetRegistration refuses a run that would take the place of one that is still reporting.
func (s *Sentinel) vetRegistration(r cluster.Register) error {
	known := s.topology.Nodes[r.ID]
	if known == nil {
		if holder := s.topology.NodeAt(r.Addr); holder != nil && holder.Addr == r.Addr && s.reporting(holder) {
			return cluster.Refusal(fmt.Sprintf("node %s is running and announces %s too", holder.ID, r.Addr))
		}
		return nil
	}
	switch {
	case known.Incarnation >= r.Incarnation || s.detector.Sight(r.ID).StatusAt == 0 || !s.reporting(known):
		return nil
	case s.detector.RunsBeside(cluster.Member{ID: r.ID, Incarnation: r.Incarnation}):
		return cluster.ErrRunsTwice
	}
	return fmt.Errorf("the last run of this node, at %s, is not yet known to have ended", known.Addr)
}

// reporting reports whether a registered node is connected, and has been heard from lately. The caller holds s.mu.
func (s *Sentinel) reporting(n *cluster.Node) bool {
	return s.heardLately(n) && !s.detector.Sight(n.ID).HungUp
}

func (s *Sentinel) heardLately(n *cluster.Node) bool {
	sight, period := s.detector.Sight(n.ID), time.Second
	if shard := s.topology.Shards[n.Shard]; shard != nil {
		period = cluster.ReportPeriod(shard.DownAfter)
	}
	return !n.Stock && !sight.Down && !sight.Gone && s.now()-sight.HeardAt < 2*period+time.Second
}

// commitVisibly is commit, and then a wait for every node that is reporting to install the result.
func (s *Sentinel) commitVisibly(p cluster.Proposal) (uint64, error) {
	version, err := s.commit(p)
	for deadline := s.now() + visibleLimit; err == nil && s.now() < deadline && !s.visible(version) && s.sleep(visiblePoll); {
	}
	return version, err
}

func (s *Sentinel) visible(version uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, n := range s.topology.Nodes {
		if s.detector.Sight(id).Version < version && s.reporting(n) {
			return false
		}
	}
	return true
}

// propose gets a proposal to the leader, wherever that is. wait is cluster.WaitVisible or cluster.WaitCommitted.
func (s *Sentinel) propose(p cluster.Proposal, wait string) (uint64, error) {
	switch leader := s.leader(); {
	case leader == "":
		return 0, errNoLeader
	case leader != s.id:
		data, err := cluster.EncodeProposal(p)
		if err != nil {
			return 0, err
		}
		limit := raftIOTimeout / 2
		if wait == cluster.WaitVisible {
			limit += visibleLimit
		}
		reply, _, err := s.callPeer(s.addressOf(leader), limit, verbCommit, s.group.Load().deployment, string(data), wait, string(s.id))
		return uint64(reply.Int), err
	case wait == cluster.WaitVisible:
		return s.commitVisibly(p)
	}
	return s.commit(p)
}

// proposeAndSee returns once this sentinel's own topology holds the result. It rides out an election.
func (s *Sentinel) proposeAndSee(p cluster.Proposal) error {
	for deadline := s.now() + raftIOTimeout; ; {
		version, err := s.propose(p, cluster.WaitCommitted)
		if err == nil {
			s.await(raftIOTimeout, func() bool { return s.topology.Version >= version })
		}
		if refusal := cluster.Refusal(""); err == nil || errors.As(err, &refusal) || s.now() > deadline || !s.sleep(replanDelay) {
			return err
		}
	}
}

// admit makes a sentinel a member, or records its address. A newcomer takes the place of the members that do not answer,
// so that the departed never count toward the majority. One that was only away joins again when it returns.
func (s *Sentinel) admit(member cluster.Sentinel) (uint64, error) {
	s.membership.Lock()
	defer s.membership.Unlock()
	g := s.group.Load()
	if _, err := s.current().Apply(cluster.PutSentinel{Sentinel: member}); err != nil {
		return 0, err
	}
	if _, err := s.commit(cluster.Found{Deployment: g.deployment}); err != nil {
		return 0, err
	}
	if !slices.Contains(g.members(), member.ID) {
		a := s.greet(member.Addr.String())
		if a.err != nil || a.ID != member.ID {
			return 0, fmt.Errorf("the leader cannot reach sentinel %s at %s; set sentinel announce-ip", member.ID, member.Addr)
		}
		s.noteAnswer(a)
		if _, err := s.expelSilent(g.members()); err != nil {
			return 0, err
		}
		if err := s.wait(g.raft.AddVoter(raft.ServerID(member.ID), raft.ServerAddress(member.ID), 0, raftIOTimeout)); err != nil {
			return 0, err
		}
	}
	return s.commit(cluster.PutSentinel{Sentinel: member})
}

// expelSilent removes those of ids that do not answer now, and counts them. The caller holds s.membership.
func (s *Sentinel) expelSilent(ids []cluster.SentinelID) (n int, err error) {
	g := s.group.Load()
	for _, id := range ids {
		if id == s.id || !slices.Contains(g.members(), id) {
			continue
		}
		if a := s.greet(s.addressOf(id)); a.err == nil && a.ID == id {
			continue
		}
		if err := s.wait(g.raft.RemoveServer(raft.ServerID(id), 0, raftIOTimeout)); err != nil {
			return n, err
		}
		s.log.Noticef("Removed sentinel %s, which does not answer", id)
		if _, err := s.commit(cluster.RemoveSentinel{ID: id}); err != nil {
			return n, err
		}
		n++
	}
	return n, nil
}

// expel has the leader run expelSilent on one member, or on all if id is empty.
func (s *Sentinel) expel(id cluster.SentinelID, forward bool) (int, error) {
	g, leader := s.group.Load(), s.leader()
	if leader != s.id {
		if leader == "" || !forward {
			return 0, errNoLeader
		}
		reply, _, err := s.callPeer(s.addressOf(leader), 4*raftIOTimeout, verbExpel, g.deployment, string(id))
		return int(reply.Int), err
	}
	s.membership.Lock()
	defer s.membership.Unlock()
	if id == "" {
		return s.expelSilent(g.members())
	}
	return s.expelSilent([]cluster.SentinelID{id})
}
