package node

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/aof"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/store"
)

const (
	progressPeriod = 2 * time.Second
	// replayBatch is how many of an AOF's commands run in one hold of the lock.
	replayBatch = 256
	// A torn end up to this long is cut off even if the disk has no room for a copy, since a full disk is what tears most.
	maxDiscardedTear = 1 << 10
	// maxReportedFailures bounds the log lines about commands that failed in a replay.
	maxReportedFailures = 10
)

// A loader is the aof.Sink that fills the node. It takes the lock, and may hold it from one command to the next, but
// never while a file is read.
type loader struct {
	node     *Node
	config   Config
	client   *client
	history  history // of the RDB
	held     int     // how many commands have run in this hold of the lock
	failures int
	reported time.Time
}

func (n *Node) newLoader() *loader {
	n.disk.loadBegan = time.Now()
	n.disk.loadSize.Store(0)
	n.disk.loadRead.Store(0)
	return &loader{node: n, config: n.config, reported: time.Now()}
}

func (l *loader) release() {
	if l.held > 0 {
		l.held = 0
		l.node.unlock()
	}
}

func (l *loader) BeginFile(path string, size int64) {
	l.node.log.Noticef("Loading %s, of %d bytes", path, size)
	l.node.disk.loadSize.Add(size)
	l.client = l.node.newInternalClient(fromLog)
}

func (l *loader) Reading(bytes int) {
	l.release()
	p := &l.node.disk
	if read := p.loadRead.Add(int64(bytes)); time.Since(l.reported) >= progressPeriod {
		l.reported = time.Now()
		l.node.log.Noticef("Loaded %d of %d MB", read>>20, p.loadSize.Load()>>20)
	}
}

func (l *loader) Snapshot(src *bufio.Reader) error {
	n := l.node
	n.lock()
	d := n.newDataset()
	n.unlock()
	err := d.read(n.ctx, src, &l.config)
	n.lock()
	defer n.unlock()
	if err == nil {
		l.history, err = d.history, n.install(d)
	}
	if err != nil {
		d.store.Close()
	}
	return err
}

func (l *loader) Command(args [][]byte) error {
	n := l.node
	cmd, err := aof.Resolve(args)
	if err != nil {
		return err
	}
	r := request{args: args, command: cmd}
	if l.held++; l.held == 1 {
		n.lock()
	}
	failure := n.replay(l.client, &r)
	if l.held == replayBatch {
		l.release()
	}
	if failure != "" && r.command.Name == "select" {
		return fmt.Errorf("SELECT %.20q: %s", args[1], failure)
	}
	if failure != "" {
		if l.failures++; l.failures <= maxReportedFailures {
			n.log.Warningf("The AOF's %s failed: %s", r.command.Name, failure)
		}
	}
	return n.ctx.Err()
}

// loadRDB reports false if there is no file.
func (l *loader) loadRDB() (found bool, err error) {
	path := l.config.Path(l.config.DBFilename)
	f, size, err := l.node.disk.fs.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer f.Close()
	l.BeginFile(path, size)
	if err := l.Snapshot(bufio.NewReaderSize(&reportingReader{f, l}, aof.ReadBuffer)); err != nil {
		return false, fmt.Errorf("%s: %w", path, err)
	}
	return true, nil
}

type reportingReader struct {
	io.Reader
	loader *loader
}

func (r *reportingReader) Read(b []byte) (int, error) {
	n, err := r.Reader.Read(b)
	r.loader.Reading(n)
	return n, err
}

// loadAOF leaves in history where the files end.
func (l *loader) loadAOF(paths []string) (aof.Loaded, error) {
	loaded, err := aof.Load(l.node.disk.fs, paths, l)
	l.release()
	if p := loaded.Position; cluster.ValidID(p.ID) {
		l.history = history{id: p.ID, offset: p.Offset, epoch: cluster.Epoch(p.Epoch), streamDB: p.DB}
	}
	if loaded.Mismatch != nil {
		l.node.log.Warningf("%v. They are loaded all the same; a replica then takes a full sync", loaded.Mismatch)
	}
	if !loaded.Exact || l.failures > 0 {
		l.history.id = ""
	}
	if err == nil && loaded.Torn != nil && !l.config.AOFLoadTruncated {
		err = fmt.Errorf("%w; run redoubt check --fix on the file, or set aof-load-truncated yes", loaded.Torn)
	}
	return loaded, err
}

