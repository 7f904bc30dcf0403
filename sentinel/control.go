package sentinel

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/health"
)

// The verbs that only sentinels send each other. Those of nodes and proxies are in package cluster.
const (
	verbGreet  = "GREET"  // greeting
	verbRaft   = "RAFT"   // deployment from to: the connection becomes raft's
	verbGossip = "GOSSIP" // deployment from to: the connection becomes memberlist's
	verbCommit = "COMMIT" // deployment proposal wait from: a proposal that is not forwarded again
	verbAdmit  = "ADMIT"  // deployment sentinel
	verbExpel  = "EXPEL"  // deployment id-or-empty
)

var errStarting = errors.New("this sentinel has not joined its group yet")

// control runs REDOUBT verb deployment argument...
func (c *session) control(args []string) {
	verb, err := strings.ToUpper(args[1]), errStarting
	arity := map[string]int{
		verbGreet: 3, verbRaft: 5, verbGossip: 5, verbCommit: 6, verbAdmit: 4, verbExpel: 4,
		cluster.VerbWatch: 5, cluster.VerbPropose: 5, cluster.VerbReport: 4, health.Verb: 3,
	}
	if verb == cluster.VerbWatch { // a sentinel that is starting with its watcher is no cause for complaint
		_ = c.s.awaitAvailable(2*cluster.WatchPeriod, c.s.unreadable)
	}
	switch g := c.s.group.Load(); {
	case len(args) != arity[verb]:
		err = errors.New("unknown verb or wrong number of arguments for REDOUBT")
	case verb == verbGreet:
		err = c.answerGreeting(args[2])
	case verb == health.Verb:
		err = c.reportHealth(health.Scope(args[2]))
	case g == nil:
	case args[2] != g.deployment && (args[2] != "" || verb != cluster.VerbWatch):
		err = fmt.Errorf("this sentinel belongs to another deployment, %s", g.deployment)
	default:
		err = c.controlGroup(g, verb, args[3:])
	}
	if refusal := cluster.Refusal(""); errors.As(err, &refusal) {
		c.w.Error(cluster.RefusedCode + " " + string(refusal))
	} else if err != nil {
		c.w.Error("ERR " + err.Error())
	}
}

func (c *session) controlGroup(g *group, verb string, args []string) error {
	s := c.s
	number := func(n uint64, err error) error {
		if err == nil {
			c.w.Int(int64(n))
		}
		return err
	}
	switch verb {
	case cluster.VerbWatch:
		return c.watch(args[0], args[1])
	case cluster.VerbReport:
		var status cluster.Status
		if err := json.Unmarshal([]byte(args[0]), &status); err != nil || !cluster.ValidID(status.ID) {
			return errors.New("malformed status")
		}
		c.reporter = status.Member
		s.report(status)
	case cluster.VerbPropose, verbCommit:
		p, err := cluster.DecodeProposal([]byte(args[0]))
		if err != nil {
			return err
		}
		switch p.(type) {
		case cluster.Found, cluster.PutSentinel, cluster.RemoveSentinel, cluster.Recover, cluster.Enable:
			return cluster.Refusal("only the raft leader proposes that")
		}
		if err := s.asideError(); err != nil {
			return err
		}
		if verb == verbCommit && s.leader() != s.id {
			return errNoLeader
		}
		return number(s.propose(p, args[1]))
	case verbAdmit:
		var member cluster.Sentinel
		if err := json.Unmarshal([]byte(args[0]), &member); err != nil {
			return err
		}
		return number(s.admit(member))
	case verbExpel:
		n, err := s.expel(cluster.SentinelID(args[0]), false)
		return number(uint64(n), err)
	case verbRaft, verbGossip:
		if args[1] != string(s.id) {
			return fmt.Errorf("this is sentinel %s", s.id)
		}
		if verb == verbRaft && g.streams.suspended() {
			return errSuspended
		}
		if c.handover, c.closing = g.streams, true; verb == verbGossip {
			c.handover = g.packets.streams
		}
	}
	c.w.OK()
	return nil
}

func (c *session) answerGreeting(text string) error {
	var theirs greeting
	if err := json.Unmarshal([]byte(text), &theirs); err != nil || !cluster.ValidID(theirs.ID) {
		return errors.New("malformed greeting")
	}
	s, mine := c.s, c.s.greeting()
	if theirs.Deployment == "" && mine.Deployment != "" {
		mine.GossipKey = s.disk.record().GossipKey
	} else if theirs.Deployment == mine.Deployment && theirs.ID != s.id && theirs.Addr.Valid() {
		s.mu.Lock()
		s.peer(theirs.ID).announced = theirs.Addr
		s.noteState(s.peer(theirs.ID), theirs)
		s.mu.Unlock()
	}
	return c.writeJSON(mine)
}

func (c *session) watch(versionText, healthTag string) error {
	s := c.s
	version, err := strconv.ParseUint(versionText, 10, 64)
	if err != nil {
		return errors.New("malformed version")
	}
	var t, base *cluster.Topology
	var seen cluster.Health
	s.await(cluster.WatchPeriod, func() bool {
		err = s.unreadable()
		if err != nil {
			return s.aside
		}
		t, seen = s.topology, s.health
		for _, old := range s.history {
			if old.Version == version {
				base = old
			}
		}
		return t.Version > version || seen.Tag != healthTag
	})
	if err != nil {
		return err
	}
	u := cluster.Update{Format: cluster.Format}
	if t.Version > version {
		u = cluster.Diff(base, t)
	}
	if seen.Tag != healthTag {
		u.Health = &seen
	}
	return c.writeJSON(u)
}

func (c *session) writeJSON(value any) error {
	data, err := json.Marshal(value)
	if err == nil {
		c.w.Bulk(data)
	}
	return err
}
