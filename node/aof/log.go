package aof

import (
	"cmp"
	"errors"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/disk"
)

// keptBuffer is the largest buffer that a Log reuses.
const keptBuffer = 4 << 20

var errClosed = errors.New("the AOF is closed")

// Entry is a run of whole commands and transactions.
type Entry struct {
	Commands []byte
	// FirstDB must be selected before the commands, unless it is -1.
	FirstDB int
	// After is the position after them. Its DB is -1 if they leave none selected.
	After Position
	// Time is when they ran, in Unix seconds, or 0 to leave that out.
	Time int64
}

// A segment is the commands that are yet to be written to one file. With no file they are dropped, since a base that
// holds their effects is still to be taken.
type segment struct {
	file disk.File
	data []byte
	end  int64

	sum    checksum
	summed bool // the count has been begun in this file
}

// Log appends commands to increments. Append only copies. Whoever then waits writes, and syncs, for everybody who has
// appended so far, so a busy node pays for one write and one fsync for each group of clients.
//
// Each append has a sequence number. The log is anchored while the manifest leads up to its present file; before that,
// nothing in it counts as durable.
type Log struct {
	yield    func()
	appended atomic.Int64
	promised atomic.Int64 // as safe as the policy demands
	durable  atomic.Int64

	mu      sync.Mutex
	idle    sync.Cond // signalled at every change that a waiter may care about
	writing bool
	syncing bool
	// When the write and the fsync in progress began. A write includes the fsync that its replies wait for.
	writeBegan, syncBegan time.Time

	segments []*segment // the last takes the appends
	spare    []byte
	db       int
	time     int64
	position Position
	noted    bool  // position is the last thing appended, or need not be noted
	size     int64 // the bytes appended since the last Rotate

	always          bool
	written, synced int64
	anchored        bool
	breaks          int64 // how often the anchor has been lost
	stuck           error // from a write, which is tried again
	broken          error // from a sync: what the file holds is unknown, so only a new base helps
	closed          bool
}

// NewLog returns a log that continues the given increment, or that waits for a Fresh rewrite if that is nil. yield
// makes runnable the goroutines whose sockets are ready.
func NewLog(increment disk.File, yield func()) *Log {
	l := &Log{yield: yield, segments: []*segment{{file: increment, end: 1}}, db: -1, noted: true, anchored: increment != nil, written: 1, synced: 1}
	l.idle.L = &l.mu
	l.appended.Store(1)
	if l.anchored {
		l.advance()
	}
	return l
}

func (l *Log) current() *segment { return l.segments[len(l.segments)-1] }

// Append adds commands. With none, it records only the position.
func (l *Log) Append(e Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.current()
	if s.end = l.appended.Add(1); s.file == nil {
		return
	}
	before := len(s.data)
	if !s.summed && e.After.ID != "" {
		s.summed = true
		s.data = append(s.data, sumAnnotation+"\r\n"...)
	}
	unsummed := len(s.data)
	if e.Time > l.time {
		l.time = e.Time
		s.data = append(strconv.AppendInt(append(s.data, timeAnnotation...), e.Time, 10), "\r\n"...)
	}
	if len(e.Commands) > 0 {
		if e.FirstDB >= 0 && e.FirstDB != l.db {
			s.data = resp.AppendCommand(s.data, "SELECT", strconv.Itoa(e.FirstDB))
		}
		s.data, l.db = append(s.data, e.Commands...), e.After.DB
	}
	if s.summed {
		s.sum.add(s.data[unsummed:])
	}
	l.size += int64(len(s.data) - before)
	l.position, l.noted = e.After, e.After.ID == ""
}

// note ends the buffered commands with their position.
func (l *Log) note() {
	if s := l.current(); !l.noted {
		before := len(s.data)
		l.noted = true
		s.data = l.position.append(s.data)
		s.sum.add(s.data[before:])
		s.data = s.sum.appendLine(s.data)
		l.size += int64(len(s.data) - before)
	}
}

// Sequence is the number of the last append.
func (l *Log) Sequence() int64 { return l.appended.Load() }

// Durable is the number of the last append that would survive a power cut.
func (l *Log) Durable() int64 { return l.durable.Load() }

// SetAlways says whether Await waits for an fsync, or only for the write.
func (l *Log) SetAlways(always bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.always = always
	l.advance()
	l.idle.Broadcast()
}

func (l *Log) advance() {
	if l.broken != nil {
		return
	}
	if l.anchored {
		l.durable.Store(l.synced)
	}
	if l.always {
		l.promised.Store(max(l.promised.Load(), l.durable.Load()))
	} else {
		l.promised.Store(l.written)
	}
}

func (l *Log) failure() error {
	if l.closed {
		return errClosed
	}
	return cmp.Or(l.broken, l.stuck)
}

