package node

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/node/aof"
	"github.com/redoubt-kv/redoubt/node/config"
	"github.com/redoubt-kv/redoubt/node/disk"
	"github.com/redoubt-kv/redoubt/node/store"
)

const (
	errSaveFailed = "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. " +
		"Commands that may modify the data set are disabled, because this instance is configured to report errors during " +
		"writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB error."
	errAOFFailed = "MISCONF Errors writing to the AOF file: "

	// snapshotPoll is how often a job asks again for a snapshot while all are in use.
	snapshotPoll = 10 * time.Millisecond
)

// persistence is the state of the node's files.
type persistence struct {
	fs disk.FS // set once

	// restored is where the data stood that was loaded at start. With no id, its offset and epoch are lower bounds.
	restored   history
	damaged    bool // the AOF that was loaded is not all as it was written
	loadedKeys int
	loadBegan  time.Time
	loadSize   atomic.Int64 // needs no lock
	loadRead   atomic.Int64 // needs no lock

	save         diskJob
	savedAt      int64 // Unix milliseconds
	savedChanges int64

	// mismatched is set while the AOF fails a checksum. No position after that counts, so it is rewritten when there is one.
	mismatched bool
	rewrite    diskJob
	directory  *aof.Directory // belongs to the rewrite in progress, and needs no lock
	log        *appendLog     // nil while the AOF is off
}

// A diskJob is a kind of background work on files, of which one runs at a time.
type diskJob struct {
	scheduled bool
	cancel    context.CancelFunc // nil unless it is running
	outcome   *diskOutcome       // of the last run

	started, ended time.Duration // the executor's clock
	took           time.Duration
	runs, failures int // the failures are those in a row
	err            error
}

// A diskOutcome's err is set when done is closed.
type diskOutcome struct {
	done chan struct{}
	err  error
}

func (j *diskJob) running() bool { return j.cancel != nil }

func (j *diskJob) stop() {
	if j.running() {
		j.cancel()
	}
}

// launch runs work without the lock. A job that was cancelled counts as neither done nor failed.
func (n *Node) launch(j *diskJob, what string, work func(context.Context) error) {
	ctx, cancel := context.WithCancel(n.ctx)
	j.scheduled, j.cancel, j.outcome, j.started = false, cancel, &diskOutcome{done: make(chan struct{})}, n.clock
	j.runs++
	n.log.Noticef("%s started", what)
	n.applyFsyncPolicy()
	n.tasks.Go(func() {
		defer cancel()
		err := work(ctx)
		n.lock()
		defer n.unlock()
		switch {
		case err == nil:
			n.log.Noticef("%s finished in %v", what, (n.clock - j.started).Round(time.Millisecond))
			j.failures, j.err = 0, nil
		case ctx.Err() == nil:
			n.log.Warningf("%s failed: %v", what, err)
			j.failures, j.err = j.failures+1, err
		}
		j.cancel, j.ended, j.took = nil, n.clock, n.clock-j.started
		j.outcome.err = err
		close(j.outcome.done)
		n.tendPersistence()
	})
}

// awaitIdle returns when a job is not running. It lets go of the lock meanwhile.
func (n *Node) awaitIdle(j *diskJob) {
	for j.running() {
		_ = n.awaitOutcome(j) // It has been logged.
	}
}

// awaitOutcome returns the result of the run in progress. It lets go of the lock meanwhile.
func (n *Node) awaitOutcome(j *diskJob) error {
	outcome := j.outcome
	n.unlock()
	<-outcome.done
	n.lock()
	return outcome.err
}

// awaitImage is takeImage for a job that can wait. It lets go of the lock meanwhile.
func (n *Node) awaitImage(ctx context.Context) (*image, error) {
	for ctx.Err() == nil {
		if im, err := n.takeImage(nil); !errors.Is(err, store.ErrTooManySnapshots) {
			return im, err
		}
		n.unlock()
		time.Sleep(snapshotPoll)
		n.lock()
	}
	return nil, ctx.Err()
}

// writeImage takes the lock.
func writeImage(ctx context.Context, im *image, f disk.File, paced bool) error {
	if !paced {
		return im.writeTo(ctx, f)
	}
	file := &disk.Paced{File: f}
	err := im.writeTo(ctx, file)
	return cmp.Or(err, file.Wait())
}

// tendPersistence starts the jobs that are due. It runs at each tick.
func (n *Node) tendPersistence() {
	if n.ctx.Err() != nil || n.loading {
		return
	}
	n.tendLog()
	if p := &n.disk; !p.save.running() && !p.rewrite.running() && n.stopping == nil && (p.save.scheduled || n.savePointReached()) {
		n.startSave()
	}
}

