package node

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
)

// groupIdentityFile is the identity's name outside cluster mode, where cluster-config-file names it.
const groupIdentityFile = "redoubt-node.conf"

// identity is what a node remembers of itself between runs.
type identity struct {
	Format      int
	ID          cluster.NodeID
	Incarnation cluster.Incarnation
	Deployment  string `json:",omitempty"`
	// Registered is the latest run that is known to have registered. It may be behind.
	Registered cluster.Incarnation `json:",omitempty"`
	LastMaster cluster.NodeID      `json:",omitempty"`
	// WholeSince, if set, claims that the data files hold all that the node has acknowledged since that run.
	WholeSince cluster.Incarnation `json:",omitempty"`
	Evidence   evidence            `json:",omitzero"`
	Topology   *cluster.Topology   `json:",omitempty"` // of a cluster node that has no sentinels
}

func (id *identity) withdrawClaim() {
	id.WholeSince = 0
	id.Evidence = evidence{}
}

// identityFile keeps an identity on disk, and other nodes away from it. It has its own lock, which is held
// while the disk is waited for, so never call it under the executor's once the node runs.
type identityFile struct {
	path  string
	lock  *os.File
	inode uint64 // of lock

	mu     sync.Mutex
	stored identity
}

func openIdentity(path string) (*identityFile, error) {
	lock, err := os.OpenFile(path+".lock", os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot keep this node's identity: %w", err)
	}
	f := &identityFile{path: path, lock: lock}
	if unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		err = fmt.Errorf("another node is using %s; give each its own dir", path)
	} else {
		var info unix.Stat_t
		err = errors.Join(unix.Fstat(int(lock.Fd()), &info), f.read())
		f.inode = info.Ino
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return f, nil
}

func (f *identityFile) read() error {
	data, err := os.ReadFile(f.path)
	s := &f.stored
	switch {
	case errors.Is(err, fs.ErrNotExist) || err == nil && len(data) == 0:
		*s = identity{Format: cluster.Format, ID: cluster.NewID[cluster.NodeID]()}
	case err != nil:
		return err
	case json.Unmarshal(data, s) != nil || !cluster.ValidID(s.ID):
		return fmt.Errorf("%s is not a Redoubt node's identity (Redis's own is not read); remove it to start as a new node", f.path)
	case s.Format != cluster.Format:
		return fmt.Errorf("%s is in format %d; this version reads format %d", f.path, s.Format, cluster.Format)
	case s.Topology != nil:
		if err := s.Topology.Check(); err != nil {
			return fmt.Errorf("%s: %w", f.path, err)
		}
	}
	return nil
}

func (f *identityFile) get() identity {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.stored
}

// update returns once the change is on disk. If change fails, nothing is stored.
func (f *identityFile) update(change func(*identity) error) error {
	return f.updateThen(change, func() {})
}

// updateThen is update with something to do after a success, before any other change.
func (f *identityFile) updateThen(change func(*identity) error, then func()) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	next := f.stored
	if err := change(&next); err != nil {
		return err
	}
	if next != f.stored {
		if err := f.write(next); err != nil {
			return err
		}
	}
	then()
	return nil
}

func (f *identityFile) write(next identity) error {
	data, err := json.Marshal(next)
	if err == nil {
		err = conf.WriteLines(f.path, []string{string(data)})
	}
	if err != nil {
		return fmt.Errorf("cannot store this node's identity: %w", err)
	}
	f.stored = next
	return nil
}

// nextIncarnation takes the clock into account, so that an identity restored from a backup still moves forward.
func nextIncarnation(last cluster.Incarnation) cluster.Incarnation {
	return max(last+1, cluster.Incarnation(time.Now().UnixMilli()))
}
