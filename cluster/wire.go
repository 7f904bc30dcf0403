package cluster

import (
	"encoding/json"
	"fmt"
	"maps"
	"time"
)

// The control protocol is RESP on a sentinel's port: the command REDOUBT, a verb, and JSON arguments.
const (
	ControlCommand = "REDOUBT"
	VerbWatch      = "WATCH"   // deployment version health-tag: waits up to WatchPeriod for news, and returns an Update
	VerbPropose    = "PROPOSE" // deployment proposal visible|committed: returns the version that holds the result
	VerbReport     = "REPORT"  // deployment status

	WaitVisible   = "visible"
	WaitCommitted = "committed"

	// RefusedCode begins the error reply that carries a Refusal.
	RefusedCode = "REFUSED"
	// WatchPeriod is the longest that a sentinel leaves a watch unanswered.
	WatchPeriod = time.Second
)

// Status is what a node tells every sentinel, several times in each down-after and at once when its epoch changes.
type Status struct {
	Member
	Version  uint64 // of the topology that it has installed
	Epoch    Epoch  // its shard's in that topology; it acknowledges nothing and serves nothing of an earlier one
	Position Position
	// WholeSince is the earliest run all of whose acknowledged writes it provably still holds.
	WholeSince Incarnation
	Priority   int           // replica-priority
	RunID      string        `json:",omitempty"`
	Loading    bool          `json:",omitempty"` // its Position is not known yet
	Unlisted   bool          `json:",omitempty"` // replica-announced no
	Stopping   bool          `json:",omitempty"`
	Linked     bool          `json:",omitempty"` // it is a replica whose link is up
	LinkDown   time.Duration `json:",omitempty"` // how long that link has been down
	Followers  []Addr        `json:",omitempty"` // the replicas attached to it that have not registered

	Sickness    Sickness `json:",omitzero"`
	Busy        bool     `json:",omitempty"` // one command is holding up its executor, so the rest is not fresh
	OutOfMemory bool     `json:",omitempty"` // it refuses writes for maxmemory
	ClusterDown bool     `json:",omitempty"` // it answers CLUSTERDOWN
	Volatile    bool     `json:",omitempty"` // it keeps no files, so its data ends with its process
	// Committed is, on a master in sync mode, the end of a recent write that has committed.
	Committed Position `json:",omitzero"`
	// LastMaster is the master that it last followed, or itself if it last led. A group that is monitored anew forms by it.
	LastMaster NodeID `json:",omitempty"`
	// WallClock is its time of day when it sent this, in Unix milliseconds. Earlier releases leave it 0.
	WallClock int64 `json:",omitempty"`
}

// Health is what one sentinel sees of the nodes. Unlike the topology it is an opinion, and has no order.
type Health struct {
	Tag  string   // changes when Down does
	Down []NodeID `json:",omitempty"` // sorted
}

// Update is the answer to a watch.
type Update struct {
	Format int
	// Base is the version that Changes builds on, whose other nodes and shards stay. It is 0 for a whole topology.
	Base       uint64    `json:",omitempty"`
	Changes    *Topology `json:",omitempty"` // nil if there is nothing newer
	GoneNodes  []NodeID  `json:",omitempty"`
	GoneShards []ShardID `json:",omitempty"`
	Health     *Health   `json:",omitempty"` // nil if the watcher's tag is current
}

// Diff returns the update that turns base, which may be nil, into t. It leaves out what stays on the sentinels.
func Diff(base, t *Topology) Update {
	changes := *t
	changes.Logins, changes.Declared = nil, nil
	u := Update{Format: Format, Changes: &changes}
	if base != nil {
		u.Base = base.Version
		changes.Nodes, u.GoneNodes = diffMap(base.Nodes, t.Nodes)
		changes.Shards, u.GoneShards = diffMap(base.Shards, t.Shards)
	}
	return u
}

func diffMap[K comparable, V any](base, next map[K]*V) (changed map[K]*V, gone []K) {
	changed = map[K]*V{}
	for k, v := range next {
		if base[k] != v {
			changed[k] = v
		}
	}
	for k := range base {
		if next[k] == nil {
			gone = append(gone, k)
		}
	}
	return changed, gone
}

func patchMap[K comparable, V any](base, changed map[K]*V, gone []K) map[K]*V {
	next := cloneMap(base)
	maps.Copy(next, changed)
	for _, k := range gone {
		delete(next, k)
	}
	return next
}

func decodeUpdate(data string) (Update, error) {
	var u Update
	if err := json.Unmarshal([]byte(data), &u); err != nil {
		return u, fmt.Errorf("malformed topology: %w", err)
	}
	if u.Format != Format {
		return u, fmt.Errorf("topology in format %d; this version reads format %d", u.Format, Format)
	}
	return u, nil
}

// patch returns the topology that u describes, given the one that the watcher named.
func (u Update) patch(base *Topology) (*Topology, error) {
	t := *u.Changes
	if u.Base != 0 {
		if u.Base != base.Version {
			return nil, fmt.Errorf("got changes to version %d, having asked about %d", u.Base, base.Version)
		}
		t.Nodes, t.Shards = patchMap(base.Nodes, t.Nodes, u.GoneNodes), patchMap(base.Shards, t.Shards, u.GoneShards)
	}
	return &t, t.Check()
}

// Check verifies the references that readers of a topology follow without looking.
func (t *Topology) Check() error {
	for id, n := range t.Nodes {
		if n == nil || n.ID != id || n.Shard != "" && t.Shards[n.Shard] == nil {
			return fmt.Errorf("topology %d: node %q is inconsistent", t.Version, id)
		}
	}
	for id, s := range t.Shards {
		if s == nil || s.ID != id {
			return fmt.Errorf("topology %d: shard %q is inconsistent", t.Version, id)
		}
		if _, err := s.Slots.checked(); err != nil {
			return fmt.Errorf("topology %d: %s: %w", t.Version, s.Name, err)
		}
		named := append(append([]NodeID{s.Master}, s.Members...), s.Candidates...)
		for _, m := range s.InSync {
			named = append(named, m.ID)
		}
		for _, member := range named {
			if t.ShardOf(member) != s {
				return fmt.Errorf("topology %d: %s names %q, which is not its member", t.Version, s.Name, member)
			}
		}
	}
	return nil
}

// ReportPeriod returns how often a node reports, or a stock server is probed.
func ReportPeriod(downAfter time.Duration) time.Duration {
	return min(max(downAfter/5, 10*time.Millisecond), time.Second)
}

// ProxyName is the client name of a proxy's connections to masters.
const ProxyName = "redoubt-proxy"
