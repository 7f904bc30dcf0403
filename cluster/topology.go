// Package cluster holds what nodes, sentinels and proxies agree on: slots, the topology, the proposals that change it,
// and the client that talks to the sentinels.
//
// A Topology, and everything reachable from it, is immutable once published, so it is shared without a lock. Apply
// returns a new one that shares the nodes and shards it did not change. Only Client does I/O.
package cluster

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"
)

// Format is the version of the stored and transmitted forms of topologies and proposals.
const Format = 1

type (
	// NodeID names a node for as long as it keeps its directory: 40 hexadecimal digits.
	NodeID string
	// ShardID names a shard: 40 hexadecimal digits.
	ShardID string
	// MeshID names a set of shards that have met, which clients see as one Redis Cluster.
	MeshID string
	// SentinelID names a sentinel for as long as it keeps its directory: 40 hexadecimal digits.
	SentinelID string
	// Epoch numbers the reigns of masters. One counter serves a whole deployment, so no two shards share an epoch.
	Epoch uint64
	// Incarnation tells a node's runs apart. It grows at each start, and is never 0 for a running node.
	Incarnation uint64
)

const idLength = 40

// NewID returns a random identifier.
func NewID[ID ~string]() ID {
	var b [idLength / 2]byte
	_, _ = rand.Read(b[:]) // documented never to fail
	return ID(hex.EncodeToString(b[:]))
}

// ValidID reports whether id has the form that NewID gives.
func ValidID[ID ~string](id ID) bool {
	_, err := hex.DecodeString(string(id))
	return err == nil && len(id) == idLength
}

// Addr is a host, by name or IP address, and a port.
type Addr struct {
	Host string
	Port int
}

// ParseAddr reads host:port.
func ParseAddr(s string) (Addr, error) {
	host, port, err := net.SplitHostPort(s)
	n, _ := strconv.Atoi(port)
	a := Addr{host, n}
	if err != nil || !a.Valid() {
		return Addr{}, refuse("%q is not an address of the form host:port", s)
	}
	return a, nil
}

// String returns a form that can be dialled.
func (a Addr) String() string { return net.JoinHostPort(a.Host, strconv.Itoa(a.Port)) }

// IsZero reports whether the address is absent.
func (a Addr) IsZero() bool { return a == Addr{} }

// Valid reports whether the port is in range and the host can stand in a line of CLUSTER NODES.
func (a Addr) Valid() bool { return a.Port > 0 && a.Port < 1<<16 && ValidName(a.Host) }

// ValidName reports whether s is one printable word, fit to be a field of an event or a reply line.
func ValidName(s string) bool {
	const maxName = 255
	for _, c := range []byte(s) {
		if c <= ' ' || c > '~' || c == ',' || c == '"' || c == '\'' {
			return false
		}
	}
	return s != "" && len(s) <= maxName
}

// Mode is a shard's replication mode.
type Mode string

// The replication modes.
const (
	Async Mode = "async"
	Sync  Mode = "sync"
)

// Phase is the step of a failover that a shard is at.
type Phase string

// The phases. A master serves in Serving, holds its clients in Handover, and does not exist in the other two.
const (
	Serving   Phase = "serving"
	Handover  Phase = "handover"  // the master lets Successor catch up, then fences itself
	Fenced    Phase = "fenced"    // the epoch was raised; members stop following and report their positions
	Promoting Phase = "promoting" // Successor is a stock server, which is being sent REPLICAOF NO ONE
)

// Member is one run of a node.
type Member struct {
	ID          NodeID
	Incarnation Incarnation
}

// Position is how far a node's data goes: the epoch of the last marker that it applied, then its stream offset.
type Position struct {
	Epoch  Epoch
	Offset int64
}

// Compare orders positions.
func (p Position) Compare(q Position) int {
	return cmp.Or(cmp.Compare(p.Epoch, q.Epoch), cmp.Compare(p.Offset, q.Offset))
}

