package node

import (
	"math"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/replication"
)

const (
	pingCommand   = "*1\r\n$4\r\nPING\r\n"
	getAckCommand = "*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n"

	// A replica that has taken nothing for stalledAfter is not making progress, so its output limit applies.
	stalledAfter = 3 * time.Second
	// Writers wait for a lagging replica in steps of throttlePause, and only if it took something within movingWithin.
	throttlePause = 2 * time.Millisecond
	movingWithin  = 250 * time.Millisecond
	// lagReserve is the memory that must be free for a replica to stay behind by more than its hard output limit.
	lagReserve = 256 << 20
)

// replica is the master's view of a connection that follows it, or is about to.
type replica struct {
	client *client
	addr   cluster.Addr // where it says it listens

	// These are set for a replica that has registered with the sentinels.
	member   cluster.Member
	epoch    cluster.Epoch
	priority int

	takesEOF, takesNewID bool
	onlySnapshot, noKeys bool // redis-cli's --rdb and --functions-rdb

	attached bool // it has sent PSYNC or SYNC
	silent   bool // it came by SYNC, so it sends no acknowledgements
	online   bool // it has the snapshot, if it needed one
	cursor   *replication.Cursor
	firstAck chan struct{} // closed by its first acknowledgement
	acked    int64
	fsynced  int64 // acknowledged as being in its AOF
	ackedAt  time.Duration
	caughtUp bool // it has been within repl-backlog-size of the stream's end

	tookAt atomic.Int64 // the executor's clock when it last took bytes; needs no lock
}

func (c *client) asReplica() *replica {
	if c.replica == nil {
		host, _, _ := net.SplitHostPort(c.conn.RemoteAddr().String()) // a Unix socket has none
		c.replica = &replica{client: c, addr: cluster.Addr{Host: host}, fsynced: -1}
	}
	return c.replica
}

func replconf(n *Node, c *client, args [][]byte) {
	if len(args)%2 == 0 {
		c.out.Error(errSyntax)
		return
	}
	if c.origin != fromNetwork {
		return // the link answers GETACK itself
	}
	for pair := range slices.Chunk(args[1:], 2) {
		if command.Is(pair[0], "ack") {
			n.acknowledged(c, args[2:])
			return
		}
		if command.Is(pair[0], "getack") {
			return
		}
		if command.Is(pair[0], memberOption) {
			if err := n.recognize(c.asReplica(), string(pair[1])); err != nil {
				c.out.Error(err.Error())
				return
			}
		} else if failure := c.asReplica().configure(pair[0], pair[1]); failure != "" {
			c.out.Error(failure)
			return
		}
	}
	c.out.OK()
}

func (r *replica) configure(option, value []byte) (failure string) {
	switch number, isNumber := resp.ParseInt(value); {
	case command.Is(option, "listening-port"):
		if r.addr.Port = int(number); !isNumber {
			return errNotInteger
		}
	case command.Is(option, "ip-address"):
		if !cluster.ValidName(string(value)) {
			return "ERR REPLCONF ip-address must be a host name or an IP address"
		}
		r.addr.Host = string(value)
	case command.Is(option, "capa"):
		r.takesEOF = r.takesEOF || command.Is(value, "eof")
		r.takesNewID = r.takesNewID || command.Is(value, "psync2")
	case command.Is(option, "rdb-only"):
		if r.onlySnapshot = number == 1; !isNumber || number>>1 != 0 {
			return "ERR value is out of range, value must between 0 and 1"
		}
	case command.Is(option, "rdb-filter-only"):
		if r.noKeys = true; len(value) > 0 && !command.Is(value, "functions") {
			return "ERR Unsupported rdb-filter-only option: " + string(value)
		}
	default:
		return "ERR Unrecognized REPLCONF option: " + string(option)
	}
	return ""
}

func (n *Node) detachReplica(c *client) {
	if c.isReplica() {
		n.log.Noticef("Lost the replica at %s", c.replica.addr)
		c.kill()
		n.repl.replicas = slices.DeleteFunc(n.repl.replicas, func(r *replica) bool { return r == c.replica })
		c.replica.attached = false
		n.memberDetached(c.replica)
		if r := c.replica; r.online && !r.silent && r.addr.Port != 0 {
			n.expectBack(r.name())
		}
	}
}

// attachedMember returns the connection on which a registered replica follows this node, or nil.
func (n *Node) attachedMember(id cluster.NodeID) *replica {
	for _, r := range n.repl.replicas {
		if r.member.ID == id {
			return r
		}
	}
	return nil
}

func (n *Node) dropReplicas() {
	for len(n.repl.replicas) > 0 {
		n.detachReplica(n.repl.replicas[0].client)
	}
}

// goodReplicas counts those that have acknowledged within min-replicas-max-lag.
func (n *Node) goodReplicas() (good int) {
	for _, r := range n.repl.replicas {
		if r.online && (n.clock-r.ackedAt).Truncate(time.Second) <= n.config.MinReplicasMaxLag {
			good++
		}
	}
	return good
}

