// Package store holds a node's keys: the off-heap arena, the key tables, expiry times, eviction candidates and
// forkless snapshots. It decides nothing about when a key expires or who is told; package command does.
//
// A Store is not safe for concurrent use. The node's is guarded by the executor lock; one that is being loaded
// belongs to its loader.
package store

import (
	"hash/maphash"
	"math/rand/v2"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/node/value"
)

// Layout says where keys go. It is immutable, so a connection can place its keys before it takes the lock.
type Layout struct {
	databases int
	bySlot    bool
	seed      maphash.Seed
}

// NewLayout returns a layout with a random hash seed. With bySlot, each slot has its own table.
func NewLayout(databases int, bySlot bool) Layout {
	return Layout{databases: databases, bySlot: bySlot, seed: maphash.MakeSeed()}
}

// Place is a key's table and its position there.
type Place struct {
	hash uint32
	Slot cluster.Slot // 0 unless the layout is by slot
}

// Place returns where a key belongs.
func (l *Layout) Place(key []byte) Place {
	p := Place{hash: uint32(maphash.Bytes(l.seed, key) >> refBits)}
	if l.bySlot {
		p.Slot = cluster.KeySlot(key)
	}
	return p
}

// cursor orders places by table, then by hash.
func (p Place) cursor() uint64 { return uint64(p.Slot)<<hashBits | uint64(p.hash) }

// Store is a set of databases.
type Store struct {
	// Now is the time in Unix milliseconds, which the owner keeps current.
	Now int64
	// Policy decides how accesses are recorded and victims chosen.
	Policy Policy
	// Hidden is the slots whose keys are a copy that a move is making or has left. Scans, Random, Visible and active
	// expiry pass over them.
	Hidden cluster.Slots

	layout      Layout
	arena       arena
	dbs         []*DB
	tableBytes  int
	objects     []object
	freeObjects []uint32
	objectBytes int
	garbage     int // bytes of objects dropped since TakeGarbage

	hintKey   []byte
	hintPlace Place
	random    *rand.PCG
	cells     []cell // scratch for scans

	marks      byte // snapshot marks in use
	snapshots  int  // open ones
	setAside   int  // bytes of old values that they keep, at most
	abandoned  []*Snapshot
	retired    []*DB // flushed, and not yet freed
	compaction compaction
	victims    victimPool
	closed     bool
	touched    uint64 // keeps Prefetch's loads from being optimised away
}

type object struct {
	value.Object
	size int // as last counted
}

// New returns an empty store.
func New(layout Layout) *Store {
	s := &Store{layout: layout, dbs: make([]*DB, layout.databases), random: rand.NewPCG(rand.Uint64(), rand.Uint64())}
	for i := range s.dbs {
		s.dbs[i] = &DB{store: s}
	}
	return s
}

// Close frees the store's memory, once its open snapshots have been closed too.
func (s *Store) Close() {
	if s.closed = true; s.snapshots == 0 {
		s.arena.pages.unmap()
		s.arena = arena{}
	}
}

// Databases is the number of databases.
func (s *Store) Databases() int { return len(s.dbs) }

// DB returns a database. Swap and Flush change which one an index names.
func (s *Store) DB(index int) *DB { return s.dbs[index] }

// Len is the number of keys in all databases.
func (s *Store) Len() (keys int) {
	for _, db := range s.dbs {
		keys += db.count
	}
	return keys
}

// Hides reports whether a slot is Hidden.
func (s *Store) Hides(slot cluster.Slot) bool { return len(s.Hidden) > 0 && s.Hidden.Has(slot) }

// Swap exchanges two databases.
func (s *Store) Swap(i, j int) { s.dbs[i], s.dbs[j] = s.dbs[j], s.dbs[i] }

// Flush empties a database. Its memory is freed by Maintain if lazy is set or a snapshot still needs it, and at once otherwise.
func (s *Store) Flush(index int, lazy bool) {
	old := s.dbs[index]
	s.dbs[index] = &DB{store: s}
	if old.count > 0 && (lazy || len(old.walks) > 0) {
		s.retired = append(s.retired, old)
		return
	}
	for !old.dismantle() {
	}
}

// Hint saves hashing key again while the very same slice is passed in. Call it with nil before the slice's bytes change.
func (s *Store) Hint(key []byte, p Place) { s.hintKey, s.hintPlace = key, p }

func (s *Store) place(key []byte) Place {
	if len(key) == len(s.hintKey) && len(key) > 0 && &key[0] == &s.hintKey[0] {
		return s.hintPlace
	}
	return s.layout.Place(key)
}

func (s *Store) entry(r ref) Entry { return Entry{s.arena.bytes(r), r} }

// Value returns an entry's value, to read. To change it, call DB.Edit.
func (s *Store) Value(e Entry) value.Value {
	if e.Encoding().Flat() {
		return value.Value{Type: e.Type(), Encoding: e.Encoding(), Bytes: e.Bytes()}
	}
	return value.Value{Type: e.Type(), Encoding: e.Encoding(), Object: s.objects[e.object()].Object}
}

func (s *Store) addObject(o value.Object) uint32 {
	index := uint32(len(s.objects))
	if n := len(s.freeObjects); n > 0 {
		index, s.freeObjects = s.freeObjects[n-1], s.freeObjects[:n-1]
	} else {
		s.objects = append(s.objects, object{})
	}
	s.setObject(index, o)
	return index
}

func (s *Store) setObject(index uint32, o value.Object) {
	slot, size := &s.objects[index], 0
	if o != nil {
		size = o.Size()
	}
	s.objectBytes += size - slot.size
	s.garbage += max(slot.size-size, 0)
	*slot = object{o, size}
}

func (s *Store) dropObject(e Entry) {
	if !e.Encoding().Flat() {
		s.setObject(e.object(), nil)
		s.freeObjects = append(s.freeObjects, e.object())
	}
}

func (s *Store) countTable(grown int) {
	s.tableBytes += grown
	s.garbage += max(-grown, 0)
}

// TakeGarbage returns how many bytes of Go heap the store has let go since the last call.
func (s *Store) TakeGarbage() (bytes int) {
	bytes, s.garbage = s.garbage, 0
	return bytes
}

// Used is the memory that keys, values and tables take. It is what maxmemory limits.
func (s *Store) Used() int { return s.arena.used + s.tableBytes + s.objectBytes }

// Memory breaks down a store's memory, in bytes.
type Memory struct {
	Entries  int // live blocks in the arena
	Resident int // the arena's touched pages: Entries and the holes between them
	Tables   int
	Objects  int
	SetAside int // old values that snapshots have yet to read; a collection counts whole, though it may share pages
}

// Memory returns the breakdown of the store's memory.
func (s *Store) Memory() Memory {
	return Memory{Entries: s.arena.used, Resident: s.arena.resident, Tables: s.tableBytes, Objects: s.objectBytes, SetAside: s.setAside}
}

// Usage is the memory that one key accounts for.
func (s *Store) Usage(e Entry) int {
	size := s.arena.size(e.ref) + 8
	if !e.Encoding().Flat() {
		size += s.objects[e.object()].size
	}
	return size
}