// Profile is what a node says about itself when it registers.
type Profile struct {
	ID          NodeID
	Incarnation Incarnation
	Addr        Addr   // where other nodes, proxies and clients reach it
	External    Addr   `json:",omitzero"`  // where clients outside its network do, if that differs
	Hostname    string `json:",omitempty"` // cluster-announce-hostname
	HumanName   string `json:",omitempty"` // cluster-announce-human-nodename
	Clustered   bool   `json:",omitempty"` // cluster-enabled
	ReplicaOf   Addr   `json:",omitzero"`  // a member of the group to join at first
	Mode        Mode
	MinReplicas int           `json:",omitempty"` // min-replicas-to-write
	DownAfter   time.Duration `json:",omitempty"` // cluster-node-timeout
	Lease       time.Duration `json:",omitempty"` // the length of its read leases as a master
}

// Node is a registered Redoubt node, or a server that the sentinels probe and steer with REPLICAOF.
type Node struct {
	Profile
	Shard      ShardID `json:",omitempty"` // empty until a group claims a node that is not Clustered
	Stock      bool    `json:",omitempty"` // known by address only; never in an in-sync set
	ForgetFrom MeshID  `json:",omitempty"` // the mesh that it was last forgotten from
}

// Member returns the node's latest run.
func (n *Node) Member() Member { return Member{n.ID, n.Incarnation} }

// Endpoint returns the address to give to a client, which is outside the node's network if external is set.
func (n *Node) Endpoint(external bool) Addr {
	if external && !n.External.IsZero() {
		return n.External
	}
	return n.Addr
}

// Settings are what SENTINEL SET changes.
type Settings struct {
	Quorum          int `json:",omitempty"` // 0 for a majority of the sentinels
	DownAfter       time.Duration
	FailoverTimeout time.Duration
	ParallelSyncs   int
}

// DefaultSettings returns Redis Sentinel's defaults.
func DefaultSettings() Settings {
	return Settings{DownAfter: 30 * time.Second, FailoverTimeout: 3 * time.Minute, ParallelSyncs: 1}
}

// Shard is a master and its replicas: part of a cluster, or a monitored group, which has no Mesh and no slots.
type Shard struct {
	ID   ShardID
	Name string // the master name that sentinel clients ask for
	Mesh MeshID `json:",omitempty"`
	Mode Mode
	Settings

	Phase       Phase
	Epoch       Epoch  // raised by each fence
	MasterEpoch Epoch  // the epoch in which Master was promoted; below Epoch while fenced
	ConfigEpoch uint64 // what CLUSTER NODES shows; it decides nothing
	Master      NodeID // while fenced, the master that was deposed
	Members     []NodeID

	// InSync holds the master and, in sync mode, every replica whose acknowledgement a commit needs. An entry whose
	// incarnation is not its node's latest stands for a run that has ended.
	InSync        []Member
	InSyncVersion uint64
	// Candidates left the set when it was too small to take writes. They matter only once every copy in the set is in doubt.
	Candidates []NodeID `json:",omitempty"`

	Successor NodeID        `json:",omitempty"` // whom the failover in progress should promote
	Forced    bool          `json:",omitempty"` // an operator lets the failover in progress give up data
	Preferred NodeID        `json:",omitempty"` // due a handover as soon as it is in sync
	Lease     time.Duration `json:",omitempty"` // no lease on this shard that may still be in use is longer
	Released  Epoch         `json:",omitempty"` // the master of this epoch is known to have given up its lease
	Lossy     bool          `json:",omitempty"` // the last promotion may have lost acknowledged writes

	Slots     Slots            `json:",omitempty"`
	Migrating map[Slot]ShardID `json:",omitempty"` // Redis's marks; they belong to whichever node is master
	Importing map[Slot]ShardID `json:",omitempty"`
}

// HoldsData reports whether clients keep keys on the shard: it is a group, or has slots.
func (s *Shard) HoldsData() bool { return s.Mesh == "" || len(s.Slots) > 0 }

// HasMaster reports whether Master is in office.
func (s *Shard) HasMaster() bool { return s.Phase == Serving || s.Phase == Handover }

// Leads reports whether m is the master in office.
func (s *Shard) Leads(m Member) bool { return s.HasMaster() && s.Master == m.ID && s.IsInSync(m) }

