package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
)

// importPoll is how often the target asks a source that has not yet learnt of the move.
const importPoll = 2 * time.Millisecond

var errImportUncommitted = errors.New("the target could not commit what it had imported")

// importSlots is the target's side of a move. It returns nil once it has answered the end mark. It takes the lock.
func (n *Node) importSlots(m *move, cfg *Config, source string) error {
	if _, err := n.deleteSlots(m); err != nil { // strays, from a key-by-key migration that was never finished
		return err
	}
	conn, err := dialNode(m.ctx, cfg, source)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(m.ctx, func() { conn.Close() })()
	conn.Timeout = moveSilence
	for deadline, pause := time.Now().Add(moveSilence), importPoll; ; pause = min(2*pause, proposalRetry) {
		var refusal resp.ServerError
		if _, err = conn.Do("REDOUBT", "EXPORT", string(m.ID)); err == nil {
			im := importer{node: n, move: m, conn: conn, client: n.newInternalClient(fromImport)}
			err = im.run()
			if err != nil { // or the source would give the closed connection as the reason
				var refusal resp.Writer
				refusal.Error("ERR " + err.Error())
				_ = conn.SendRaw(refusal.Buf) // it gives up either way
			}
			return err
		}
		if !errors.As(err, &refusal) || refusal.Code() != "TRYAGAIN" && refusal.Code() != "BUSY" || time.Now().After(deadline) {
			return fmt.Errorf("asking the source: %w", err)
		}
		time.Sleep(pause)
	}
}

// importer applies an export. It belongs to the goroutine of the move's target.
type importer struct {
	node      *Node
	move      *move
	conn      *resp.Conn
	client    *client
	committed ticket
	unsecured bool // it has applied something since the last mark
	marks     int  // that it has answered
}

func (im *importer) run() error {
	n, m, c := im.node, im.move, im.client
	for {
		if err := im.conn.Socket.SetReadDeadline(time.Now().Add(moveSilence)); err != nil {
			return err
		}
		size, err := im.conn.Reader.Read(c.parser.Space())
		if err != nil {
			return fmt.Errorf("reading from the source: %w", err)
		}
		// Reading no faster than the replicas commit keeps the clients of other slots from queueing behind the import.
		if !im.committed.wait(m.ctx.Done()) {
			return errImportUncommitted
		}
		for c.parser.Filled(size); c.parseBatch(); {
			mark := ""
			err := n.moveStep(m, func() (err error) {
				mark, err = im.applyBatch()
				im.committed = n.commitTicket()
				return err
			})
			if err == nil && mark != "" {
				err = im.answer(mark)
			}
			if err != nil || mark == "end" {
				return err
			}
		}
		n.yielder.Yield()
	}
}

// answer tells the source when all before a mark is durable. The snapshot, and so all old data, is before the first.
func (im *importer) answer(mark string) error {
	n, ctx := im.node, im.move.ctx
	if !im.committed.wait(ctx.Done()) {
		return errImportUncommitted
	}
	if im.unsecured && im.marks == 0 {
		if err := n.saveImport(func() {
			if mark == "catchup" {
				_ = im.conn.SendRaw([]byte("+" + savingReply + "\r\n")) // the answer below reports a broken connection
			}
		}); err != nil {
			return fmt.Errorf("the target cannot save its RDB: %w", err)
		}
	}
	if im.unsecured {
		if err := n.awaitDurable(ctx); err != nil {
			return err
		}
	}
	im.unsecured = false
	im.marks++
	return im.conn.SendRaw([]byte("+OK\r\n"))
}

// applyBatch returns the mark that ends the batch, or "". The source sends nothing after one until it is answered.
func (im *importer) applyBatch() (mark string, _ error) {
	n, m, c := im.node, im.move, im.client
	if c.failure != nil {
		return "", c.failure
	}
	if refusal := n.writeRefusal(); refusal != "" {
		return "", errors.New("the target takes no writes: " + refusal)
	}
	if !n.makeRoom() || m.ctx.Err() != nil {
		return "", errors.New("the target has reached maxmemory")
	}
	// The keys are not new to the cluster, so nobody is told of them.
	events := n.config.NotifyKeyspaceEvents
	n.config.NotifyKeyspaceEvents = 0
	defer func() { n.config.NotifyKeyspaceEvents = events }()
	n.store.DB(0).Prefetch(c.places)
	for i := range c.batch {
		r := &c.batch[i]
		if len(r.args) == 2 && command.Is(r.args[0], "ping") {
			mark = string(r.args[1])
			continue
		}
		im.unsecured = true
		if failure := n.replay(c, r); failure != "" {
			return "", fmt.Errorf("%.40s failed on the target: %s", r.args[0], failure)
		}
	}
	if mark == "end" {
		n.setFrozen(m, true)
	}
	return mark, nil
}
