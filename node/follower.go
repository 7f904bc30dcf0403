package node

import (
	"bytes"
	"errors"
	"os"
	"strconv"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/store"
)

const (
	// epochMarker begins the argument of the PING with which a master opens its epoch. A stock replica ignores it.
	epochMarker = "redoubt-epoch:"
	ackPeriod   = time.Second
)

// follower applies a master's stream, and passes it on unchanged to this node's own replicas and AOF. The offset moves
// only past whole transactions, so a link that breaks in one resumes from its MULTI.
type follower struct {
	link   *link
	conn   *resp.Conn
	client *client

	raws    [][]byte // the bytes of each request in the client's batch
	stream  []byte   // applied or queued, and not yet passed on
	changes []byte   // the same without the commands that change nothing

	offset   int64 // what may be acknowledged, once logged is honoured
	logged   ticket
	ackNow   bool
	ackedAt  time.Time
	fsyncing struct{ offset, sequence int64 } // the next place at which the AOF will be known to be on disk
	fsynced  int64
	ack      []byte

	progress progressReporter
	unlogged int // bytes applied since the last acknowledgement
	diverged bool
}

// follow applies the stream until it breaks.
func (l *link) follow(conn *resp.Conn) error {
	n := l.node
	f := &follower{link: l, conn: conn, client: n.newInternalClient(fromMaster), ackNow: true}
	if err := l.step(func() error {
		f.client.conn, f.client.db = conn.Socket, min(n.repl.streamDB, n.store.Databases()-1)
		n.register(f.client)
		l.state, l.heardAt = linkConnected, n.clock
		f.noteProgress()
		if n.agent != nil {
			n.agent.nudge()
		}
		return nil
	}); err != nil {
		return err
	}
	if l.prompt {
		f.progress.start(conn.Socket)
	}
	defer func() {
		f.progress.stop()
		n.lock()
		defer n.unlock()
		delete(n.clients, f.client.id)
	}()
	for !f.client.killed.Load() {
		if err := f.acknowledge(); err != nil {
			return err
		}
		if err := f.receive(); err != nil {
			return err
		}
	}
	return errors.New("the link was killed")
}

// receive reads once, for at most an acknowledgement's period, and applies what has come.
func (f *follower) receive() error {
	n, c := f.link.node, f.client
	size, err := f.conn.Reader.Read(c.parser.Space())
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return f.link.step(func() error {
			if f.noteProgress(); n.clock-f.link.heardAt > n.config.ReplTimeout {
				return errors.New("the master has been silent for longer than repl-timeout")
			}
			return nil
		})
	}
	if err != nil {
		return err
	}
	n.stats.replBytesIn.Add(int64(size))
	c.parser.Filled(size)
	if c.parser.Buffered()+len(f.stream) >= largeUnit {
		f.progress.noteReceiving()
	}
	for {
		if err := f.parseBatch(); err != nil {
			return err
		}
		if err := f.link.step(f.applyBatch); err != nil || len(c.batch) < maxBatch {
			return err
		}
	}
}

func (f *follower) parseBatch() error {
	c := f.client
	c.batch, c.places, f.raws = c.batch[:0], c.places[:0], f.raws[:0]
	for len(c.batch) < store.MaxPrefetch {
		args, err := c.parser.Next()
		if args == nil {
			return err
		}
		r := c.node.prepare(args)
		if c.batch, f.raws = append(c.batch, r), append(f.raws, c.parser.Raw()); r.key != nil {
			c.places = append(c.places, r.place)
		}
	}
	return nil
}

