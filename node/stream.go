package node

import (
	"slices"
	"strconv"

	"github.com/redoubt-kv/redoubt/internal/resp"
)

// journal is the AOF as the executor sees it.
type journal interface {
	// append takes a copy of the next commands. The lock is held.
	append(chunk)
	// sequence numbers the end of what has been appended. The lock is held.
	sequence() int64
	// synced is the sequence number up to which commands have been fsynced. The lock is held.
	synced() int64
	// await blocks until the commands up to a sequence number are as safe as appendfsync promises, and reports false
	// if they cannot be. The lock is not held.
	await(sequence int64) bool
}

// chunk is a run of whole commands and transactions that change data.
type chunk struct {
	commands []byte
	firstDB  int   // the database that must be selected before them; -1 if they begin by selecting one
	lastDB   int   // the one that is selected after them
	offset   int64 // the replication offset after them
}

// keptStream is the largest stream buffer that is reused.
const keptStream = 1 << 20

// stream gathers the effects of the commands that run in one hold of the lock. A unit is the effects of one top-level
// command; one of several commands is wrapped in MULTI and EXEC.
type stream struct {
	pending      []byte
	firstDB      int // selected before pending
	db           int // selected after pending; -1 makes the next command select its own
	unitStart    int
	unitCommands int
	muted        bool  // a script has turned replication off
	lastWrite    int64 // the replication offset after the last unit
}

// propagate adds a command's effect to the stream. db is -1 for a command that needs none.
func (n *Node) propagate(db int, args ...[]byte) {
	s := &n.stream
	if n.cluster != nil && len(n.cluster.moves.exports) > 0 {
		n.collect(args)
	}
	if n.repl.backlog == nil && n.journal == nil || s.muted {
		return
	}
	if c := n.current; c != nil && (c.origin == fromMaster || c.origin == fromLog) {
		return // the master's commands are passed on as they came
	}
	if db != s.db && db >= 0 {
		var digits [20]byte
		s.pending = resp.AppendBulk(append(s.pending, "*2\r\n$6\r\nSELECT\r\n"...), strconv.AppendInt(digits[:0], int64(db), 10))
		s.db = db
	}
	if s.unitCommands++; s.unitCommands == 1 {
		s.unitStart = len(s.pending)
	}
	s.pending = resp.AppendCommand(s.pending, args...)
}

// endUnit reports whether the unit held anything.
func (s *stream) endUnit() bool {
	if s.unitCommands == 0 {
		return false
	}
	if s.unitCommands > 1 {
		s.pending = append(slices.Insert(s.pending, s.unitStart, []byte("*1\r\n$5\r\nMULTI\r\n")...), "*1\r\n$4\r\nEXEC\r\n"...)
	}
	s.unitCommands = 0
	return true
}

// flushStream hands the finished units to the replicas and the AOF. Call it before reading the replication offset or
// beginning a snapshot that must match it.
func (n *Node) flushStream() {
	s := &n.stream
	if len(s.pending) == 0 {
		return
	}
	s.endUnit()
	if n.repl.isMaster() {
		n.feedReplicas(s.pending)
		s.lastWrite = n.repl.offset
	}
	if n.journal != nil {
		n.journal.append(chunk{s.pending, s.firstDB, s.db, n.repl.offset})
	}
	if s.pending, s.firstDB = s.pending[:0], s.db; cap(s.pending) > keptStream {
		s.pending = nil
	}
}

// flushWholeUnits is flushStream for a command that may be in a transaction or a script, which must not be cut in two.
func (n *Node) flushWholeUnits() {
	if n.busy == nil && n.stream.unitCommands == 0 {
		n.flushStream()
	}
}

// restartStream makes the stream readable from this point on, for a reader that knows no selected database.
func (n *Node) restartStream() {
	n.flushStream()
	n.stream.firstDB, n.stream.db = -1, -1
}