// Await blocks until an append is as safe as the policy demands, and reports false if it cannot be made so.
func (l *Log) Await(sequence int64) bool {
	if l.promised.Load() >= sequence {
		return true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.promised.Load() < sequence {
		switch {
		case l.failure() != nil:
			return false
		case l.writing || l.always && !l.anchored:
			l.idle.Wait()
		default:
			l.gather()
			l.write(l.always)
		}
	}
	return true
}

// gather lets the clients whose requests have arrived get into the same write.
func (l *Log) gather() {
	l.writing = true
	l.mu.Unlock()
	l.yield()
	runtime.Gosched()
	l.mu.Lock()
}

// write empties the segments, and syncs the last one if asked. It lets go of the lock for each system call.
func (l *Log) write(thenSync bool) {
	l.writing = true
	l.writeBegan = time.Now()
	defer func() {
		l.writing = false
		l.writeBegan = time.Time{}
		l.advance()
		l.idle.Broadcast()
	}()
	for {
		s := l.segments[0]
		last := len(l.segments) == 1
		if l.note(); !l.writeSegment(s) {
			return
		}
		// A file is synced before the next is written to, so that a crash leaves no hole between them.
		if thenSync || !last {
			l.sync()
		}
		if last {
			return
		}
		if l.segments = l.segments[1:]; s.file != nil {
			l.mu.Unlock()
			_ = s.file.Close() // The sync has told all there is to know.
			l.mu.Lock()
		}
	}
}

func (l *Log) writeSegment(s *segment) bool {
	data, end, breaks := s.data, s.end, l.breaks
	s.data, l.spare = l.spare, nil
	n, err := 0, error(nil)
	if len(data) > 0 {
		l.mu.Unlock()
		n, err = s.file.Write(data)
		l.mu.Lock()
	}
	if err != nil && breaks == l.breaks {
		s.data, l.stuck = append(data[n:], s.data...), err
		return false
	}
	if l.written, l.stuck = end, nil; cap(data) <= keptBuffer {
		l.spare = data[:0]
	}
	return true
}

// sync covers everything that has been written, which is all in the first segment's file or in earlier ones that have
// been synced. Syncs never overlap, because the system reports a failure to only one of them.
func (l *Log) sync() {
	for l.syncing {
		l.idle.Wait()
	}
	file, upTo, breaks := l.segments[0].file, l.written, l.breaks
	var err error
	if file != nil && upTo > l.synced && !l.closed {
		l.syncing = true
		l.syncBegan = time.Now()
		l.mu.Unlock()
		err = file.Sync()
		l.mu.Lock()
		l.syncing = false
	}
	if err == nil {
		l.synced = upTo
	} else if breaks == l.breaks {
		l.lose(err)
	}
	l.advance()
	l.idle.Broadcast()
}

// Flush writes what has been appended, trying again what has failed, and syncs it if asked. Others may write during
// that sync.
func (l *Log) Flush(thenSync bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.writing {
		l.idle.Wait()
	}
	if l.closed {
		return errClosed
	}
	if l.write(false); thenSync {
		l.sync()
	}
	return l.failure()
}

// Rotate turns to a rewrite's increment, and returns a token for Anchor. It refuses, and the file stays the caller's,
// if a Continuing rewrite has nothing to continue any more.
func (l *Log) Rotate(r *Rewrite) (token int64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || r.succession == Continuing && !l.anchored {
		return 0, false
	}
	l.turnTo(r.Increment)
	return l.breaks, true
}

func (l *Log) turnTo(file disk.File) {
	l.note()
	l.segments = append(l.segments, &segment{file: file, end: l.appended.Load()})
	l.db, l.time, l.size = -1, 0, 0
}

// Anchor records that the manifest leads up to the file of that Rotate, unless the log has been cut off since.
func (l *Log) Anchor(token int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if token == l.breaks {
		l.anchored, l.broken = true, nil
		l.advance()
		l.idle.Broadcast()
	}
}

// Detach cuts the log off from its files, which what follows would not continue. It then needs a Fresh rewrite. A
// cause makes Await fail until that is done.
func (l *Log) Detach(cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lose(cause)
}

func (l *Log) lose(cause error) {
	l.appended.Add(1)
	l.turnTo(nil)
	for _, s := range l.segments {
		s.data = nil
	}
	l.anchored, l.broken, l.stuck = false, cmp.Or(l.broken, cause), nil
	l.breaks++
	l.idle.Broadcast()
}

// Status is a log's state at one instant.
type Status struct {
	Anchored bool
	Failure  error
	Size     int64 // appended to the present increment
	Buffered int
}

// Status returns the log's state.
func (l *Log) Status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	return Status{Anchored: l.anchored, Failure: l.failure(), Size: l.size, Buffered: len(l.current().data)}
}

// Pending returns for how long the write and the fsync that are in progress have been waiting for the disk.
func (l *Log) Pending(now time.Time) (write, sync time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.writeBegan.IsZero() {
		write = now.Sub(l.writeBegan)
	}
	if l.syncing {
		sync = now.Sub(l.syncBegan)
	}
	return write, sync
}

// Close writes and syncs what is left. Nothing may be appended any more.
func (l *Log) Close() error {
	err := l.Flush(true)
	l.mu.Lock()
	for l.writing || l.syncing {
		l.idle.Wait()
	}
	segments := l.segments
	if l.closed {
		segments = nil
	}
	l.closed = true
	l.idle.Broadcast()
	l.mu.Unlock()
	for _, s := range segments {
		if s.file != nil {
			err = errors.Join(err, s.file.Close())
		}
	}
	return err
}
