// Package raftstore is a sentinel's raft log on disk. It adds three things to the bolt store that it wraps: it checks
// the files before anything trusts them, it says when the disk is failing, and it never hands raft an error that raft
// would panic at. A Store is safe for concurrent use.
package raftstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/redoubt-kv/redoubt/cluster"
)

const (
	fileName     = "raft.db"
	snapshotsDir = "snapshots"
	recordKey    = "redoubt"

	// A failover takes four of the leader's writes in turn, or else one and then an election. Either must fit in the 2 s that
	// the liveness bound allows after down-after.
	slowWrite = 400 * time.Millisecond
	// fastWrite leaves a member time for the three writes of a vote within raft's election timeout.
	fastWrite = 100 * time.Millisecond
	hungWrite = 5 * time.Second
	// retryPeriod spaces the attempts at a write that raft is waiting for.
	retryPeriod = 100 * time.Millisecond
	// lockWait covers a predecessor that is still exiting.
	lockWait = time.Second
)

// Store is raft's LogStore and StableStore, and holds the sentinel's own record.
type Store struct {
	path string
	bolt *raftboltdb.BoltStore
	ctx  context.Context
	halt func(error)

	panicked atomic.Bool // bolt has, and may hold its locks for ever

	writing sync.Mutex // held across a write and its retries

	mu       sync.Mutex // never held during I/O
	began    time.Time  // of the attempt in progress; zero if there is none
	lastTook time.Duration
	lastErr  error
	lastFast time.Time
}

// Open checks a state directory, which it creates if need be, and keeps it locked. It changes nothing in one that is
// damaged. halt is told of damage that appears later, and must end ctx.
func Open(ctx context.Context, dir string, halt func(error)) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &Store{path: filepath.Join(dir, fileName), ctx: ctx, halt: halt}
	_, err := os.Stat(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		err = create(s.path)
	} else {
		err = verify(dir)
	}
	if err != nil {
		return nil, err
	}
	if s.bolt, err = openBolt(s.path); err != nil {
		return nil, err
	}
	return s, nil
}

func openBolt(path string) (*raftboltdb.BoltStore, error) {
	bolt, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: lockWait}})
	if errors.Is(err, bbolt.ErrTimeout) {
		return nil, inUse(filepath.Dir(path))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open %s: %w", path, err)
	}
	return bolt, nil
}

// create gives the file its name only once it is whole, or after a crash it would pass for a damaged one.
func create(path string) error {
	dir, draft := filepath.Dir(path), path+".new"
	bolt, err := openBolt(draft)
	if err != nil {
		return errors.Join(err, os.RemoveAll(draft))
	}
	if _, err := os.Stat(path); err == nil { // another sentinel has just made it
		return errors.Join(inUse(dir), bolt.Close())
	}
	err = os.RemoveAll(filepath.Join(dir, snapshotsDir)) // snapshots without their log were another member's
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err == nil {
		err = syncDir(dir)
	}
	return errors.Join(err, bolt.Close())
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func inUse(dir string) error {
	return fmt.Errorf("another sentinel is using %s; give each its own dir or state-dir", dir)
}

// Path is the log's file.
func (s *Store) Path() string { return s.path }

// Close waits for a write that is in progress.
func (s *Store) Close() error {
	if s.panicked.Load() {
		return nil
	}
	return s.bolt.Close()
}

// Sickness says what the latest write shows of the disk. It never blocks.
func (s *Store) Sickness() cluster.Sickness {
	s.mu.Lock()
	defer s.mu.Unlock()
	var waited time.Duration
	if !s.began.IsZero() {
		waited = time.Since(s.began)
	}
	switch {
	case waited > hungWrite:
		return cluster.Sickness{Cause: cluster.DiskHung, Detail: fmt.Sprintf("a write to %s has not returned for over %v", s.path, hungWrite)}
	case s.lastErr != nil:
		return cluster.Sickness{Cause: cluster.DiskFailed, Detail: fmt.Sprintf("its raft log cannot be written: %v", s.lastErr)}
	case max(waited, s.lastTook) > slowWrite:
		return cluster.Sickness{Cause: cluster.DiskSlow, Detail: fmt.Sprintf("a write to %s takes over %v", s.path, slowWrite)}
	}
	return cluster.Sickness{}
}

// SinceFastWrite returns how long ago the latest write began that succeeded and was fast. It never blocks.
func (s *Store) SinceFastWrite() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.lastFast)
}