// enoughReplicas reports whether min-replicas-to-write is met.
func (n *Node) enoughReplicas() bool {
	if n.inSyncMode() {
		return n.agent.reign.master.InSyncReplicas() >= n.config.MinReplicasToWrite || n.ownsNothing()
	}
	return n.config.MinReplicasMaxLag == 0 || n.goodReplicas() >= n.config.MinReplicasToWrite || n.ownsNothing()
}

// tendReplication sends heartbeats and applies the timeouts and limits. It runs hz times a second.
func (n *Node) tendReplication() {
	r := &n.repl
	n.serveWaits()
	n.advanceFailover()
	n.tendDroppedCopy()
	n.tendBacklog()
	r.throttled = false
	if len(r.replicas) == 0 {
		ttl := n.config.ReplBacklogTTL
		if r.backlog != nil && r.isMaster() && len(n.config.Sentinels) == 0 && ttl > 0 && n.clock-r.aloneSince > ttl {
			n.flushStream()
			r.backlog, r.id, r.formerID = nil, cluster.NewID[string](), ""
		}
		return
	}
	if r.aloneSince = n.clock; r.isMaster() && !n.pauses.writes && n.clock-r.lastPing >= n.config.ReplPingReplicaPeriod {
		r.lastPing = n.clock
		n.signalReplicas([]byte(pingCommand))
	}
	for _, rep := range r.replicas {
		n.police(rep)
	}
	r.throttled = n.replicaLags()
}

func (r *replica) lag(n *Node) int64 {
	if r.cursor == nil {
		return 0
	}
	return n.repl.offset - r.cursor.Offset()
}

func (r *replica) idle(n *Node) time.Duration { return n.clock - time.Duration(r.tookAt.Load()) }

// police closes a replica that is silent, that is over its output limit and has stopped reading, or that is too far behind.
func (n *Node) police(r *replica) {
	lag := r.lag(n)
	if r.online && lag == 0 {
		r.tookAt.Store(int64(n.clock))
	}
	r.caughtUp = r.caughtUp || r.online && lag <= int64(n.config.ReplBacklogSize)
	timedOut := r.online && !r.silent && n.clock-r.ackedAt > n.config.ReplTimeout
	switch most := n.maxLag(r); {
	case r.client.killed.Load():
	case timedOut || !r.online && r.idle(n) > n.config.ReplTimeout && n.store.Now-r.client.heardAt.Load() > n.config.ReplTimeout.Milliseconds():
		n.log.Warningf("Closing the replica at %s, silent for longer than repl-timeout", r.addr)
		r.client.kill()
	case lag > most:
		n.log.Warningf("Closing the replica at %s, which reads more slowly than clients write and is %d MB behind; "+
			"give it a faster link, or raise the hard client-output-buffer-limit for replicas", r.addr, lag>>20)
		n.stats.laggingReplicas++
		r.client.kill()
	case r.online && r.idle(n) > stalledAfter && lag > int64(n.config.ReplBacklogSize):
		n.enforceOutputLimit(r.client, int(lag))
	}
}

// lagLimit is the hard output limit for replicas, or the backlog's size if that is more, since then the stream is held anyway.
func (n *Node) lagLimit() int64 {
	hard := n.config.ClientOutputBufferLimit[conf.ClassReplica].Hard
	if hard == 0 {
		return math.MaxInt64
	}
	return max(hard, int64(n.config.ReplBacklogSize))
}

// maxLag bounds the memory that a replica holds. A full sync would only put it further behind, so while there is memory to spare
// it may lag by up to the size of the data, beyond which a snapshot is the shorter way.
func (n *Node) maxLag(r *replica) int64 {
	limit := n.lagLimit()
	if n.holdsUpWriters(r) {
		limit += min(limit, math.MaxInt64-limit) // they begin to wait only at the limit
	}
	if n.upkeep.shortOfMemory {
		return limit
	}
	return max(limit, n.usedMemory())
}

// pastLagLimit reports whether some replica is kept only for as long as there is memory to spare.
func (n *Node) pastLagLimit() bool {
	return slices.ContainsFunc(n.repl.replicas, func(r *replica) bool { return r.lag(n) > n.lagLimit() })
}

// holdsUpWriters reports whether writers wait for a replica that falls behind. In sync mode they do only for the in-sync set.
// Otherwise they do for one that has kept up before, so that a burst does not cost it a full sync.
func (n *Node) holdsUpWriters(r *replica) bool {
	if n.inSyncMode() {
		s := n.topology.ShardOf(n.id)
		return s != nil && s.IsInSync(r.member)
	}
	return r.caughtUp
}

// replicaLags reports whether writers should wait now, for a replica that is reading and yet past its limit.
func (n *Node) replicaLags() bool {
	return slices.ContainsFunc(n.repl.replicas, func(r *replica) bool {
		return r.online && r.idle(n) < movingWithin && r.lag(n) > n.lagLimit() && n.holdsUpWriters(r)
	})
}
