// Package health is the one diagnosis of a deployment, which `cluster status`, the sentinels' metrics, the live map
// and /readyz all show. Diagnose does no I/O and reads no clock; Ask fetches a sentinel's report.
package health

import (
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// Evidence is what one observer knows at one moment. Its JSON form is part of the control protocol.
type Evidence struct {
	Topology  *cluster.Topology
	Nodes     map[cluster.NodeID]Node
	Sentinels []Sentinel         // the members, and the observer even if it is none yet
	Leader    cluster.SentinelID `json:",omitempty"`
	// Awaited has the nodes without which a shard that has lost its master cannot go on.
	Awaited map[cluster.ShardID][]cluster.NodeID `json:",omitempty"`
}

// Node is what is known of a node besides its place in the topology.
type Node struct {
	Down        bool             `json:",omitempty"`
	Failure     string           `json:",omitempty"` // the error that showed it to be down, if there was one
	Loading     bool             `json:",omitempty"`
	Linked      bool             `json:",omitempty"` // it is a replica whose link to its master is up
	Fit         bool             `json:",omitempty"` // it is a replica that could take over now
	Sickness    cluster.Sickness `json:",omitzero"`
	OutOfMemory bool             `json:",omitempty"`
	ClusterDown bool             `json:",omitempty"`
	// ClockAhead is how far its clock is ahead of the observer's. It is nil until that has been measured.
	ClockAhead *time.Duration `json:",omitempty"`
}

// Sentinel is what is known of a sentinel.
type Sentinel struct {
	cluster.Sentinel
	Down bool `json:",omitempty"`
	SentinelState
}

// SentinelState is what a sentinel says of itself. The zero value, which is all that earlier releases say, is a well one.
type SentinelState struct {
	Starting bool             `json:",omitempty"`
	Sickness cluster.Sickness `json:",omitzero"`
	Aside    bool             `json:",omitempty"` // because of Sickness, it neither leads nor answers look-ups
	NoUDP    []cluster.Addr   `json:",omitempty"` // the peers that reach it only by TCP
}

// Behind is the sickness of a sentinel whose topology is older than one that others have.
const Behind cluster.Cause = "behind"

// InRaft reports whether a sentinel counts toward the majority.
func (s Sentinel) InRaft() bool { return !s.Down && !s.Starting && !s.Aside }

// SentinelState says in a word what a sentinel is doing.
func (e *Evidence) SentinelState(s Sentinel) string {
	switch {
	case s.Down:
		return string(Down)
	case !s.Sickness.IsZero():
		return string(s.Sickness.Cause)
	case s.Starting:
		return string(Starting)
	case s.ID == e.Leader:
		return "leader"
	}
	return "follower"
}

// NodeState says in a word or two what a member of a shard is doing, and how bad that is.
func (e *Evidence) NodeState(shard *cluster.Shard, id cluster.NodeID) (string, Level) {
	n, record := e.Nodes[id], e.Topology.Nodes[id]
	switch {
	case n.Down:
		return "down", Failing
	case !n.Sickness.IsZero():
		return string(n.Sickness.Cause), Failing
	case n.Loading:
		return "loading", Degraded
	case !shard.HasMaster():
		return "fenced", Degraded
	case id == shard.Master:
		return "serving", OK
	case shard.Mode == cluster.Sync && shard.IsInSync(record.Member()):
		return "in sync", OK
	case n.Linked && (shard.Mode != cluster.Sync || record.Stock):
		return "following", OK
	}
	return "catching up", Degraded
}
