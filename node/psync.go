package node

import (
	"context"
	"fmt"
	"io"
	"os"
	"runtime"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/replication"
)

// transfer is what a replica is sent: a reply, perhaps a snapshot, then the stream. Its goroutine holds no lock.
type transfer struct {
	node     *Node
	replica  *replica
	greeting string
	image    *image // nil for a partial resynchronisation
	marked   bool   // the snapshot ends with a mark, and need not be measured first
	dir      string
	cursor   *replication.Cursor // nil if only the snapshot is wanted
	firstAck <-chan struct{}
	earlier  ticket // the snapshot of a backup shows nothing uncommitted
}

// psync runs PSYNC and SYNC.
func psync(n *Node, c *client, args [][]byte) {
	if c.isReplica() || c.origin != fromNetwork {
		return
	}
	if refusal := n.psyncRefusal(c, args); refusal != "" {
		c.out.Error(refusal)
		return
	}
	n.ensureBacklog()
	r := c.asReplica()
	t := &transfer{node: n, replica: r, marked: r.takesEOF, dir: n.config.Dir}
	if r.silent = len(args) == 1; !r.silent && n.resume(t, args) {
		n.stats.partialSyncs++
		n.log.Noticef("The replica at %s resumes from offset %d", r.addr, t.cursor.Offset())
	} else if err := n.beginFullSync(t); err != nil {
		c.out.Error("ERR " + err.Error())
		return
	}
	r.attached, r.online, r.cursor, r.ackedAt = true, t.image == nil, t.cursor, n.clock
	r.tookAt.Store(int64(n.clock))
	c.socket.ExpectFeed()
	n.repl.replicas = append(n.repl.replicas, r)
	n.memberAttached(r)
	n.endAbsence(r.name())
	n.tasks.Go(t.run)
}

func (n *Node) psyncRefusal(c *client, args [][]byte) string {
	if len(args) > 3 && command.Is(args[3], "failover") {
		switch {
		case n.repl.isMaster() || len(n.config.Sentinels) > 0:
			return "ERR PSYNC FAILOVER can't be sent to a master."
		case string(args[1]) != n.repl.id:
			return "ERR PSYNC FAILOVER replid must match my replid."
		}
		n.config.ReplicaOf = ""
		n.promote()
	}
	switch {
	case n.repl.failover != nil:
		return "NOMASTERLINK Can't SYNC while failing over"
	case c.replica != nil && c.replica.member.ID != "" && (n.reign() == nil || n.agent.role.Epoch != c.replica.epoch):
		return "NOMASTERLINK The epoch that you follow has ended"
	case n.repl.isStale():
		return "NOMASTERLINK Can't SYNC while not connected with my master"
	case len(c.out.Buf) > 0:
		return "ERR SYNC and PSYNC are invalid with pending output"
	case c.replica != nil && c.replica.noKeys && !c.replica.takesEOF:
		return "ERR Filtered replica requires EOF capability"
	}
	if len(args) > 1 {
		if _, ok := resp.ParseInt(args[2]); !ok {
			return errNotInteger
		}
	}
	return ""
}

// resume reports whether the backlog can continue the history that PSYNC names.
func (n *Node) resume(t *transfer, args [][]byte) bool {
	id := string(args[1])
	next, _ := resp.ParseInt(args[2])
	if id == n.repl.id || id == n.repl.formerID && id != "" && next-1 <= n.repl.formerEnd {
		t.cursor = n.repl.backlog.Open(next - 1)
	}
	if t.cursor == nil && id != "?" {
		n.stats.refusedPartials++
	}
	if t.greeting = "+CONTINUE\r\n"; t.replica.takesNewID {
		t.greeting = "+CONTINUE " + n.repl.id + "\r\n"
	}
	return t.cursor != nil
}