// reconfigurePersistence applies a change of directives. One made inside a transaction waits for the next tick, since
// turning the AOF on or off would split the transaction's commands in the stream.
func (n *Node) reconfigurePersistence() {
	if n.applyFsyncPolicy(); n.stream.unitCommands == 0 && n.ctx.Err() == nil && !n.loading {
		n.tendLog()
	}
}

// diskFailure returns the error that rules writes out, or nil.
func (n *Node) diskFailure() error {
	switch p := &n.disk; {
	case p.log != nil && p.log.failure != nil:
		return p.log.failure
	case p.save.err != nil && n.config.StopWritesOnBgsaveError && len(n.config.Save) > 0:
		return p.save.err
	}
	return nil
}

// diskRefusal is diskFailure as a reply, or "".
func (n *Node) diskRefusal() string {
	switch err := n.diskFailure(); {
	case err == nil:
		return ""
	case n.disk.log != nil && n.disk.log.failure != nil:
		return errAOFFailed + err.Error()
	}
	return errSaveFailed
}

// persistBeforeStop is the last step of a shutdown. If the files now hold all the data, it returns how the next
// run can tell. It takes the lock.
func (n *Node) persistBeforeStop(options config.Shutdown) (files *evidence, err error) {
	n.lock()
	defer n.unlock()
	if n.loading {
		return nil, nil
	}
	n.flushStream()
	logged := n.disk.log != nil
	files = &evidence{Position: n.position(), InRDB: !logged}
	if logged {
		err = n.syncLog()
	}
	saves := options&config.ShutdownSave != 0 || len(n.config.Save) > 0 && options&config.ShutdownNoSave == 0
	if saves {
		n.disk.save.stop()
		err = errors.Join(err, n.saveNow())
	}
	if err != nil && options&config.ShutdownForce != 0 {
		n.log.Warningf("Stopping as FORCE asks, although the data is not safe: %v", err)
		return nil, nil
	}
	if err != nil || !logged && !saves {
		return nil, err
	}
	return files, nil
}

func (n *Node) infoPersistence(r *infoText) {
	p := &n.disk
	status := func(name string, err error) {
		if err != nil {
			r.text(name, "err")
		} else {
			r.text(name, "ok")
		}
	}
	seconds := func(name string, known bool, d time.Duration) {
		if !known {
			d = -time.Second
		}
		r.seconds(name, d)
	}
	var log appendLog
	if p.log != nil {
		log = *p.log
	}
	r.flag("loading", n.loading)
	r.flag("async_loading", n.repl.link != nil && n.repl.link.state == linkSyncing && !n.loading)
	r.total("rdb_changes_since_last_save", n.data.Stats.Changes-p.savedChanges)
	r.flag("rdb_bgsave_in_progress", p.save.running())
	r.total("rdb_last_save_time", p.savedAt/1000)
	status("rdb_last_bgsave_status", p.save.err)
	seconds("rdb_last_bgsave_time_sec", p.save.ended > 0, p.save.took)
	seconds("rdb_current_bgsave_time_sec", p.save.running(), n.clock-p.save.started)
	r.total("rdb_saves", int64(p.save.runs))
	r.total("rdb_last_cow_size", 0) // there is no fork
	r.total("rdb_last_load_keys_loaded", int64(p.loadedKeys))
	r.flag("aof_enabled", p.log != nil)
	r.flag("aof_rewrite_in_progress", p.rewrite.running())
	r.flag("aof_rewrite_scheduled", p.rewrite.scheduled)
	seconds("aof_last_rewrite_time_sec", p.rewrite.ended > 0, p.rewrite.took)
	seconds("aof_current_rewrite_time_sec", p.rewrite.running(), n.clock-p.rewrite.started)
	status("aof_last_bgrewrite_status", p.rewrite.err)
	r.total("aof_rewrites", int64(p.rewrite.runs))
	r.total("aof_rewrites_consecutive_failures", int64(p.rewrite.failures))
	status("aof_last_write_status", log.failure)
	r.total("aof_last_cow_size", 0)
	if p.log != nil {
		now := log.Status()
		r.total("aof_current_size", log.earlierSize+now.Size)
		r.total("aof_base_size", log.baseSize)
		r.flag("aof_pending_rewrite", p.rewrite.scheduled)
		r.total("aof_buffer_length", int64(now.Buffered))
	}
	if size, read := p.loadSize.Load(), p.loadRead.Load(); n.loading {
		r.total("loading_start_time", p.loadBegan.Unix())
		r.total("loading_total_bytes", size)
		r.total("loading_loaded_bytes", read)
		r.text("loading_loaded_perc", strconv.FormatFloat(100*float64(read)/float64(max(size, 1)), 'f', 2, 64))
		r.total("loading_eta_seconds", int64(time.Since(p.loadBegan).Seconds()*float64(size-read)/float64(max(read, 1))))
	}
}