func (f *follower) applyBatch() (err error) {
	n, c := f.link.node, f.client
	f.progress.begin()
	defer f.progress.end()
	f.link.heardAt, c.active = n.clock, n.store.Now
	n.store.DB(c.db).Prefetch(c.places)
	firstDB, wholeStream, wholeChanges := n.repl.streamDB, 0, 0
	for i := range c.batch {
		r := &c.batch[i]
		if !f.signalled(r.args) {
			if failure := n.replay(c, r); failure != "" {
				if err = f.applyFailed(r, failure); err != nil {
					break
				}
			}
			if n.journal != nil || c.multi != nil {
				f.changes = append(f.changes, f.raws[i]...)
			} else {
				f.changes = f.changes[:0]
			}
		}
		if f.stream = append(f.stream, f.raws[i]...); c.multi == nil {
			wholeStream, wholeChanges, n.repl.streamDB = len(f.stream), len(f.changes), c.db
		}
	}
	if wholeStream > 0 {
		n.feedReplicas(f.stream[:wholeStream])
		if n.journal != nil && wholeChanges > 0 {
			n.journal.append(chunk{f.changes[:wholeChanges], firstDB, n.repl.streamDB, n.repl.offset})
		}
		f.stream, f.changes = dropFront(f.stream, wholeStream), dropFront(f.changes, wholeChanges)
		f.ackNow = f.ackNow || f.link.prompt
		f.unlogged += wholeStream
	}
	if f.diverged {
		n.markDiverged(err.Error())
	}
	f.noteProgress()
	return err
}

func dropFront(b []byte, n int) []byte {
	if n == len(b) && cap(b) > keptStream {
		return nil
	}
	return b[:copy(b, b[n:])]
}

// signalled handles the commands that are about the link and not the data.
func (f *follower) signalled(args [][]byte) bool {
	switch {
	case command.Is(args[0], "replconf"):
		f.ackNow = true
	case !command.Is(args[0], "ping"):
		return false
	case len(args) == 2 && bytes.HasPrefix(args[1], []byte(epochMarker)):
		if epoch, err := strconv.ParseUint(string(args[1][len(epochMarker):]), 10, 64); err == nil {
			f.link.node.repl.epoch = cluster.Epoch(epoch)
		}
	}
	return true
}

// noteProgress copies what the next acknowledgement needs from under the lock.
func (f *follower) noteProgress() {
	n := f.link.node
	if a := n.agent; a != nil && f.offset != n.repl.offset {
		a.grants.Grant(a.role.Epoch, n.clock)
	}
	f.offset, f.logged = n.repl.offset, ticket{}
	if n.journal == nil {
		f.fsynced, f.fsyncing.offset = -1, -1
		return
	}
	f.logged = ticket{journal: n.journal, sequence: n.journal.sequence()}
	if synced := n.journal.synced(); synced >= f.logged.sequence {
		f.fsynced = f.offset
	} else if synced < f.fsyncing.sequence {
		return
	} else {
		f.fsynced = max(f.fsynced, f.fsyncing.offset)
	}
	f.fsyncing.offset, f.fsyncing.sequence = f.offset, f.logged.sequence
}

// acknowledge reports the offset, if that is due, once the AOF has what its policy promises.
func (f *follower) acknowledge() error {
	if f.unlogged >= largeUnit {
		f.progress.begin()
	}
	logged := f.logged.wait(nil)
	f.progress.end()
	f.unlogged = 0
	if !logged {
		return errors.New("the AOF cannot be written")
	}
	now := time.Now()
	periodic := now.Sub(f.ackedAt) >= ackPeriod
	if periodic {
		f.ackedAt = now
		if err := errors.Join(f.conn.Socket.SetReadDeadline(now.Add(ackPeriod)), f.conn.Socket.SetWriteDeadline(now.Add(f.conn.Timeout+ackPeriod))); err != nil {
			return err
		}
	} else if !f.ackNow {
		return nil
	}
	var digits [20]byte
	f.ack = resp.AppendBulk(append(f.ack[:0], "*5\r\n$8\r\nREPLCONF\r\n$3\r\nACK\r\n"...), strconv.AppendInt(digits[:0], f.offset, 10))
	f.ack = resp.AppendBulk(append(f.ack, "$4\r\nFACK\r\n"...), strconv.AppendInt(digits[:0], f.fsynced, 10))
	f.ackNow = false
	_, err := f.conn.Socket.Write(f.ack)
	f.progress.acked.Store(f.offset)
	return err
}
