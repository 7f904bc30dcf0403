// Package replication has the parts of PSYNC that need no node: the backlog that replicas share, and the replica's side
// of the handshake. Nothing here takes the executor lock.
package replication

import (
	"slices"
	"sync"
)

const (
	blockSize = 64 << 10
	// spareBlocks are kept for reuse, so that a steady stream allocates nothing.
	spareBlocks = 32
	// maxRead bounds what a cursor hands out at once, so that its progress shows.
	maxRead = 16
)

// Backlog is the one copy of the recent stream. It keeps its configured size, for partial resynchronisation, and
// whatever a cursor has yet to read. It is safe for concurrent use.
//
// An offset counts the bytes before a point, so PSYNC's is one more.
type Backlog struct {
	mu      sync.Mutex
	blocks  [][]byte // all full but the last
	start   int64
	end     int64
	size    int
	cursors []*Cursor
	spare   [][]byte
}

// NewBacklog returns an empty backlog at an offset.
func NewBacklog(offset int64, size int) *Backlog {
	return &Backlog{start: offset, end: offset, size: size}
}

// Append adds to the stream, and wakes the cursors.
func (b *Backlog) Append(data []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.end += int64(len(data)); len(data) > 0; {
		if n := len(b.blocks); n == 0 || len(b.blocks[n-1]) == blockSize {
			b.trim()
			b.blocks = append(b.blocks, b.newBlock())
		}
		last := &b.blocks[len(b.blocks)-1]
		n := min(len(data), blockSize-len(*last))
		*last, data = append(*last, data[:n]...), data[n:]
	}
	for _, c := range b.cursors {
		if c.waiting {
			c.waiting = false
			c.wake <- struct{}{}
		}
	}
}

func (b *Backlog) newBlock() []byte {
	n := len(b.spare)
	if n == 0 {
		return make([]byte, 0, blockSize)
	}
	block := b.spare[n-1]
	b.spare = b.spare[:n-1]
	return block[:0]
}

func (b *Backlog) trim() {
	needed := b.end - int64(b.size)
	for _, c := range b.cursors {
		needed = min(needed, c.offset)
	}
	n := 0
	for ; n < len(b.blocks) && len(b.blocks[n]) == blockSize && b.start+blockSize <= needed; n++ {
		if b.start += blockSize; len(b.spare) < spareBlocks {
			b.spare = append(b.spare, b.blocks[n])
		}
	}
	b.blocks = slices.Delete(b.blocks, 0, n)
}

// Resize sets how much is kept for partial resynchronisation, and lets go of what is no longer needed.
func (b *Backlog) Resize(size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.size = size
	b.trim()
}

// Span returns the offsets between which the stream is held.
func (b *Backlog) Span() (start, end int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.start, b.end
}

// HeldBeyond is how much more is held than a backlog of a size would hold without cursors.
func (b *Backlog) HeldBeyond(size int) int {
	start, end := b.Span()
	return max(int(end-start)-size-2*blockSize, 0) // it is trimmed by whole blocks, when a new one is needed
}

// Cursor is one reader's place in the stream. One goroutine reads and closes it.
type Cursor struct {
	backlog *Backlog
	offset  int64 // everything before it has been used
	lent    int64 // the bytes that Next returned last
	waiting bool
	wake    chan struct{}
}

// Open returns a cursor at an offset, or nil if the backlog does not reach it.
func (b *Backlog) Open(offset int64) *Cursor {
	b.mu.Lock()
	defer b.mu.Unlock()
	if offset < b.start || offset > b.end {
		return nil
	}
	c := &Cursor{backlog: b, offset: offset, wake: make(chan struct{}, 1)}
	b.cursors = append(b.cursors, c)
	return c
}

// Wait returns when there is more to read, or false if done is closed first. It gives back what Next returned.
func (c *Cursor) Wait(done <-chan struct{}) bool {
	b := c.backlog
	b.mu.Lock()
	c.offset, c.lent = c.offset+c.lent, 0
	empty := c.offset == b.end
	c.waiting = empty
	b.mu.Unlock()
	if empty {
		select {
		case <-c.wake:
		case <-done:
			return false
		}
	}
	return true
}

// Next appends the next pieces of the stream to dst. They are valid until Wait or Close, one of which comes next.
func (c *Cursor) Next(dst [][]byte) [][]byte {
	b := c.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	from := c.offset - b.start
	skip := from % blockSize
	for _, block := range b.blocks[from/blockSize : min(from/blockSize+maxRead, int64(len(b.blocks)))] {
		dst = append(dst, block[skip:])
		c.lent, skip = c.lent+int64(len(block))-skip, 0
	}
	return dst
}

// Offset is how far the stream has been used. Any goroutine may ask.
func (c *Cursor) Offset() int64 {
	c.backlog.mu.Lock()
	defer c.backlog.mu.Unlock()
	return c.offset
}

// Close lets the backlog forget the cursor.
func (c *Cursor) Close() {
	b := c.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	b.cursors = slices.DeleteFunc(b.cursors, func(other *Cursor) bool { return other == c })
	b.trim()
}
