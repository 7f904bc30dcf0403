package health

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/redoubt-kv/redoubt/cluster"
)

// Level is how bad a problem is.
type Level string

// The levels.
const (
	OK       Level = "ok"
	Degraded Level = "degraded" // all writes are taken, but a part is unwell or a failover would not work
	Failing  Level = "failing"  // some slot or group takes no writes
)

// Rank orders the levels, from 0 for OK.
func (l Level) Rank() int {
	switch l {
	case OK:
		return 0
	case Degraded:
		return 1
	}
	return 2
}

// The causes, besides those that a node or a sentinel reports as its Sickness.
const (
	NoMajority   cluster.Cause = "no-majority"
	UnownedSlots cluster.Cause = "unowned-slots"
	MixedModes   cluster.Cause = "mixed-modes"

	NoMaster       cluster.Cause = "no-master"
	TooFewReplicas cluster.Cause = "too-few-replicas"
	ClusterDown    cluster.Cause = "cluster-down"
	NoSuccessor    cluster.Cause = "no-successor"
	QuorumUnmet    cluster.Cause = "quorum-unmet"
	SlotsMarked    cluster.Cause = "slots-marked"

	Down        cluster.Cause = "down"
	Starting    cluster.Cause = "starting"
	OutOfMemory cluster.Cause = "out-of-memory"
	OutOfSync   cluster.Cause = "out-of-sync"
	ClockSkew   cluster.Cause = "clock-skew"
	UDPBlocked  cluster.Cause = "udp-blocked"
)

// Part is the kind of thing that has a problem.
type Part string

// The parts.
const (
	ClusterPart   Part = "cluster"
	SentinelsPart Part = "sentinels"
	SentinelPart  Part = "sentinel"
	ShardPart     Part = "shard"
	MasterPart    Part = "master"
	ReplicaPart   Part = "replica"
)

// Problem is one thing that is wrong. Its JSON form is an interface.
type Problem struct {
	Level Level         `json:"level"`
	Shard string        `json:"shard,omitempty"`
	Part  Part          `json:"part"`
	Addr  string        `json:"addr,omitempty"` // of a node or a sentinel
	Cause cluster.Cause `json:"cause"`
	Text  string        `json:"text"` // one line, which names the part
}

// Brief is the problem without its Text, which can hold paths and users' words.
func (p Problem) Brief() string {
	where := strings.TrimSpace(string(p.Part) + " " + p.Addr)
	switch {
	case p.Part == ShardPart:
		where += " " + p.Shard
	case p.Shard != "":
		where += " of " + p.Shard
	}
	return oneLine(fmt.Sprintf("%s: %s: %s", p.Level, where, p.Cause))
}

func oneLine(text string) string {
	if !strings.ContainsFunc(text, unicode.IsControl) {
		return text
	}
	quoted := strconv.Quote(text)
	return quoted[1 : len(quoted)-1]
}

// Diagnosis lists a deployment's problems, the worst first. No two have the same Brief.
type Diagnosis []Problem

// Level is that of the worst problem.
func (d Diagnosis) Level() Level {
	level := OK
	for _, p := range d {
		if p.Level.Rank() > level.Rank() {
			level = p.Level
		}
	}
	return level
}

// Of returns the problems of one shard.
func (d Diagnosis) Of(shard string) (own Diagnosis) {
	for _, p := range d {
		if p.Shard == shard || p.Cause == NoMajority {
			own = append(own, p)
		}
	}
	return own
}

// Briefs returns each problem's Brief.
func (d Diagnosis) Briefs() (lines []string) {
	for _, p := range d {
		lines = append(lines, p.Brief())
	}
	return lines
}
