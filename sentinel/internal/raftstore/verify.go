package raftstore

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc64"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/redoubt-kv/redoubt/cluster"
)

// The names under which raft and its bolt store keep their state.
const (
	logBucket    = "logs"
	stableBucket = "conf"
	termKey      = "CurrentTerm"
	voteTermKey  = "LastVoteTerm"
	voteKey      = "LastVoteCand"
)

func damaged(dir, path string, what error) error {
	return fmt.Errorf("%s is damaged: %w. It has been left as it is. Move %s away and start this sentinel again: it joins the "+
		"others as a new member. If they have no majority, see \"After losing a majority for good\" in docs/sentinel.md", path, what, dir)
}

// verify reads all that raft will read of a state directory, and writes nothing.
func verify(dir string) error {
	path := filepath.Join(dir, fileName)
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	// The file of a running sentinel changes as it is read, and would look damaged.
	for deadline := time.Now().Add(lockWait); errors.Is(syscall.Flock(int(file.Fd()), syscall.LOCK_SH|syscall.LOCK_NB), syscall.EWOULDBLOCK); {
		if time.Now().After(deadline) {
			return inUse(dir)
		}
		time.Sleep(retryPeriod)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	snapshotIndex, err := verifySnapshots(dir)
	if err != nil {
		return err
	}
	buckets, err := readBuckets(data)
	if err == nil {
		err = verifyBuckets(buckets, snapshotIndex)
	}
	if err != nil {
		return damaged(dir, path, err)
	}
	log, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{ReadOnly: true, Timeout: lockWait}})
	if err != nil {
		return fmt.Errorf("cannot open %s: %w", path, err)
	}
	defer log.Close()
	if err := verifyEntries(log, buckets[logBucket], snapshotIndex); err != nil {
		return damaged(dir, path, err)
	}
	return nil
}

func verifyBuckets(buckets map[string][]item, snapshotIndex uint64) error {
	for name, items := range buckets {
		if name != logBucket && name != stableBucket || slices.ContainsFunc(items, func(it item) bool { return it.isBucket }) {
			return fmt.Errorf("the bucket %q is not a sentinel's", name)
		}
	}
	present := map[string]bool{}
	for _, it := range buckets[stableBucket] {
		var err error
		switch string(it.key) {
		case termKey, voteTermKey:
			_, err = unsealNumber(it.value)
		case recordKey:
			err = checkRecord(it.value)
		case voteKey:
		default:
			err = errors.New("no sentinel writes it")
		}
		if err != nil {
			return fmt.Errorf("the value %q: %w", it.key, err)
		}
		present[string(it.key)] = true
	}
	hasLog := len(buckets[logBucket]) > 0 || snapshotIndex > 0
	if !present[recordKey] && (hasLog || len(present) > 0) || hasLog && !present[termKey] {
		return errors.New("the sentinel's identity or its term is missing")
	}
	return nil
}

// verifyEntries allows gaps up to the snapshot, which are left when one is received from the leader.
func verifyEntries(log raft.LogStore, items []item, snapshotIndex uint64) error {
	next := snapshotIndex + 1
	for _, it := range items {
		if len(it.key) != numberSize {
			return fmt.Errorf("an entry has the key %q", it.key)
		}
		index := binary.BigEndian.Uint64(it.key)
		if index > next {
			return fmt.Errorf("entries %d to %d are neither in it nor in a snapshot", next, index-1)
		}
		next = max(next, index+1)
		var entry raft.Log
		if err := readEntry(log, index, &entry); err != nil {
			return err
		}
		if err := verifyData(&entry); err != nil {
			return fmt.Errorf("entry %d: %w", index, err)
		}
	}
	return nil
}

// verifyData is all that protects an entry that has no checksum.
func verifyData(entry *raft.Log) (err error) {
	defer func() {
		if cause := recover(); cause != nil { // how DecodeConfiguration fails
			err = fmt.Errorf("%v", cause)
		}
	}()
	switch entry.Type {
	case raft.LogCommand:
		if !json.Valid(entry.Data) {
			return errors.New("it is not JSON")
		}
	case raft.LogConfiguration:
		return verifyMembers(raft.DecodeConfiguration(entry.Data))
	case raft.LogAddPeerDeprecated, raft.LogRemovePeerDeprecated:
		return errors.New("no sentinel writes its type")
	}
	return nil
}

// verifyMembers relies on a sentinel's raft address being its ID.
func verifyMembers(c raft.Configuration) error {
	if len(c.Servers) == 0 || slices.ContainsFunc(c.Servers, func(s raft.Server) bool {
		return s.Suffrage != raft.Voter || !cluster.ValidID(s.ID) || string(s.ID) != string(s.Address)
	}) {
		return errors.New("its list of members is not valid")
	}
	return nil
}

// snapshotName is what the name of a snapshot's directory says.
type snapshotName struct {
	name        string
	term, index uint64
}

// snapshotMeta is meta.json.
type snapshotMeta struct {
	raft.SnapshotMeta
	CRC []byte
}

// verifySnapshots returns the last index in the newest snapshot, or 0. Only that one has to be intact: a crash can
// leave an older one half removed.
func verifySnapshots(dir string) (uint64, error) {
	entries, err := os.ReadDir(filepath.Join(dir, snapshotsDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, err
	}
	var names []snapshotName
	for _, e := range entries {
		n := snapshotName{name: e.Name()}
		_, err := fmt.Sscanf(n.name, "%d-%d-", &n.term, &n.index)
		if err == nil && e.IsDir() && filepath.Ext(n.name) != ".tmp" {
			names = append(names, n)
		}
	}
	if len(names) == 0 {
		return 0, nil
	}
	slices.SortFunc(names, func(a, b snapshotName) int { // newest first, as raft has them
		return cmp.Or(cmp.Compare(b.term, a.term), cmp.Compare(b.index, a.index), cmp.Compare(b.name, a.name))
	})
	for i, n := range names {
		path := filepath.Join(dir, snapshotsDir, n.name, "meta.json")
		m, err := readSnapshotMeta(path)
		if err != nil && i > 0 {
			continue // raft skips it too
		}
		if err == nil {
			err = m.verify(n)
		}
		if err != nil {
			return 0, damaged(dir, path, err)
		}
		if i > 0 {
			continue
		}
		path = filepath.Join(filepath.Dir(path), "state.bin")
		if err := m.verifyState(path); err != nil {
			return 0, damaged(dir, path, err)
		}
	}
	return names[0].index, nil
}

func readSnapshotMeta(path string) (m snapshotMeta, err error) {
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &m)
	}
	return m, err
}

func (m snapshotMeta) verify(n snapshotName) error {
	if m.Version != raft.SnapshotVersionMax || m.ID != n.name || m.Term != n.term || m.Index != n.index || m.ConfigurationIndex > m.Index {
		return errors.New("it does not match the name of its directory")
	}
	return verifyMembers(m.Configuration)
}

func (m snapshotMeta) verifyState(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if int64(len(data)) != m.Size {
		return fmt.Errorf("it has %d bytes, and the meta.json beside it says %d", len(data), m.Size)
	}
	if !bytes.Equal(m.CRC, binary.BigEndian.AppendUint64(nil, crc64.Checksum(data, crc64.MakeTable(crc64.ECMA)))) {
		return errors.New("its checksum is not the one in the meta.json beside it")
	}
	return nil
}
