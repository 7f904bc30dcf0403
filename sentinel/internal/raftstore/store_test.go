package raftstore

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
)

const entries = 120 // enough for a branch page

func open(t *testing.T, dir string) (*Store, error) {
	return Open(t.Context(), dir, func(err error) { t.Errorf("halted: %v", err) })
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func entryData(index uint64) []byte {
	return fmt.Appendf(nil, `{"N":%d,"Pad":"%s"}`, index, strings.Repeat("x", int(index%7*index%5*200)))
}

// filled returns the directory of a closed store.
func filled(t *testing.T) string {
	dir := t.TempDir()
	s, err := open(t, dir)
	check(t, err)
	check(t, errors.Join(s.SetRecord([]byte(`{"ID":"me"}`)), s.SetUint64([]byte(termKey), 7)))
	var batch []*raft.Log
	for index := uint64(1); index <= entries+20; index++ {
		batch = append(batch, &raft.Log{Index: index, Term: 7, Type: raft.LogCommand, Data: entryData(index)})
	}
	check(t, errors.Join(s.StoreLogs(batch), s.DeleteRange(entries+1, entries+20), s.Close()))
	return dir
}

// compare says how a store differs from what filled wrote.
func compare(s *Store) error {
	record, recordErr := s.Record()
	term, termErr := s.GetUint64([]byte(termKey))
	last, lastErr := s.LastIndex()
	if err := errors.Join(recordErr, termErr, lastErr); err != nil || !bytes.HasSuffix(record, []byte(`"ID":"me"}`)) || term != 7 || last != entries {
		return errors.Join(fmt.Errorf("record %s, term %d, last index %d", record, term, last), err)
	}
	for index := uint64(1); index <= entries; index++ {
		var entry raft.Log
		if err := s.GetLog(index, &entry); err != nil || entry.Term != 7 || !bytes.Equal(entry.Data, entryData(index)) {
			return errors.Join(fmt.Errorf("entry %d is %+v", index, entry), err)
		}
	}
	return nil
}

func TestDamageIsRefusedOrHarmless(t *testing.T) {
	dir := filled(t)
	path := filepath.Join(dir, fileName)
	intact, err := os.ReadFile(path)
	check(t, err)
	m, err := latestMeta(intact)
	check(t, err)
	random := rand.New(rand.NewPCG(1, 2))
	refused := 0
	const rounds = 300
	for range rounds {
		data := slices.Clone(intact)
		at := random.Uint64N(m.pages)*m.pageSize + random.Uint64N(128) // where a page has its header and offsets
		data[at] ^= 1 << random.UintN(8)
		check(t, os.WriteFile(path, data, 0o600))
		s, err := open(t, dir)
		if err == nil {
			if err := errors.Join(compare(s), s.Close()); err != nil {
				t.Fatalf("a flip in byte %d went unnoticed: %v", at, err)
			}
			continue
		}
		refused++
		if after, _ := os.ReadFile(path); !strings.Contains(err.Error(), path+" is damaged") || !bytes.Equal(after, data) {
			t.Fatalf("after a flip in byte %d the file changed, or the error is: %v", at, err)
		}
	}
	if refused == 0 || refused == rounds {
		t.Errorf("%d of %d files were refused", refused, rounds)
	}
}

func TestACrashWhileCreatingTheFileIsNotDamage(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, fileName+".new"), nil, 0o600))
	for range 2 {
		s, err := open(t, dir)
		check(t, err)
		check(t, s.Close())
	}
}

func TestADirectoryInUseIsRefused(t *testing.T) {
	dir := t.TempDir()
	s, err := open(t, dir)
	check(t, err)
	if _, err := open(t, dir); err == nil || !strings.Contains(err.Error(), "another sentinel is using") {
		t.Error(err)
	}
	check(t, s.Close())
}
