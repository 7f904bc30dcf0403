package node

import (
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// isolation is how long a master has gone without proof that it still is one. If it has been replaced it will not be told,
// and clients that wait for an invalidation, a message or a pop would wait for ever. Closing them sends them to look again.
type isolation struct {
	tickAt   time.Duration
	heardAt  time.Time     // when a majority of the sentinels had last been heard, as of that tick
	silence  time.Duration // of the master's own running time
	probeEnd int64         // where its request for acknowledgements ends, or 0 if it has made none
	closed   bool          // it has closed its clients in this silence
}

// tendIsolation asks the replicas for proof when the sentinels have been silent for half of down-after, and closes the
// clients if it has none after all of it.
func (n *Node) tendIsolation(s *cluster.Shard) {
	r := n.agent.reign
	i := &r.isolation
	heardAt := n.agent.client.MajorityHeardAt()
	if heardAt != i.heardAt || len(s.Members) == 1 || i.probeEnd != 0 && n.replicasConfirm(i.probeEnd) {
		*i = isolation{tickAt: n.clock, heardAt: heardAt}
		return
	}
	i.silence += min(n.clock-i.tickAt, 2*idleTick)
	i.tickAt = n.clock
	if i.probeEnd == 0 && i.silence >= s.DownAfter/2 {
		n.signalReplicas([]byte(getAckCommand))
		i.probeEnd = n.repl.offset
		i.silence = s.DownAfter / 2
	}
	// In async mode it goes on serving, so it disturbs its clients only once.
	if i.silence < s.DownAfter || i.closed && !r.sync {
		return
	}
	if !i.closed {
		n.log.Warningf("Closing all clients: this master has heard from neither its replicas nor the sentinels for %v, and may have been replaced", s.DownAfter)
	}
	i.closed = true
	i.silence = 0
	n.closeClients()
}

func (n *Node) replicasConfirm(offset int64) bool {
	if r := n.agent.reign; r.sync {
		return r.master.Limit() >= offset
	}
	return slices.ContainsFunc(n.repl.replicas, func(r *replica) bool {
		return r.acked >= offset-int64(len(getAckCommand)) // Redis acknowledges up to the GETACK
	})
}

// closeClients ends every connection but the replicas'.
func (n *Node) closeClients() {
	for _, c := range n.clients {
		if c.origin == fromNetwork && !c.isReplica() {
			c.hangUp()
		}
	}
}
