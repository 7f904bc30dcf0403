package store

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/node/value"
)

// A snapshot is the store at one instant, read without a fork. A cursor walks each database in hash order. A write
// to a key that the cursor has not reached first sets the old value aside, and marks the entry, new or old, as dealt
// with; the cursor skips marked entries and clears their marks. So no mark outlives its snapshot.
//
// The snapshot holds the databases themselves, not their indexes, so FLUSHALL and SWAPDB do not disturb it. Nothing
// large is copied under the lock: an object is cloned page by page, and a large string is pinned where it is.

const (
	// batchBytes is about how much one Next copies, and so bounds its hold of the lock.
	batchBytes = 128 << 10
	batchSlack = 4 << 10
)

// ErrTooManySnapshots reports that every mark is in use. Try again when a snapshot has finished.
var ErrTooManySnapshots = errors.New("too many snapshots in progress")

// Item is one key of a snapshot.
type Item struct {
	DB        int
	Key       []byte
	Value     value.Value
	ExpireAt  int64
	Idle      int64 // seconds; -1 under LFU
	Frequency int   // -1 unless under LFU
}

// batch is some keys as they were. It is compact, because the batches that writes set aside are what a snapshot costs.
type batch struct {
	count   int
	held    int            // bytes of entries and objects that it keeps alive, at most
	copies  []byte         // for each small entry, its database in 4 bytes and then the entry
	objects []value.Object // clones, for those of the copies that need one
	large   []Item
	pinned  []ref // the blocks that large refers to
}

// full reports whether the next entry may not fit without the batch growing.
func (b *batch) full() bool { return len(b.copies) >= batchBytes-batchSlack || b.count >= maxCells }

// Snapshot is a point-in-time view of a store. Its methods need the store's lock; the items that it returns do not.
type Snapshot struct {
	// Sizes has each database's counts at the snapshot's instant.
	Sizes []Size

	store   *Store
	mark    byte
	include func(cluster.Slot) bool
	walks   []*walk  // the databases still to finish
	saved   []*batch // old values set aside by writes
	lent    *batch   // what Next returned last
	items   []Item   // its keys
	spare   *batch
	closed  bool
}

// Size is the number of keys in a database, and how many of them have an expiry time.
type Size struct{ Keys, Timed int }

type walk struct {
	snapshot *Snapshot
	db       *DB
	index    int
	cursor   uint64
}

// Snapshot begins a snapshot of the slots that include admits, or of everything if it is nil.
func (s *Store) Snapshot(include func(cluster.Slot) bool) (*Snapshot, error) {
	free := allMarks &^ s.marks
	if free == 0 {
		return nil, ErrTooManySnapshots
	}
	sn := &Snapshot{store: s, mark: free & -free, include: include, Sizes: make([]Size, len(s.dbs))}
	s.marks |= sn.mark
	s.snapshots++
	for i, db := range s.dbs {
		if sn.Sizes[i] = (Size{db.count, db.timed.count}); db.count > 0 {
			w := &walk{snapshot: sn, db: db, index: i}
			sn.walks, db.walks = append(sn.walks, w), append(db.walks, w)
		}
	}
	return sn, nil
}

// preserve is called before any change to the key at p, and returns the marks that its entry must carry afterwards.
func (d *DB) preserve(e Entry, p Place) byte {
	if len(d.walks) == 0 {
		return 0
	}
	return d.setAside(e, p)
}

func (d *DB) setAside(e Entry, p Place) (marks byte) {
	for _, w := range d.walks {
		sn := w.snapshot
		if p.cursor() < w.cursor || sn.closed || sn.include != nil && !sn.include(p.Slot) {
			continue
		}
		if marks |= sn.mark; e.Exists() && e.b[1]&sn.mark == 0 {
			if len(sn.saved) == 0 || sn.saved[len(sn.saved)-1].full() {
				sn.saved = append(sn.saved, sn.newBatch())
			}
			b := sn.saved[len(sn.saved)-1]
			before := b.held
			sn.add(b, w.index, e)
			sn.store.setAside += b.held - before
		}
	}
	return marks
}

func (sn *Snapshot) newBatch() *batch {
	b := sn.spare
	if sn.spare = nil; b == nil {
		b = &batch{copies: make([]byte, 0, batchBytes)}
	}
	return b
}

func (sn *Snapshot) recycle(b *batch) {
	if b == nil {
		return
	}
	for _, r := range b.pinned {
		sn.store.arena.free(r)
	}
	*b = batch{copies: b.copies[:0]}
	sn.spare = b
}