func (l *loader) cut(tear *aof.Tear) error {
	n := l.node
	n.log.Warningf("%v; they are cut off, as aof-load-truncated allows", tear)
	// A damaged length looks just like a torn end, so the bytes may be whole commands.
	kept := fmt.Sprintf("%s.cut-at-%d", tear.Path, tear.Whole)
	err := tear.Copy(n.disk.fs, tear.Whole, kept)
	switch {
	case err == nil:
		n.log.Warningf("The bytes that were cut off are in %s", kept)
	case tear.Size-tear.Whole > maxDiscardedTear:
		return err
	default:
		n.log.Warningf("The bytes that were cut off cannot be kept: %v", err)
	}
	return tear.Cut(n.disk.fs)
}

// restoreAOF loads the AOF and turns it on. Without one it takes an AOF of the older layout, or else the RDB.
func (l *loader) restoreAOF() error {
	n, p := l.node, &l.node.disk
	if err := p.openDirectory(&l.config, true); err != nil {
		return err
	}
	paths := p.directory.Files()
	if len(paths) == 0 {
		return l.startFirstAOF()
	}
	if l.loadNewerRDB() {
		return l.startFreshAOF()
	}
	loaded, err := l.loadAOF(paths)
	if err == nil && loaded.Torn != nil {
		err = l.cut(loaded.Torn)
	}
	if err != nil {
		return err
	}
	increment, err := p.directory.Resume()
	if err != nil {
		return err
	}
	n.lock()
	defer n.unlock()
	p.damaged = loaded.Torn != nil || loaded.Mismatch != nil || l.failures > 0
	p.mismatched = loaded.Mismatch != nil
	n.resumeRestored(l.history)
	n.startLog(increment, loaded.Size)
	p.log.baseSize = loaded.BaseSize
	return nil
}

// loadNewerRDB loads the RDB in place of the AOF, if the last run had turned that off and its shutdown saved all the data.
func (l *loader) loadNewerRDB() bool {
	n := l.node
	if n.agent == nil || !n.agent.claims.previous.Evidence.InRDB {
		return false
	}
	found, err := l.loadRDB()
	reached := cluster.Position{Epoch: l.history.epoch, Offset: l.history.offset}
	if found && reached.Compare(n.agent.claims.previous.Evidence.Position) >= 0 {
		n.log.Warningf("The AOF was off at the last shutdown, so the RDB is newer and replaces it")
		return true
	}
	if err != nil {
		n.log.Warningf("The AOF was off at the last shutdown, and is loaded only because the RDB cannot be: %v", err)
	}
	n.lock()
	defer n.unlock()
	l.history = history{}
	_ = n.install(n.newDataset()) // an empty one cannot fail
	return false
}

func (l *loader) startFirstAOF() error {
	n, p := l.node, &l.node.disk
	if p.directory.Orphaned() {
		n.log.Warningf("%s has files of an AOF and no manifest; they are left alone and not loaded", p.directory.Path())
	}
	single := l.config.Path(l.config.AppendFilename)
	loaded, err := l.loadAOF([]string{single})
	if errors.Is(err, os.ErrNotExist) {
		_, err = l.loadRDB()
	} else if err == nil {
		if loaded.Torn != nil {
			n.log.Warningf("%v; they are left out, as aof-load-truncated allows", loaded.Torn)
		}
		n.log.Noticef("%s is carried over into %s, and will not be read again", single, p.directory.Path())
	}
	if err != nil {
		return err
	}
	return l.startFreshAOF()
}

// startFreshAOF makes the data that has been loaded the AOF's base.
func (l *loader) startFreshAOF() error {
	n := l.node
	n.lock()
	defer n.unlock()
	n.resumeRestored(l.history)
	n.startLog(nil, 0)
	return n.syncLog()
}

