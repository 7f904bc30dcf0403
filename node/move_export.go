package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/rebuild"
	"github.com/redoubt-kv/redoubt/node/store"
)

const (
	// The marks in an export. The target answers each once all before it is durable. Until then it may answer savingReply to a
	// catchUpMark, but not to the "more" that earlier releases send in its place.
	catchUpMark = "*2\r\n$4\r\nPING\r\n$7\r\ncatchup\r\n"
	savingReply = "SAVING"
	endMark     = "*2\r\n$4\r\nPING\r\n$3\r\nend\r\n"

	// The source freezes when a round of catching up takes under quickRound, or after maxRounds of them.
	quickRound = 10 * time.Millisecond
	maxRounds  = 10
	// freezeLimit is how long the source keeps clients waiting for the target's last answer.
	freezeLimit = 3 * time.Second
	// maxExportBacklog bounds the writes that wait for the snapshot to be sent.
	maxExportBacklog = 1 << 30
	exportChunk      = 64 << 10
)

// beginExport answers REDOUBT EXPORT. The connection carries the export, and then closes.
func (n *Node) beginExport(c *client, id cluster.MoveID) {
	m := n.cluster.moves.active[id]
	if m == nil || m.State != cluster.Copying || m.Source != n.cluster.shard.ID || !n.serving() || !c.canBlock() {
		c.out.Error("TRYAGAIN This node is not the source of that move")
		return
	}
	if m.exported {
		c.out.Error("ERR That move has been exported already")
		return
	}
	snapshot, err := n.store.Snapshot(m.Slots.Has)
	if err != nil {
		c.out.Error("TRYAGAIN " + err.Error())
		return
	}
	ms := &n.cluster.moves
	m.exported, ms.exports = true, append(ms.exports, m)
	c.later(func(context.Context, *resp.Writer) {
		stop := context.AfterFunc(m.ctx, c.kill)
		err := n.export(m, snapshot, resp.NewConn(c.conn, moveSilence))
		stop()
		c.kill()
		n.lock()
		snapshot.Close()
		m.pending, ms.exports = nil, slices.DeleteFunc(ms.exports, func(other *move) bool { return other == m })
		if err != nil {
			n.setFrozen(m, false)
		}
		n.unlock()
		if err != nil {
			n.abortMove(m, err)
		} else {
			n.insist(m.ctx, cluster.FlipMove{ID: m.ID})
		}
	})
}

// collect adds a command's effect to the exports of its slot.
func (n *Node) collect(args [][]byte) {
	cmd, _ := spec.Resolve(args)
	if cmd == nil || !cmd.Has(spec.Write) {
		return
	}
	var few [8]spec.Key
	keys := cmd.AppendKeys(few[:0], args)
	for _, m := range n.cluster.moves.exports {
		if len(keys) == 0 || !m.Slots.Has(cluster.KeySlot(args[keys[0].Index])) || m.ctx.Err() != nil {
			continue
		}
		if m.pending = resp.AppendCommand(m.pending, args...); len(m.pending) > maxExportBacklog && !m.frozen {
			m.cancel(errors.New("the slots are written faster than they can be copied"))
		}
	}
}

// export returns nil once the slots are frozen and the target has committed all of them. It takes the lock.
func (n *Node) export(m *move, snapshot *store.Snapshot, conn *resp.Conn) error {
	out := []byte("+OK\r\n")
	builder := rebuild.Builder{Emit: func(args [][]byte) (err error) {
		if out = resp.AppendCommand(out, args...); len(out) >= exportChunk {
			out, err = out[:0], conn.SendRaw(out)
			n.yielder.Yield()
		}
		return err
	}}
	if err := n.eachItem(m.ctx, snapshot, func(item *store.Item) error { return builder.Key(item.Key, &item.Value, item.ExpireAt) }); err != nil {
		return err
	}
	for round, last := 0, false; ; round++ {
		began, mark := time.Now(), catchUpMark
		var committed ticket
		if err := n.moveStep(m, func() error {
			last = last && !n.hasInTransit(m.Slots) // its DEL would come after the end mark
			if out, m.pending = append(out, m.pending...), nil; last {
				n.setFrozen(m, true)
				mark, conn.Timeout, committed = endMark, freezeLimit, n.commitTicket()
			}
			return nil
		}); err != nil {
			return err
		}
		for piece := range slices.Chunk(append(out, mark...), exportChunk) {
			if err := conn.SendRaw(piece); err != nil {
				return fmt.Errorf("sending to the target: %w", err)
			}
		}
		reply, err := conn.Receive()
		for err == nil && reply.Text == savingReply {
			reply, err = conn.Receive()
		}
		if err != nil {
			return fmt.Errorf("waiting for the target: %w", err)
		}
		if !committed.wait(m.ctx.Done()) {
			return errors.New("the source could not commit its last writes")
		}
		if last {
			return nil
		}
		if out, last = out[:0], time.Since(began) < quickRound || round >= maxRounds; round > maxRounds {
			time.Sleep(throttlePause)
		}
	}
}