// access runs an operation on the mapped file. Damage that has appeared since Open faults or panics in it, and halts.
func (s *Store) access(operation func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			s.panicked.Store(true)
			err = damaged(filepath.Dir(s.path), s.path, fmt.Errorf("it has changed while in use: %v", cause))
			s.halt(err)
		}
	}()
	return operation()
}

// attempt makes one write, and keeps its outcome for Sickness. The caller holds s.writing.
func (s *Store) attempt(write func() error) error {
	s.mu.Lock()
	s.began = time.Now()
	s.mu.Unlock()
	err := s.access(write)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastTook = time.Since(s.began)
	s.lastErr = err
	if err == nil && s.lastTook <= fastWrite {
		s.lastFast = s.began
	}
	s.began = time.Time{}
	return err
}

// persist repeats a write until it succeeds, so that to raft a full disk is a slow one. It fails once the sentinel stops.
func (s *Store) persist(write func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	for {
		err := s.attempt(write)
		if err == nil {
			return nil
		}
		select {
		case <-time.After(retryPeriod):
		case <-s.ctx.Done():
			return err
		}
	}
}

// abandon ends the calling goroutine of raft's, in a sentinel that is stopping. Raft panics if it cannot store its
// term or read an entry, and it would break its promises if it were told that it could.
func abandon() { runtime.Goexit() }

// Record returns the sentinel's own record, a JSON object, or nil if there is none yet.
func (s *Store) Record() ([]byte, error) {
	data, err := s.Get([]byte(recordKey))
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return nil, nil
	}
	return data, err
}

// SetRecord makes one attempt to replace the record.
func (s *Store) SetRecord(object []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.attempt(func() error { return s.bolt.Set([]byte(recordKey), sealRecord(object)) })
}

// Get implements raft.StableStore.
func (s *Store) Get(key []byte) (value []byte, err error) {
	err = s.access(func() (err error) {
		value, err = s.bolt.Get(key)
		return err
	})
	return value, err
}

// Set implements raft.StableStore.
func (s *Store) Set(key, value []byte) error {
	return s.persist(func() error { return s.bolt.Set(key, value) })
}

// GetUint64 implements raft.StableStore.
func (s *Store) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if err != nil {
		return 0, err
	}
	return unsealNumber(value)
}

// SetUint64 implements raft.StableStore.
func (s *Store) SetUint64(key []byte, n uint64) error {
	// Raft stores its term again as it starts, on the goroutine of its caller, which must not wait for the disk.
	stored, _ := s.GetUint64(key) // raft too takes an absent number for 0
	if stored != n && s.Set(key, sealNumber(n)) != nil {
		abandon()
	}
	return nil
}

// FirstIndex implements raft.LogStore.
func (s *Store) FirstIndex() (uint64, error) { return s.index(s.bolt.FirstIndex) }

// LastIndex implements raft.LogStore.
func (s *Store) LastIndex() (uint64, error) { return s.index(s.bolt.LastIndex) }

func (s *Store) index(read func() (uint64, error)) (index uint64, err error) {
	err = s.access(func() (err error) {
		index, err = read()
		return err
	})
	return index, err
}

// GetLog implements raft.LogStore.
func (s *Store) GetLog(index uint64, entry *raft.Log) error {
	err := s.access(func() error {
		err := readEntry(s.bolt, index, entry)
		if err != nil && !errors.Is(err, raft.ErrLogNotFound) && s.ctx.Err() == nil {
			s.halt(damaged(filepath.Dir(s.path), s.path, err))
		}
		return err
	})
	if err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		abandon()
	}
	return err
}

// StoreLog implements raft.LogStore.
func (s *Store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs implements raft.LogStore.
func (s *Store) StoreLogs(entries []*raft.Log) error {
	sealed := make([]*raft.Log, len(entries))
	for i, entry := range entries {
		sealed[i] = sealEntry(*entry)
	}
	return s.persist(func() error { return s.bolt.StoreLogs(sealed) })
}

// DeleteRange implements raft.LogStore.
func (s *Store) DeleteRange(first, last uint64) error {
	return s.persist(func() error { return s.bolt.DeleteRange(first, last) })
}