// resumeRestored takes up the history that the files were part of. A master goes on under a fresh ID, because its
// replicas may have more of the old one than it has.
func (n *Node) resumeRestored(h history) {
	if n.disk.restored = h; h.id == "" {
		n.repl.offset, n.repl.epoch = h.offset, h.epoch
		return
	}
	if n.resumeHistory(h); n.agent == nil && n.config.ReplicaOf == "" {
		n.renameHistory(cluster.NewID[string]())
	}
}

// restore loads the node's files, while clients get LOADING. It lets go of the lock meanwhile.
func (n *Node) restore() (err error) {
	l, began := n.newLoader(), n.clock
	n.loading, n.disk.savedAt = true, n.store.Now
	n.tasks.Add(1) // a SHUTDOWN must not free what the load is using
	defer n.tasks.Done()
	n.unlock()
	if l.config.AppendOnly {
		err = l.restoreAOF()
	} else {
		_, err = l.loadRDB()
	}
	n.lock()
	if err != nil && n.agent != nil {
		return fmt.Errorf("%w. If another member of the shard has the data, move this node's RDB and AOF out of %s and start it again", err, l.config.Dir)
	} else if err != nil {
		return err
	}
	if !l.config.AppendOnly {
		n.resumeRestored(l.history)
	}
	n.loading, n.disk.savedChanges, n.disk.loadedKeys = false, n.data.Stats.Changes, n.store.Len()
	n.log.Noticef("Ready to accept connections, with %d keys loaded in %v", n.store.Len(), (n.clock - began).Round(time.Millisecond))
	return nil
}

// reload is the frame of DEBUG RELOAD and DEBUG LOADAOF. Clients get LOADING throughout, so none writes in between.
func (n *Node) reload(c *client, work func(*loader) error) {
	c.later(func(_ context.Context, reply *resp.Writer) {
		n.lock()
		defer n.unlock()
		if n.loading || n.agent != nil && n.repl.following {
			reply.Error("ERR Can't reload while loading, or on a replica that sentinels manage")
			return
		}
		// A replica's stream would run on between the saving and the loading.
		if link := n.repl.link; link != nil {
			n.unlink()
			defer func() {
				if n.repl.following && n.repl.link == nil && n.ctx.Err() == nil {
					n.follow(link.addr)
				}
			}()
		}
		n.loading = true
		err := work(n.newLoader())
		n.loading, n.disk.loadedKeys = false, n.store.Len()
		replyOutcome(reply, err)
	})
}

// debugReload runs DEBUG RELOAD [NOSAVE].
func (n *Node) debugReload(c *client, args [][]byte) {
	if slices.ContainsFunc(args[2:], func(arg []byte) bool { return !command.Is(arg, "nosave") }) {
		c.out.Error("ERR DEBUG RELOAD only supports the NOSAVE option.")
		return
	}
	saves := len(args) == 2
	if !saves && n.keepsPromise() {
		c.out.Error("ERR DEBUG RELOAD NOSAVE is refused in sync mode, because it would take back acknowledged writes")
		return
	}
	n.reload(c, func(l *loader) error {
		if saves {
			if err := n.saveNow(); err != nil {
				return err
			}
		}
		n.unlock()
		found, err := l.loadRDB()
		if n.lock(); err == nil && !found {
			err = errors.New("there is no RDB to load")
		}
		if err == nil && !saves {
			// Neither the replicas nor the AOF can follow a jump to other data.
			n.resumeHistory(history{id: cluster.NewID[string](), offset: n.repl.offset, epoch: n.repl.epoch})
			n.dataReplaced()
		}
		return err
	})
}

// debugLoadAOF runs DEBUG LOADAOF. It checks the files before it lets go of the data.
func (n *Node) debugLoadAOF(c *client, _ [][]byte) {
	n.reload(c, func(l *loader) error {
		if n.disk.log == nil {
			return errors.New("appendonly is off")
		}
		if err := n.syncLog(); err != nil {
			return err
		}
		n.awaitIdle(&n.disk.rewrite)
		directory := n.disk.directory
		n.unlock()
		defer n.lock()
		if err := aof.Check(n.disk.fs, directory.Manifest(), false, io.Discard); err != nil {
			return err
		}
		n.lock()
		n.adopt(store.New(n.layout))
		n.unlock()
		_, err := l.loadAOF(directory.Files())
		return err
	})
}
