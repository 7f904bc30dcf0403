package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
)

// Bolt follows the offsets in its mapped file without looking, so damage ends in a fault, a panic or a loop. Its own
// checker does the same, on a goroutine whose panics nobody can recover. This file walks a copy with every bound checked.

// Bolt's format, version 2, in the machine's byte order.
const (
	boltMagic   = 0xED0CDAED
	boltVersion = 2

	pageHeaderSize   = 16 // id, flags, count, overflow
	elementSize      = 16
	bucketHeaderSize = 16 // root page, sequence
	metaSize         = 64 // it ends with a checksum of the rest
	minPageSize      = 512

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketValue  = 0x01   // an element's flag
	longFreelist = 0xFFFF // as a count: the real one is the first element
)

var native = binary.NativeEndian

// item is a key and its value.
type item struct {
	key, value []byte
	isBucket   bool
}

type meta struct {
	pageSize, root, freelist, pages, transaction uint64
}

type boltFile struct {
	data []byte
	meta
	used map[uint64]bool
}

// readBuckets returns the items of each bucket of a bolt file, in order, or says what is wrong with its structure.
func readBuckets(data []byte) (map[string][]item, error) {
	m, err := latestMeta(data)
	if err != nil {
		return nil, err
	}
	if m.pages > uint64(len(data))/m.pageSize {
		return nil, fmt.Errorf("it is cut short, at %d of %d bytes", len(data), m.pages*m.pageSize)
	}
	f := &boltFile{data: data, meta: m, used: map[uint64]bool{0: true, 1: true}}
	roots, err := f.tree(m.root)
	if err != nil {
		return nil, err
	}
	buckets := map[string][]item{}
	for _, root := range roots {
		if buckets[string(root.key)], err = f.bucket(root); err != nil {
			return nil, err
		}
	}
	return buckets, f.checkFreelist()
}

// latestMeta needs both meta pages. Bolt would fall back on the older, and so forget a vote or an entry that it had confirmed.
func latestMeta(data []byte) (meta, error) {
	first, err := readMeta(data, 0)
	if err != nil {
		return meta{}, err
	}
	second, err := readMeta(data, first.pageSize)
	if second.transaction > first.transaction {
		return second, err
	}
	return first, err
}

func readMeta(data []byte, offset uint64) (meta, error) {
	if offset+pageHeaderSize+metaSize > uint64(len(data)) {
		return meta{}, fmt.Errorf("it is cut short, at %d bytes", len(data))
	}
	b := data[offset+pageHeaderSize:][:metaSize]
	digest := fnv.New64a()
	_, _ = digest.Write(b[:metaSize-8]) // a hash takes everything
	m := meta{
		pageSize: uint64(native.Uint32(b[8:])), root: native.Uint64(b[16:]), freelist: native.Uint64(b[32:]),
		pages: native.Uint64(b[40:]), transaction: native.Uint64(b[48:]),
	}
	if native.Uint32(b) != boltMagic || native.Uint32(b[4:]) != boltVersion || native.Uint64(b[56:]) != digest.Sum64() || m.pageSize < minPageSize {
		return meta{}, fmt.Errorf("the header at byte %d is not valid", offset)
	}
	return m, nil
}

// use marks a page, so that none is reached twice.
func (f *boltFile) use(id uint64) error {
	if id >= f.pages || f.used[id] {
		return fmt.Errorf("page %d is out of range or used twice", id)
	}
	f.used[id] = true
	return nil
}

// page returns a page together with its overflow.
func (f *boltFile) page(id uint64) ([]byte, error) {
	if err := f.use(id); err != nil {
		return nil, err
	}
	page := f.data[id*f.pageSize:]
	if native.Uint64(page) != id {
		return nil, fmt.Errorf("page %d has another page's number", id)
	}
	overflow := uint64(native.Uint32(page[12:]))
	for i := range overflow {
		if err := f.use(id + 1 + i); err != nil {
			return nil, err
		}
	}
	return page[:(1+overflow)*f.pageSize], nil
}