func (sn *Snapshot) add(b *batch, db int, e Entry) {
	var clone value.Object
	if o := sn.store.Value(e).Object; o != nil {
		clone = o.Clone()
		b.held += o.Size()
	}
	b.held += sn.store.arena.size(e.ref)
	if b.count++; sn.store.arena.pin(e.ref) {
		b.large, b.pinned = append(b.large, sn.item(db, e, clone)), append(b.pinned, e.ref)
		return
	}
	_, _, end := e.bounds()
	b.copies = append(binary.LittleEndian.AppendUint32(b.copies, uint32(db)), e.b[:end]...)
	if clone != nil {
		b.objects = append(b.objects, clone)
	}
}

func (sn *Snapshot) item(db int, e Entry, clone value.Object) Item {
	item := Item{DB: db, Key: e.Key(), ExpireAt: e.ExpireAt(), Idle: -1, Frequency: -1}
	if item.Value = (value.Value{Type: e.Type(), Encoding: e.Encoding(), Object: clone}); clone == nil {
		item.Value.Bytes = e.Bytes()
	}
	if s := sn.store; s.Policy.Order == LeastFrequent {
		item.Frequency = s.Frequency(e)
	} else {
		item.Idle = s.Idle(e)
	}
	return item
}

// unpack returns the items of the lent batch.
func (sn *Snapshot) unpack() []Item {
	clear(sn.items)
	sn.items = append(sn.items[:0], sn.lent.large...)
	for copies, objects := sn.lent.copies, sn.lent.objects; len(copies) > 0; {
		e := Entry{b: copies[4:]}
		var clone value.Object
		if !e.Encoding().Flat() {
			clone, objects = objects[0], objects[1:]
		}
		sn.items = append(sn.items, sn.item(int(binary.LittleEndian.Uint32(copies)), e, clone))
		_, _, end := e.bounds()
		copies = e.b[end:]
	}
	return sn.items
}

// Next returns some more items, possibly none, and whether to call it again. They come in no particular order, even
// of databases, and are valid until the next call of Next or Close.
func (sn *Snapshot) Next() (items []Item, more bool) {
	sn.recycle(sn.lent)
	if len(sn.saved) > 0 { // first, since they are what a snapshot costs in memory
		sn.lent, sn.saved[0] = sn.saved[0], nil
		sn.saved = sn.saved[1:]
		sn.store.setAside -= sn.lent.held
		return sn.unpack(), true
	}
	sn.lent = sn.newBatch()
	for steps := 0; steps < 64 && !sn.lent.full() && sn.advance(sn.lent); steps++ {
	}
	return sn.unpack(), len(sn.walks) > 0
}

// Behind reports whether writes have set aside more than limit bytes that Next has yet to return.
func (sn *Snapshot) Behind(limit int) bool {
	for _, b := range sn.saved {
		if limit -= b.held; limit < 0 {
			return true
		}
	}
	return false
}

// advance moves the cursor one step, adding what it passes to b unless that is nil. It reports whether more remains.
func (sn *Snapshot) advance(b *batch) bool {
	if len(sn.walks) == 0 {
		return false
	}
	s, w := sn.store, sn.walks[0]
	cells, slot, next := w.db.step(w.cursor, 64)
	if len(cells) > 0 && sn.include != nil && !sn.include(slot) {
		cells, next = nil, (uint64(slot)+1)%uint64(len(w.db.tables))<<hashBits
	}
	for _, c := range cells { // overlap the cache misses
		s.touched += uint64(s.arena.bytes(c.ref())[0])
	}
	for _, c := range cells {
		if e := s.entry(c.ref()); e.b[1]&sn.mark != 0 {
			e.b[1] &^= sn.mark
		} else if b != nil {
			sn.add(b, w.index, e)
		}
	}
	if w.cursor = next; next == 0 {
		w.db.walks = slices.DeleteFunc(w.db.walks, func(other *walk) bool { return other == w })
		sn.walks = sn.walks[1:]
	}
	return len(sn.walks) > 0
}

// Close ends the snapshot, finished or not. It may be called twice.
func (sn *Snapshot) Close() {
	if sn.closed {
		return
	}
	s := sn.store
	for _, b := range sn.saved {
		s.setAside -= b.held
	}
	for _, b := range append(sn.saved, sn.lent) {
		sn.recycle(b)
	}
	sn.saved, sn.lent, sn.items, sn.spare, sn.closed = nil, nil, nil, nil, true
	if len(sn.walks) > 0 {
		s.abandoned = append(s.abandoned, sn) // its marks have yet to be cleared
	} else {
		s.marks &^= sn.mark
	}
	if s.snapshots--; s.closed {
		s.Close()
	}
}
