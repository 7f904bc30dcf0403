package node

import (
	"context"
	"errors"
	"time"

	"github.com/redoubt-kv/redoubt/internal/beat"
	"github.com/redoubt-kv/redoubt/node/aof"
	"github.com/redoubt-kv/redoubt/node/config"
	"github.com/redoubt-kv/redoubt/node/disk"
)

const (
	flushPeriod = time.Second
	// A failed rewrite is tried again after a pause that doubles. It stays short while the AOF is useless without one.
	firstRewriteRetry = time.Second
	lastBaseRetry     = 8 * time.Second
	lastRewriteRetry  = time.Hour
)

// appendLog is the AOF as the node's journal, from when appendonly is turned on until it is turned off.
type appendLog struct {
	*aof.Log
	node   *Node
	stop   context.CancelFunc
	urgent chan struct{} // asks for an fsync now

	// These follow the Log's state only between holds of the lock. So a hold either accepts writes and makes their
	// replies wait for the disk, or does neither.
	anchored bool
	failure  error
	replaced bool // if it is not anchored, that is because the data was replaced

	noted       history // the last position appended
	baseSize    int64   // of all the files after the last rewrite or load
	earlierSize int64   // of what the present increment does not count
}

// startLog turns the AOF on. With no increment to continue it needs a base first.
func (n *Node) startLog(increment disk.File, size int64) {
	ctx, stop := context.WithCancel(n.ctx)
	l := &appendLog{
		Log: aof.NewLog(increment, n.yielder.Yield), node: n, stop: stop, urgent: make(chan struct{}, 1),
		anchored: increment != nil, baseSize: size, earlierSize: size,
	}
	n.restartStream()
	n.disk.log, n.journal = l, l
	n.applyFsyncPolicy()
	n.tasks.Go(func() { l.run(ctx) })
}

// run writes what no reply has waited for, and syncs. It takes the lock.
func (l *appendLog) run(ctx context.Context) {
	n := l.node
	timer := time.NewTimer(beat.Until(flushPeriod))
	defer timer.Stop()
	for {
		urgent := false
		select {
		case <-ctx.Done():
			if err := l.Close(); err != nil {
				n.log.Warningf("Closing the AOF: %v", err)
			}
			return
		case <-l.urgent:
			urgent = true
		case <-timer.C:
			timer.Reset(beat.Until(flushPeriod))
		}
		n.mu.Lock() // a busy script must not hold the fsync up
		policy := n.fsyncPolicy()
		n.mu.Unlock()
		_ = l.Flush(urgent || policy != config.FsyncNo) // refresh picks up a failure.
		l.refresh()
	}
}

// refresh takes the lock.
func (l *appendLog) refresh() {
	n := l.node
	n.mu.Lock()
	if n.busy != nil {
		n.mu.Unlock()
		return
	}
	n.readClock()
	l.update()
	n.unlock()
}

func (l *appendLog) update() {
	n, status := l.node, l.Status()
	if n.disk.log != l || n.ctx.Err() != nil {
		return
	}
	if status.Failure != nil && l.failure == nil {
		n.log.Warningf("Refusing writes, because the AOF cannot be written: %v", status.Failure)
	} else if status.Failure == nil && l.failure != nil {
		n.log.Noticef("The AOF can be written again")
	}
	if n.agent != nil && (status.Failure == nil) != (l.failure == nil) {
		n.agent.nudge()
	}
	l.anchored, l.failure = status.Anchored, status.Failure
	n.serveWaits()
}

// logHoldsReplies reports whether replies wait for the AOF. Clients go on while it is failing or has no base yet, except
// on a node under appendfsync always that was promoted just after a full sync: its promise has never lapsed.
func (n *Node) logHoldsReplies() bool {
	l := n.disk.log
	return l != nil && l.failure == nil && (l.anchored || l.replaced && n.repl.isMaster() && keepsEveryWrite(&n.config))
}