func pageFlags(page []byte) uint16 { return native.Uint16(page[8:]) }
func pageCount(page []byte) uint64 { return uint64(native.Uint16(page[10:])) }

func (f *boltFile) bucket(root item) ([]item, error) {
	if !root.isBucket || len(root.value) < bucketHeaderSize {
		return nil, fmt.Errorf("%q is not a bucket", root.key)
	}
	id, inline := native.Uint64(root.value), root.value[bucketHeaderSize:]
	if id != 0 && len(inline) == 0 {
		return f.tree(id)
	}
	if id != 0 || len(inline) < pageHeaderSize || pageFlags(inline) != leafPage {
		return nil, fmt.Errorf("the bucket %q has no valid root", root.key)
	}
	return elements(inline)
}

func (f *boltFile) tree(id uint64) ([]item, error) {
	page, err := f.page(id)
	if err != nil {
		return nil, err
	}
	own, err := elements(page)
	if err != nil {
		return nil, fmt.Errorf("page %d: %w", id, err)
	}
	if pageFlags(page) == leafPage {
		return own, nil
	}
	var items []item
	for _, branch := range own {
		below, err := f.tree(native.Uint64(branch.value))
		if err != nil {
			return nil, err
		}
		if len(below) == 0 || bytes.Compare(branch.key, below[0].key) > 0 || !follows(items, branch.key) {
			return nil, fmt.Errorf("page %d: its keys do not match the pages below it", id)
		}
		items = append(items, below...)
	}
	return items, nil
}

func follows(items []item, key []byte) bool {
	return len(items) == 0 || bytes.Compare(items[len(items)-1].key, key) < 0
}

// elements reads a leaf, or a branch, whose values are then page numbers. Bolt packs the keys and values right behind
// the table of elements, so a wrong count, position or size shows as a gap.
func elements(page []byte) ([]item, error) {
	flags, count := pageFlags(page), pageCount(page)
	next := pageHeaderSize + count*elementSize
	if flags != leafPage && (flags != branchPage || count == 0) || next > uint64(len(page)) {
		return nil, errors.New("its type or its count is not valid")
	}
	var items []item
	for i := range count {
		at := pageHeaderSize + i*elementSize
		word := func(n uint64) uint64 { return uint64(native.Uint32(page[at+4*n:])) }
		var it item
		var position, keySize, valueSize uint64
		if flags == leafPage {
			it.isBucket = word(0)&bucketValue != 0
			position, keySize, valueSize = word(1), word(2), word(3)
		} else {
			position, keySize = word(0), word(1)
			it.value = page[at+8:][:8]
		}
		if at+position != next || keySize == 0 || next+keySize+valueSize > uint64(len(page)) {
			return nil, fmt.Errorf("element %d is out of place", i)
		}
		it.key = page[next:][:keySize]
		if flags == leafPage {
			it.value = page[next+keySize:][:valueSize]
		}
		if !follows(items, it.key) {
			return nil, fmt.Errorf("element %d is out of order", i)
		}
		items = append(items, it)
		next += keySize + valueSize
	}
	return items, nil
}

// checkFreelist runs last, to find free pages that are in use, which the next write would overwrite.
func (f *boltFile) checkFreelist() error {
	page, err := f.page(f.freelist)
	if err != nil {
		return err
	}
	count, ids := pageCount(page), page[pageHeaderSize:]
	if count == longFreelist {
		count, ids = native.Uint64(ids), ids[8:]
	}
	if pageFlags(page) != freelistPage || count > uint64(len(ids))/8 {
		return errors.New("its list of free pages is not valid")
	}
	for i := range count {
		if err := f.use(native.Uint64(ids[8*i:])); err != nil {
			return fmt.Errorf("its list of free pages: %w", err)
		}
	}
	return nil
}
