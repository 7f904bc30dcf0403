package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/node/store"
)

// An atomic move needs no driver: once it is in the topology, the two masters see it through.
//
//  1. The target asks the source to export. It gets a snapshot of the slots as commands, then their later writes, and
//     runs them as its own writes, hidden from clients. Its replicas and its AOF thus get them too.
//  2. When the target is close behind, the source freezes the slots, waits for all that it has done to commit, and
//     sends the end mark. The target freezes them too, and answers when its disk and replicas have its copy.
//  3. The source proposes the flip. Only it does, so until then it may give up and thaw by itself. From then on it
//     stays frozen until the topology shows the outcome.
//  4. The side that is left with a copy deletes it, and ends the move.
//
// A failover on either side aborts a move that has not flipped, and the new master does step 4.

const (
	// moveSilence is how long either side of a move waits for the other to make progress.
	moveSilence = 30 * time.Second
	// proposalRetry spaces the attempts at a proposal that must get through.
	proposalRetry = 100 * time.Millisecond
	// abortNotice is how long an aborted move stays on record at least. Watchers skip versions, and would miss its reason.
	abortNotice = 200 * time.Millisecond
	// deleteBatch is how many keys of a stale copy go in one hold of the lock.
	deleteBatch = 256
)

var errMoveOver = errors.New("the move is no longer in progress here")

// moves is this node's part in the moves of its shard.
type moves struct {
	active  map[cluster.MoveID]*move
	exports []*move // those whose slots' writes are being collected
}

// move is one step of a move in one reign: copying, or cleaning up. It ends when the topology moves on.
type move struct {
	cluster.Move
	reign  *reign
	ctx    context.Context
	cancel context.CancelCauseFunc
	frozen bool

	exported bool   // the source has been asked once
	pending  []byte // the source's writes that the target has yet to be sent
}

func (m *moves) anyFrozen() bool {
	for _, active := range m.active {
		if active.frozen {
			return true
		}
	}
	return false
}

// tendMoves brings this node's tasks into line with the topology.
func (n *Node) tendMoves() {
	cl := n.cluster
	for id, m := range cl.moves.active {
		if now, _ := n.topology.Move(id); now.State != m.State || m.reign != n.reign() {
			m.cancel(errMoveOver)
			delete(cl.moves.active, id)
		}
	}
	var hidden cluster.Slots
	for _, m := range n.topology.Moves {
		if cl.shard == nil || m.Source != cl.shard.ID && m.Target != cl.shard.ID {
			continue
		}
		if m.Cleaner() == cl.shard.ID {
			hidden = hidden.Union(m.Slots)
		}
		if cl.moves.active[m.ID] == nil && n.reign() != nil && (m.State == cluster.Copying || m.Cleaner() == cl.shard.ID && n.serving()) {
			n.beginMove(m)
		}
	}
	n.store.Hidden = hidden
}

func (n *Node) beginMove(record cluster.Move) {
	cl := n.cluster
	m := &move{Move: record, reign: n.reign()}
	if m.ctx, m.cancel = context.WithCancelCause(n.ctx); cl.moves.active == nil {
		cl.moves.active = map[cluster.MoveID]*move{}
	}
	switch cl.moves.active[m.ID] = m; {
	case m.State != cluster.Copying:
		n.tasks.Go(func() { n.cleanUp(m) })
	case m.Target == cl.shard.ID:
		cfg, source := n.config, n.topology.Nodes[n.topology.Shards[m.Source].Master].Addr.String()
		n.tasks.Go(func() {
			if err := n.importSlots(m, &cfg, source); err != nil {
				n.abortMove(m, err)
			}
		})
	}
}

// moveStep runs f under the lock if the move is still on, once the node may write.
func (n *Node) moveStep(m *move, f func() error) error {
	for n.lock(); m.ctx.Err() == nil && (n.pauses.writes || !n.serving()); n.lock() {
		n.unlock()
		time.Sleep(throttlePause)
	}
	defer n.unlock()
	if m.ctx.Err() != nil {
		return context.Cause(m.ctx)
	}
	return f()
}

// insist proposes until the proposal takes effect or is refused. It needs no lock.
func (n *Node) insist(ctx context.Context, p cluster.Proposal) {
	for ctx.Err() == nil {
		var refusal cluster.Refusal
		if _, err := n.agent.client.Commit(ctx, p); err == nil || errors.As(err, &refusal) {
			return
		}
		time.Sleep(proposalRetry)
	}
}

// abortMove needs no lock.
func (n *Node) abortMove(m *move, err error) {
	if m.ctx.Err() != nil {
		err = context.Cause(m.ctx)
	}
	if !errors.Is(err, errMoveOver) && n.ctx.Err() == nil {
		n.log.Warningf("Giving up the move of slots %s: %v", m.Slots, err)
		n.insist(n.ctx, cluster.AbortMove{ID: m.ID, Reason: fmt.Sprintf("%.200s", err)})
	}
}

// spoilMoves gives up the moves that are copying, because the keyspace has changed in a way that they cannot follow.
func (n *Node) spoilMoves(reason string) {
	if n.cluster == nil {
		return
	}
	for _, m := range n.cluster.moves.active {
		if m.State == cluster.Copying && !m.frozen && (m.exported || m.Target == n.cluster.shard.ID) {
			m.cancel(errors.New(reason))
		}
	}
}

func (n *Node) setFrozen(m *move, frozen bool) {
	m.frozen = frozen
	n.classifySlots()
	n.releaseHeld()
}

// cleanUp deletes the copy that a move has left behind, and ends the move. It takes the lock.
func (n *Node) cleanUp(m *move) {
	if m.State == cluster.Aborted {
		time.Sleep(abortNotice)
	}
	for {
		committed, err := n.deleteSlots(m)
		if err != nil {
			return
		}
		if committed.wait(m.ctx.Done()) {
			n.insist(m.ctx, cluster.EndMove{ID: m.ID})
			return
		}
		time.Sleep(proposalRetry)
	}
}

// deleteSlots deletes the keys of a move's slots, a batch at a time. It takes the lock.
func (n *Node) deleteSlots(m *move) (committed ticket, err error) {
	var args [][]byte
	var names []byte
	for slot := range m.Slots.All {
		for more := true; more && err == nil; {
			err = n.moveStep(m, func() error {
				db := n.store.DB(0)
				args, names = append(args[:0], []byte("DEL")), names[:0]
				db.ScanSlot(slot, deleteBatch, func(e store.Entry) {
					names = append(names, e.Key()...)
					args = append(args, names[len(names)-len(e.Key()):])
				})
				for _, key := range args[1:] {
					db.Delete(db.Find(key))
					n.keyChanged(0, key, nil)
					n.data.Stats.Changes++
				}
				if more = db.SlotLen(slot) > 0; len(args) > 1 {
					n.propagate(0, args...)
				}
				committed = n.commitTicket()
				return nil
			})
		}
		n.yielder.Yield()
	}
	return committed, err
}