func (l *appendLog) append(c chunk) {
	n := l.node
	l.noted = n.repl.storable()
	e := aof.Entry{
		Commands: c.commands, FirstDB: c.firstDB,
		After: aof.Position{ID: l.noted.id, Offset: c.offset, Epoch: uint64(l.noted.epoch), DB: c.lastDB},
	}
	if n.config.AOFTimestampEnabled {
		e.Time = n.store.Now / 1000
	}
	l.Append(e)
}

// notePosition records the position, which moves without any write when the stream has only pings and markers.
func (l *appendLog) notePosition() {
	n := l.node
	db := n.repl.streamDB
	if n.repl.isMaster() {
		db = n.stream.firstDB
	}
	l.append(chunk{firstDB: -1, lastDB: db, offset: n.repl.offset})
}

// sequence first notes a new epoch or history, since an acknowledgement of one must be as durable as a write's.
func (l *appendLog) sequence() int64 {
	if r := &l.node.repl; r.backlog != nil && (r.epoch != l.noted.epoch || r.id != l.noted.id) {
		l.notePosition()
	}
	return l.Sequence()
}

func (l *appendLog) synced() int64 { return l.Durable() }

func (l *appendLog) await(sequence int64) bool {
	if l.Await(sequence) {
		return true
	}
	l.refresh()
	return false
}

func (n *Node) fsyncPolicy() config.Fsync {
	if n.config.NoAppendFsyncOnRewrite && (n.disk.save.running() || n.disk.rewrite.running()) {
		return config.FsyncNo
	}
	return n.config.AppendFsync
}

func (n *Node) applyFsyncPolicy() {
	if n.disk.log != nil {
		n.disk.log.SetAlways(n.fsyncPolicy() == config.FsyncAlways)
	}
}

// tendLog turns the AOF on or off as configured, and starts a rewrite that is due.
func (n *Node) tendLog() {
	p, cfg := &n.disk, &n.config
	if cfg.AppendOnly != (p.log != nil) {
		p.rewrite.stop()
		n.flushStream()
		if p.rewrite.failures = 0; cfg.AppendOnly {
			n.startLog(nil, 0)
		} else {
			p.log.stop()
			p.log, n.journal, p.rewrite.scheduled = nil, nil, false
		}
	}
	n.applyFsyncPolicy()
	needsBase, due, lastRetry := false, false, lastRewriteRetry
	if l := p.log; l != nil {
		size := l.earlierSize + l.Status().Size
		due = cfg.AutoAOFRewritePercentage > 0 && size > cfg.AutoAOFRewriteMinSize &&
			(size-l.baseSize)*100/max(l.baseSize, 1) >= int64(cfg.AutoAOFRewritePercentage)
		due = due || p.mismatched && n.repl.backlog != nil
		if needsBase = !l.anchored; needsBase {
			lastRetry = lastBaseRetry
		}
		l.serveDurabilityWaits()
	}
	rested := p.rewrite.failures == 0 || n.clock-p.rewrite.ended >= min(firstRewriteRetry<<min(p.rewrite.failures-1, 16), lastRetry)
	if !p.rewrite.running() && (needsBase && rested || !p.save.running() && n.stopping == nil && (p.rewrite.scheduled || due && rested)) {
		n.startRewrite()
	}
}

// serveDurabilityWaits hastens the fsync that a WAITAOF needs, which under appendfsync no would never come.
func (l *appendLog) serveDurabilityWaits() {
	for _, w := range l.node.repl.waits {
		if w.local > 0 {
			signal(l.urgent)
			return
		}
	}
}

// dataReplaced ends a divergence, and tells the AOF that the data no longer follows from its files. They stay until a new
// base is whole.
func (n *Node) dataReplaced() {
	if n.agent != nil && n.repl.backlog != nil {
		n.agent.divergence.reason = ""
	}
	if l := n.disk.log; l != nil {
		l.replaced = true
		l.Detach(nil)
		l.update()
		n.disk.rewrite.stop()
		n.tendPersistence()
	}
}

func bgRewriteAOF(n *Node, c *client, _ [][]byte) {
	switch p := &n.disk; {
	case p.rewrite.running():
		c.out.Error("ERR Background append only file rewriting already in progress")
	case p.save.running() || !c.canBlock():
		p.rewrite.scheduled = true
		c.out.Simple("Background append only file rewriting scheduled")
	default:
		n.startRewrite()
		c.out.Simple("Background append only file rewriting started")
	}
}

