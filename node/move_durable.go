package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
)

// Async replication and appendfsync everysec put the last moments of writes at risk. To the node that receives them, keys
// that move are such writes, however old they are. So their source keeps them until the target's disk and replicas have them.

const (
	// replicaWait is under moveSilence, so that the reason for giving up is the target's, which names the replica.
	replicaWait = 20 * time.Second
	// notDurableCode begins the refusal of REDOUBT DURABLE.
	notDurableCode = "NOTDURABLE"
)

// confirmDurable answers REDOUBT DURABLE, with which a MIGRATE in a cluster ends.
func (n *Node) confirmDurable(c *client) {
	c.later(func(ctx context.Context, reply *resp.Writer) {
		if err := n.awaitDurable(ctx); err != nil {
			reply.Error(notDurableCode + " " + err.Error())
			return
		}
		reply.OK()
	})
}

// awaitDurable returns when all that this master has done is fsynced in its AOF, if it has one, and held by its replicas. It
// takes the lock.
func (n *Node) awaitDurable(ctx context.Context) error {
	n.lock()
	defer n.unlock()
	n.flushStream()
	reign, offset := n.reign(), n.repl.offset
	if reign != nil && !reign.sync && !n.pauses.writes {
		n.signalReplicas([]byte(getAckCommand))
	}
	if n.disk.log != nil {
		if err := n.syncLog(); err != nil {
			return fmt.Errorf("the target cannot write its AOF: %w", err)
		}
	}
	if n.agent == nil {
		return nil
	}
	for deadline := n.clock + replicaWait; ctx.Err() == nil; {
		if reign == nil || n.reign() != reign || n.topology.ShardOf(n.id) == nil {
			return errors.New("the target is no longer a master")
		}
		mayCome, err := n.replicasHold(offset)
		if err == nil || !mayCome || n.clock > deadline {
			return err
		}
		n.unlock()
		time.Sleep(throttlePause)
		n.lock()
	}
	return context.Cause(ctx)
}

// replicasHold returns nil if the stream up to an offset is on every replica that could be promoted now, and on at least one
// if the shard has any. Otherwise it also says whether waiting may help.
func (n *Node) replicasHold(offset int64) (mayCome bool, err error) {
	shard := n.topology.ShardOf(n.id)
	held := false
	for _, id := range shard.Replicas() {
		r, node := n.attachedMember(id), n.topology.Nodes[id]
		if r != nil && r.online && r.acked >= offset {
			held = true
			continue
		}
		err = fmt.Errorf("the target's replica at %s does not have the keys; bring it back, or remove it", node.Addr)
		up := !n.isDown(id)
		if n.inSyncMode() && shard.IsInSync(node.Member()) || !n.inSyncMode() && up {
			return true, err
		}
		mayCome = mayCome || up
	}
	if held {
		return false, nil
	}
	return mayCome, err
}

// saveImport saves the RDB of a node that keeps its data in nothing else. It calls waiting each second meanwhile. It takes
// the lock.
func (n *Node) saveImport(waiting func()) error {
	saved := make(chan error, 1)
	n.tasks.Go(func() {
		n.lock()
		defer n.unlock()
		if n.disk.log != nil || len(n.config.Save) == 0 {
			saved <- nil
			return
		}
		saved <- n.saveNow()
	})
	for {
		select {
		case err := <-saved:
			return err
		case <-time.After(time.Second):
			waiting()
		}
	}
}
