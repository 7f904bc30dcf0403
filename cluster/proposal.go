package cluster

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
)

// Proposal is a change to the topology. A sender that does not learn the outcome may send it again: the repeat either
// changes nothing or is refused with ErrStale.
type Proposal interface {
	apply(d *draft) error
}

// Observe changes nothing, and so is never logged. Committing it yields a topology no older than the raft leader's.
type Observe struct{}

func (Observe) apply(*draft) error { return nil }

// Refusal is the reason that a proposal changed nothing. Its text suits an ERR reply.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// ErrStale refuses a proposal that was conditional on an epoch, a version or a run that has passed.
const ErrStale Refusal = "the topology has changed since this was proposed"

// ErrNoGroup refuses a proposal that names no known shard or group.
const ErrNoGroup Refusal = "No such master with that name"

func refuse(format string, args ...any) error { return Refusal(fmt.Sprintf(format, args...)) }

// Apply returns the topology after p, or t itself if p changes nothing or is refused. It is deterministic.
func (t *Topology) Apply(p Proposal) (*Topology, error) {
	d := &draft{Topology: *t, base: t}
	d.Nodes, d.Shards = cloneMap(t.Nodes), cloneMap(t.Shards)
	if err := p.apply(d); err != nil {
		return t, err
	}
	if !d.settle() {
		return t, nil
	}
	next := d.Topology
	next.Version++
	return &next, nil
}

func cloneMap[K comparable, V any](m map[K]V) map[K]V {
	if m == nil {
		return map[K]V{}
	}
	return maps.Clone(m)
}

// draft is a topology being changed. Its Nodes and Shards maps are its own. What they point to is shared with base until
// editNode or editShard copies it, and slices and inner maps are always replaced, never written.
type draft struct {
	Topology
	base *Topology
}

func (d *draft) editNode(id NodeID) *Node {
	if d.Nodes[id] == d.base.Nodes[id] {
		n := *d.Nodes[id]
		d.Nodes[id] = &n
	}
	return d.Nodes[id]
}

func (d *draft) editShard(id ShardID) *Shard {
	if d.Shards[id] == d.base.Shards[id] {
		s := *d.Shards[id]
		d.Shards[id] = &s
	}
	return d.Shards[id]
}

// settle undoes the copies that ended up equal to their originals, and reports whether anything changed.
func (d *draft) settle() bool {
	b := d.base
	nodes, shards := settleMap(d.Nodes, b.Nodes), settleMap(d.Shards, b.Shards)
	return nodes || shards || d.Deployment != b.Deployment || d.Version != b.Version || !reflect.DeepEqual(d.Moves, b.Moves) ||
		!slices.Equal(d.Sentinels, b.Sentinels) || !maps.Equal(d.Logins, b.Logins) || !slices.Equal(d.Declared, b.Declared) ||
		!slices.Equal(d.Features, b.Features)
}

func settleMap[K comparable, V any](next, base map[K]*V) bool {
	changed := len(next) != len(base)
	for k, v := range next {
		if old := base[k]; old != v {
			if reflect.DeepEqual(old, v) {
				next[k] = old
			} else {
				changed = true
			}
		}
	}
	return changed
}

func (d *draft) nextEpoch() Epoch {
	d.Epoch++
	return d.Epoch
}

// derivedID returns an identifier that every sentinel computes alike, and that no other version yields.
func (d *draft) derivedID(seed string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %d %s", d.Deployment, d.Version, seed))
	return hex.EncodeToString(sum[:idLength/2])
}

// shardAt returns a shard for editing, provided that it is still in an epoch.
func (d *draft) shardAt(id ShardID, epoch Epoch) (*Shard, error) {
	if s := d.Shards[id]; s == nil || s.Epoch != epoch {
		return nil, ErrStale
	}
	return d.editShard(id), nil
}

// proposalKinds lists every proposal. A type's name is its tag in the raft log, so renaming one changes the Format.
func proposalKinds() []Proposal {
	return []Proposal{
		Found{}, PutSentinel{}, RemoveSentinel{}, Recover{},
		Register{}, DropNode{}, Monitor{}, Unmonitor{}, Configure{}, JoinGroup{}, AddStock{},
		SetInSync{}, LeaveInSync{}, Failover{}, CancelHandover{}, Fence{}, Elect{}, Promote{}, Reinstate{},
		Meet{}, Replicate{}, Forget{}, Reset{}, SetConfigEpoch{}, BumpEpoch{},
		AddSlots{}, DelSlots{}, SetSlot{}, BeginMove{}, FlipMove{}, AbortMove{}, EndMove{}, Observe{},
		Enable{}, SetLease{},
	}
}

type envelope struct {
	Format int
	Kind   string
	Body   json.RawMessage
}

// EncodeProposal returns the form in which a proposal is sent and logged.
func EncodeProposal(p Proposal) ([]byte, error) {
	body, err := json.Marshal(p)
	if err != nil {
		return nil, err
	}
	return json.Marshal(envelope{Format, reflect.Indirect(reflect.ValueOf(p)).Type().Name(), body})
}

// DecodeProposal reverses EncodeProposal.
func DecodeProposal(data []byte) (Proposal, error) {
	var e envelope
	if err := json.Unmarshal(data, &e); err != nil {
		return nil, refuse("malformed proposal: %v", err)
	}
	if e.Format != Format {
		return nil, refuse("proposal in format %d; this version reads format %d", e.Format, Format)
	}
	for _, kind := range proposalKinds() {
		if t := reflect.TypeOf(kind); t.Name() == e.Kind {
			p := reflect.New(t)
			if err := json.Unmarshal(e.Body, p.Interface()); err != nil {
				return nil, refuse("malformed %s proposal: %v", e.Kind, err)
			}
			return p.Elem().Interface().(Proposal), nil
		}
	}
	return nil, refuse("unknown proposal %q", e.Kind)
}