func (n *Node) startRewrite() {
	l, cfg, succession := n.disk.log, n.config, aof.BaseOnly
	if l != nil {
		if succession = aof.Fresh; l.Status().Anchored {
			succession = aof.Continuing
		}
	}
	n.launch(&n.disk.rewrite, "Rewriting the AOF", func(ctx context.Context) error {
		err := n.rewriteLog(ctx, &cfg, l, succession)
		n.lock()
		defer n.unlock()
		if err != nil && succession == aof.Fresh && ctx.Err() == nil {
			l.Detach(err)
			l.update()
		}
		return err
	})
}

// openDirectory needs no lock. Only a new AOF may move, after dir has been changed.
func (p *persistence) openDirectory(cfg *Config, mayMove bool) (err error) {
	path := cfg.Path(cfg.AppendDirname)
	if p.directory != nil && mayMove && p.directory.Path() != path {
		p.closeDirectory()
	}
	if p.directory == nil {
		p.directory, err = aof.Open(p.fs, path, cfg.AppendFilename)
	}
	return err
}

func (p *persistence) closeDirectory() {
	if p.directory != nil {
		_ = p.directory.Close() // At worst an unlocked lock file stays behind.
		p.directory = nil
	}
}

// rewriteLog takes the lock. l is nil if the AOF is off.
func (n *Node) rewriteLog(ctx context.Context, cfg *Config, l *appendLog, succession aof.Succession) error {
	if err := n.disk.openDirectory(cfg, succession != aof.Continuing); err != nil {
		return err
	}
	r, err := n.disk.directory.BeginRewrite(succession)
	if err != nil {
		return err
	}
	if succession == aof.Continuing {
		// Replies wait while the old increment gets its last fsync, so most of that is done now.
		_ = l.Flush(true) // A full disk must not stop the rewrite that may free it.
	}
	im, token, err := n.turnLog(ctx, l, r)
	if err != nil {
		if r.Increment != nil {
			err = errors.Join(err, r.Increment.Close())
		}
		return err
	}
	defer im.close()
	var base countedFile
	if err := r.Finish(func(f disk.File) error {
		base.File = f
		return writeImage(ctx, im, &base, cfg.AOFRewriteIncrementalFsync)
	}); err != nil || l == nil {
		return err
	}
	l.Anchor(token)
	_ = l.Flush(true) // update picks up a failure.
	n.lock()
	defer n.unlock()
	n.disk.mismatched = false
	l.baseSize, l.earlierSize = base.size+l.Status().Size, base.size
	l.update()
	return nil
}

// turnLog takes the base's image and turns to the new increment in one instant. It takes the lock.
func (n *Node) turnLog(ctx context.Context, l *appendLog, r *aof.Rewrite) (im *image, token int64, err error) {
	n.lock()
	defer n.unlock()
	if im, err = n.awaitImage(ctx); err != nil || l == nil {
		return im, 0, err
	}
	size := l.Status().Size
	token, ok := l.Rotate(r)
	if !ok {
		im.snapshot.Close()
		return nil, 0, errors.New("the AOF failed meanwhile")
	}
	l.earlierSize += size
	return im, token, nil
}

type countedFile struct {
	disk.File
	size int64
}

func (f *countedFile) Write(b []byte) (int, error) {
	n, err := f.File.Write(b)
	f.size += int64(n)
	return n, err
}

// syncLog returns when the AOF durably holds all the data. It lets go of the lock meanwhile.
func (n *Node) syncLog() error {
	p, l := &n.disk, n.disk.log
	for !l.Status().Anchored {
		if p.log != l || n.ctx.Err() != nil {
			return errors.New("the AOF was turned off")
		}
		if !p.rewrite.running() {
			n.startRewrite()
		}
		if err := n.awaitOutcome(&p.rewrite); err != nil && !errors.Is(err, context.Canceled) {
			return err
		}
	}
	n.flushStream()
	l.notePosition()
	n.unlock()
	defer n.lock()
	return l.Flush(true)
}
