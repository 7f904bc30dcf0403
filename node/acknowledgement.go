package node

import (
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
)

// acknowledged handles the arguments of REPLCONF ACK: offset [FACK offset | redoubt-applying 1].
func (n *Node) acknowledged(c *client, args [][]byte) {
	offset, ok := resp.ParseInt(args[0])
	if !ok || !c.isReplica() {
		return
	}
	r := c.replica
	if !r.online { // it could take nothing while it loaded the snapshot
		r.tookAt.Store(int64(n.clock))
	}
	r.acked, r.ackedAt, r.online = max(r.acked, offset), n.clock, true
	if len(args) >= 3 && command.Is(args[1], "fack") {
		if fsynced, ok := resp.ParseInt(args[2]); ok {
			r.fsynced = max(r.fsynced, fsynced)
		}
	}
	if len(args) >= 3 && command.Is(args[1], applyingOption) {
		n.memberApplying(r)
	}
	if r.firstAck != nil {
		close(r.firstAck)
		r.firstAck = nil
	}
	n.memberAcknowledged(r)
	n.serveWaits()
	n.advanceFailover()
}
