package conf

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxQueuedLog is how many bytes of lines may wait for the output: about ten thousand lines.
	maxQueuedLog = 1 << 20
	// flushLimit keeps an output that is blocked from holding up the process's exit.
	flushLimit = time.Second
)

// logEntry is one line of the log.
type logEntry struct {
	level   Level
	role    byte
	at      time.Time
	message string
	// droppedBefore counts the lines that found the queue full between the previous entry and this one.
	droppedBefore int64
}

// queuedEntrySize is what an entry costs besides its message.
const queuedEntrySize = 64

func (e *logEntry) size() int { return queuedEntrySize + len(e.message) }

// logQueue keeps callers, who may hold a lock that a whole server needs, from waiting for a pipe, a disk or syslog.
// A goroutine writes the entries in order, and exists only while there are some.
type logQueue struct {
	dropped atomic.Int64

	mu      sync.Mutex
	entries []logEntry
	size    int           // of entries, and of the one being written
	skipped int64         // dropped since the last entry was queued
	drained chan struct{} // closed when the goroutine ends; nil while there is none

	unreported int64 // dropped, and not yet mentioned in the log; only the goroutine uses it
}

func (l *Logger) enqueue(e logEntry) {
	q := &l.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.drained != nil && q.size+e.size() > maxQueuedLog {
		q.skipped++
		q.dropped.Add(1)
		return
	}
	e.droppedBefore = q.skipped
	q.skipped = 0
	q.entries = append(q.entries, e)
	q.size += e.size()
	if q.drained == nil {
		q.drained = make(chan struct{})
		go l.drain()
	}
}

func (l *Logger) drain() {
	q := &l.queue
	for e, ok := q.next(); ok; e, ok = q.next() {
		q.unreported += e.droppedBefore
		if q.unreported > 0 && l.write(l.dropNotice(q.unreported)) == nil {
			q.unreported = 0
		}
		if e.level != Nothing && l.write(e) != nil {
			q.unreported++
			q.dropped.Add(1)
		}
		q.mu.Lock()
		q.size -= e.size()
		q.mu.Unlock()
	}
}

// next takes the oldest entry. If there is none, the goroutine must end.
func (q *logQueue) next() (logEntry, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.entries) > 0 {
		e := q.entries[0]
		q.entries[0] = logEntry{}
		q.entries = q.entries[1:]
		return e, true
	}
	if q.skipped > 0 { // no later line carries the count, so an entry without a line does
		e := logEntry{level: Nothing, droppedBefore: q.skipped}
		q.skipped = 0
		q.size += e.size()
		return e, true
	}
	close(q.drained)
	q.entries = nil
	q.drained = nil
	return logEntry{}, false
}

func (l *Logger) dropNotice(lines int64) logEntry {
	message := fmt.Sprintf("Dropped %d log lines, because the log's output was blocked or failing", lines)
	return logEntry{level: Warning, role: byte(l.role.Load()), at: time.Now(), message: message}
}

// Flush waits until the lines logged so far are written, for a second at most.
func (l *Logger) Flush() {
	if l == nil {
		return
	}
	l.queue.mu.Lock()
	drained := l.queue.drained
	l.queue.mu.Unlock()
	if drained == nil {
		return
	}
	select {
	case <-drained:
	case <-time.After(flushLimit):
	}
}

// Dropped counts the lines that were lost because the output was blocked or failing.
func (l *Logger) Dropped() int64 {
	if l == nil {
		return 0
	}
	return l.queue.dropped.Load()
}