func (n *Node) beginFullSync(t *transfer) (err error) {
	r := t.replica
	var include func(cluster.Slot) bool
	if r.noKeys {
		include = func(cluster.Slot) bool { return false }
	}
	if t.image, err = n.takeImage(include); err != nil {
		return err
	}
	if t.greeting = ""; !r.silent {
		t.greeting = fmt.Sprintf("+FULLRESYNC %s %d\r\n", n.repl.id, n.repl.offset)
	}
	if r.onlySnapshot {
		t.earlier = n.ticket()
	} else {
		t.cursor = n.repl.backlog.Open(n.repl.offset)
	}
	if t.marked { // the replica finds the mark at the end of what has arrived, so nothing may follow until it says so
		r.firstAck = make(chan struct{})
		t.firstAck = r.firstAck
	}
	n.stats.fullSyncs++
	n.log.Noticef("Sending the replica at %s a snapshot of %d keys", r.addr, n.store.Len())
	return nil
}

func (t *transfer) run() {
	c := t.replica.client
	defer c.kill()
	if t.cursor != nil {
		defer t.cursor.Close()
	}
	if err := t.sendStart(); err != nil {
		t.node.log.Warningf("Synchronising the replica at %s: %v", c.conn.RemoteAddr(), err)
		return
	}
	if t.cursor == nil {
		return
	}
	if t.firstAck != nil {
		select {
		case <-t.firstAck:
		case <-c.outbox.gone:
			return
		}
	}
	var pieces [][]byte
	for t.cursor.Wait(c.outbox.gone) {
		runtime.Gosched() // clients that are ready to run add to this write
		pieces = t.cursor.Next(pieces[:0])
		sent, err := replication.WriteAll(c.conn, pieces)
		if t.took(sent); err != nil {
			return
		}
	}
}

func (t *transfer) took(bytes int64) {
	t.node.stats.replBytesOut.Add(bytes)
	t.replica.tookAt.Store(int64(time.Since(t.node.started)))
}

// Write sends part of the greeting or the snapshot.
func (t *transfer) Write(b []byte) (int, error) {
	n, err := t.replica.client.conn.Write(b)
	t.took(int64(n))
	return n, err
}

func (t *transfer) sendStart() error {
	if t.image != nil {
		defer t.image.close()
	}
	out := &t.replica.client.outbox
	if !t.earlier.wait(out.gone) {
		return context.Canceled
	}
	for out.size() > 0 && !t.replica.client.killed.Load() { // the reply to a REPLCONF may still be on its way
		time.Sleep(time.Millisecond)
	}
	if _, err := io.WriteString(t, t.greeting); err != nil || t.image == nil {
		return err
	}
	if !t.marked {
		return t.sendMeasured()
	}
	mark := cluster.NewID[string]()
	if _, err := io.WriteString(t, "$EOF:"+mark+"\r\n"); err != nil {
		return err
	}
	if err := t.image.writeTo(t.node.ctx, t); err != nil {
		return err
	}
	_, err := io.WriteString(t, mark)
	return err
}

// sendMeasured goes through a nameless file, for a replica that needs the size first.
func (t *transfer) sendMeasured() error {
	file, err := os.CreateTemp(t.dir, "temp-sync-*.rdb")
	if err != nil {
		return err
	}
	defer file.Close()
	if err := os.Remove(file.Name()); err != nil {
		return err
	}
	if err := t.image.writeTo(t.node.ctx, &heartbeatWriter{file: file, transfer: t, last: time.Now()}); err != nil {
		return err
	}
	size, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintf(t, "$%d\r\n", size); err != nil {
		return err
	}
	if _, err := io.Copy(t, io.NewSectionReader(file, 0, size)); err != nil {
		return err
	}
	t.node.lock()
	defer t.node.unlock()
	t.replica.online, t.replica.ackedAt = true, t.node.clock
	return nil
}

// heartbeatWriter fills the file, and meanwhile keeps the replica from timing out.
type heartbeatWriter struct {
	file     *os.File
	transfer *transfer
	last     time.Time
}

func (w *heartbeatWriter) Write(b []byte) (int, error) {
	if time.Since(w.last) > time.Second {
		w.last = time.Now()
		if _, err := w.transfer.Write([]byte{'\n'}); err != nil {
			return 0, err
		}
	}
	return w.file.Write(b)
}