// IsInSync reports whether m is in the in-sync set.
func (s *Shard) IsInSync(m Member) bool { return slices.Contains(s.InSync, m) }

// InSyncEntry returns the run of a node that the in-sync set names.
func (s *Shard) InSyncEntry(id NodeID) (Member, bool) {
	for _, m := range s.InSync {
		if m.ID == id {
			return m, true
		}
	}
	return Member{}, false
}

// Replicas returns the members other than the master.
func (s *Shard) Replicas() []NodeID { return without(s.Members, s.Master) }

// Sentinel is a member of the raft group.
type Sentinel struct {
	ID       SentinelID
	Addr     Addr
	External Addr `json:",omitzero"`
}

// Endpoint returns the address to give to a client, which is outside the sentinel's network if external is set.
func (s Sentinel) Endpoint(external bool) Addr {
	if external && !s.External.IsZero() {
		return s.External
	}
	return s.Addr
}

// Credentials log in to a server.
type Credentials struct {
	User     string `json:",omitempty"`
	Password string `json:",omitempty"`
}

// Topology is the state that the sentinels replicate. The zero value is the state before the first proposal.
type Topology struct {
	Deployment string // set once, when the sentinels found their group
	Version    uint64 // raised by each proposal that changes anything
	Epoch      Epoch  // the latest given to any shard
	Nodes      map[NodeID]*Node
	Shards     map[ShardID]*Shard
	Moves      []Move     `json:",omitempty"`
	Sentinels  []Sentinel `json:",omitempty"`
	Features   []Feature  `json:",omitempty"`

	// These two stay on the sentinels.
	Logins   map[ShardID]Credentials `json:",omitempty"` // auth-user and auth-pass
	Declared []string                `json:",omitempty"` // the groups that a config file has already introduced
}

// ShardOf returns a node's shard, or nil.
func (t *Topology) ShardOf(id NodeID) *Shard {
	if n := t.Nodes[id]; n != nil {
		return t.Shards[n.Shard]
	}
	return nil
}

// Named returns the shard or group with a name, or nil.
func (t *Topology) Named(name string) *Shard {
	for _, s := range t.Shards {
		if s.Name == name {
			return s
		}
	}
	return nil
}

// NodeAt returns the node that announces an address, or nil. Of several it returns the one that started last.
func (t *Topology) NodeAt(a Addr) *Node {
	var found *Node
	for _, n := range t.Nodes {
		if n.Addr != a && n.External != a && (Addr{n.Hostname, n.Addr.Port}) != a {
			continue
		}
		if found == nil || cmp.Or(cmp.Compare(n.Incarnation, found.Incarnation), cmp.Compare(n.ID, found.ID)) > 0 {
			found = n
		}
	}
	return found
}

// SortedShards returns every shard and group: those with slots by first slot, then the rest by name.
func (t *Topology) SortedShards() []*Shard {
	first := func(s *Shard) Slot {
		if len(s.Slots) == 0 {
			return SlotCount
		}
		return s.Slots[0].First
	}
	return slices.SortedFunc(maps.Values(t.Shards), func(a, b *Shard) int {
		return cmp.Or(cmp.Compare(first(a), first(b)), cmp.Compare(a.Name, b.Name))
	})
}

// Current reports whether m is its node's latest run.
func (t *Topology) Current(m Member) bool {
	n := t.Nodes[m.ID]
	return n != nil && n.Incarnation == m.Incarnation
}

// Quorum returns how many sentinels must agree that a shard's master is down.
func (t *Topology) Quorum(s *Shard) int { return cmp.Or(s.Quorum, len(t.Sentinels)/2+1) }

// without returns a copy of list that lacks x.
func without[T comparable](list []T, x T) []T {
	return slices.DeleteFunc(slices.Clone(list), func(y T) bool { return y == x })
}

// with returns list, or a copy that also has x.
func with[T comparable](list []T, x T) []T {
	if slices.Contains(list, x) {
		return list
	}
	return append(slices.Clip(list), x)
}
