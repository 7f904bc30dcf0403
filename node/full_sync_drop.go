package node

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/node/internal/headroom"
)

// A replica that has no room for two copies drops its own from memory during a full sync. It then counts as loading: clients
// get LOADING, it cannot be promoted, and nothing is written over its files. That ends when a sync succeeds. If none does, it
// loads its files again, since they may be the best copy that is left.

const (
	// syncMargin is the memory that a full sync leaves free, for the Go heap and the arena both grow by tens of megabytes.
	syncMargin = 128 << 20
	// minWorthDropping is the least data whose memory would make a difference.
	minWorthDropping = 1 << 20
	// reloadAfter is how long a replica that has a master waits for another full sync to begin.
	reloadAfter = 3 * time.Second
)

var (
	errDropped   = errors.New("the data has been dropped from memory for a full sync")
	errReloading = errors.New("this node is loading its own files again")
)

// droppedCopy is the state of a replica whose data has gone from memory.
type droppedCopy struct {
	active    bool
	reloading bool
	syncedAt  time.Duration // the executor's clock when a full sync was last in progress; in the future after a failed reload
}

// makeRoomBeside returns the dataset.needs of a full sync, beside data of a size.
func (l *link) makeRoomBeside(held int64) func(int64) error {
	return func(bytes int64) error {
		if held < minWorthDropping {
			return nil
		}
		room := headroom.Bytes()
		if room-min(held, syncMargin) >= bytes {
			return nil
		}
		reason := fmt.Sprintf("the master's data does not fit beside this node's %d MB, with %d MB of memory left", held>>20, max(room, 0)>>20)
		if err := l.leaveInSync(); err != nil {
			return fmt.Errorf("%s, and this node cannot leave the in-sync set to drop its own: %w", reason, err)
		}
		held = 0
		return l.dropCopy(reason)
	}
}

// leaveInSync returns once no failover can count on this node's copy. It takes the lock.
func (l *link) leaveInSync() error {
	n := l.node
	var leave cluster.Proposal
	if err := l.step(func() error {
		if s := n.topology.ShardOf(n.id); n.agent != nil && s != nil {
			if _, listed := s.InSyncEntry(n.id); listed {
				leave = cluster.LeaveInSync{Shard: s.ID, Epoch: s.Epoch, Node: n.id}
			}
		}
		return nil
	}); err != nil || leave == nil {
		return err
	}
	ctx, cancel := context.WithTimeout(l.ctx, proposeTimeout)
	defer cancel()
	_, err := n.agent.client.Commit(ctx, leave)
	return err
}

// dropCopy returns once the memory is free. It takes the lock.
func (l *link) dropCopy(reason string) error {
	n := l.node
	if err := l.step(func() error {
		if n.stopping != nil {
			return errors.New("this node is shutting down")
		}
		n.log.Warningf("Dropping the data from memory, and answering LOADING until the full sync ends: %s. The files are kept", reason)
		if n.agent != nil {
			n.markDiverged(reason)
		}
		n.loading = true
		n.disk.loadBegan = time.Now()
		n.repl.dropped = droppedCopy{active: true, syncedAt: n.clock}
		n.forgetData()
		// Their snapshots would keep the memory.
		n.disk.save.stop()
		n.disk.rewrite.stop()
		n.awaitIdle(&n.disk.save)
		n.awaitIdle(&n.disk.rewrite)
		return nil
	}); err != nil {
		return err
	}
	debug.FreeOSMemory()
	return nil
}

// delayNextSync keeps a member that has no room even for one copy from asking for a snapshot each second. It takes the lock.
func (l *link) delayNextSync(failure error) {
	n := l.node
	_ = l.step(func() error { // a link that has been replaced does not try again
		if n.agent != nil && n.repl.dropped.active {
			n.markDiverged(fmt.Sprintf("the full sync failed: %.200s", failure))
		}
		return nil
	})
}

// forgetData leaves the node with no keys and no place in any history.
func (n *Node) forgetData() {
	n.abandonHistory()
	n.repl.history = history{id: n.repl.id}
	_ = n.install(n.newDataset()) // an empty one cannot fail
}

func (n *Node) endDrop() {
	if n.repl.dropped.active {
		n.repl.dropped = droppedCopy{}
		n.loading = false
	}
}

// tendDroppedCopy begins to load the files if no full sync is going to replace them. It runs hz times a second.
func (n *Node) tendDroppedCopy() {
	d, l := &n.repl.dropped, n.repl.link
	switch {
	case !d.active || d.reloading:
	case l != nil && l.state == linkSyncing:
		d.syncedAt = n.clock
	case n.stopping == nil && n.clock > d.syncedAt && (l == nil || n.clock-d.syncedAt > reloadAfter):
		d.reloading = true
		n.log.Warningf("No full sync has succeeded, so this node loads its own files again")
		files, log := n.newLoader(), n.disk.log
		n.tasks.Go(func() { n.reloadFiles(files, log) })
	}
}

// reloadFiles takes the lock. log is nil if the AOF is off.
func (n *Node) reloadFiles(files *loader, log *appendLog) {
	var err error
	if log == nil {
		_, err = files.loadRDB()
	} else if n.disk.directory != nil { // no rewrite runs, so nobody else uses it
		_ = log.Flush(false) // the files are then merely older
		_, err = files.loadAOF(n.disk.directory.Files())
	}
	n.lock()
	defer n.unlock()
	if err != nil {
		n.log.Warningf("Cannot load the files: %v", err)
		n.forgetData()
		n.repl.dropped = droppedCopy{active: true, syncedAt: n.clock + lastResyncDelay}
		return
	}
	n.repl.offset, n.repl.epoch = files.history.offset, files.history.epoch
	n.endDrop()
	if log != nil && !log.anchored {
		n.dataReplaced()
	}
	n.log.Noticef("Loaded %d keys from this node's own files", n.store.Len())
}
