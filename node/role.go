package node

import (
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/replication"
)

// replicationState is the node's place in its stream's history, and its links up and down.
type replicationState struct {
	history
	formerID  string // the history that this one continues, which replicas may resume up to formerEnd
	formerEnd int64
	// backlog is nil while the node has no history worth offering. The offset then stands still.
	backlog *replication.Backlog

	following bool  // it is a replica, with a link or without
	link      *link // to its master
	replicas  []*replica
	waits     map[*client]*ackWait
	failover  *failover
	throttled bool // a replica has fallen too far behind, so writers may have to wait
	dropped   droppedCopy

	absent    []absence
	peakExtra int64 // the most that extraBacklog has been since its memory was last given back

	lastPing   time.Duration
	aloneSince time.Duration // when it last had a replica
}

func newReplicationState() replicationState {
	return replicationState{history: history{id: cluster.NewID[string]()}, waits: map[*client]*ackWait{}}
}

func replicationCommands() family {
	return family{
		"replicaof": replicaOf, "slaveof": replicaOf, "role": role, "replconf": replconf, "psync": psync, "sync": psync,
		"wait": wait, "waitaof": waitAOF, "failover": failoverCommand,
	}
}

func (r *replicationState) isMaster() bool { return !r.following }

// isStale reports whether this is a replica that is not receiving its master's stream.
func (r *replicationState) isStale() bool {
	return r.following && (r.link == nil || r.link.state != linkConnected)
}

// storable returns the history to store with the data, whose id is empty if there is none.
func (r *replicationState) storable() history {
	if r.backlog == nil {
		return history{}
	}
	return r.history
}

func (n *Node) startReplication() {
	if n.agent != nil {
		n.startAgent()
	} else if n.config.ReplicaOf != "" {
		n.follow(n.config.ReplicaOf)
	}
}

func (n *Node) reconfigureReplication(*Config) {
	if n.repl.backlog != nil {
		n.repl.backlog.Resize(n.backlogSize())
	}
}

// resumeHistory puts the node at a place in a history, as that of data it has just loaded.
func (n *Node) resumeHistory(h history) {
	n.restartStream()
	n.dropReplicas()
	n.repl.history, n.repl.formerID = h, ""
	n.repl.absent = nil
	n.repl.backlog = replication.NewBacklog(h.offset, n.backlogSize())
}

// ensureBacklog begins a history if the node has none. The writes so far were not counted, so it gets a fresh ID.
func (n *Node) ensureBacklog() {
	if n.flushStream(); n.repl.backlog == nil {
		n.resumeHistory(history{id: cluster.NewID[string](), offset: n.repl.offset, epoch: n.repl.epoch})
	}
}

// renameHistory continues the stream under another ID. Replicas reconnect to learn it.
func (n *Node) renameHistory(id string) {
	n.repl.formerID, n.repl.formerEnd, n.repl.id = n.repl.id, n.repl.offset, id
	n.dropReplicas()
}

// feedReplicas advances the stream.
func (n *Node) feedReplicas(data []byte) {
	if n.repl.backlog != nil {
		n.repl.backlog.Append(data)
		n.repl.offset += int64(len(data))
	}
}

// signalReplicas puts a command into the stream that changes no data, so the AOF does not get it.
func (n *Node) signalReplicas(command []byte) {
	n.flushStream()
	n.feedReplicas(command)
}

// unlink makes the node a replica that follows nobody. It applies and acknowledges nothing more.
func (n *Node) unlink() {
	n.flushStream()
	if l := n.repl.link; l != nil {
		n.repl.link = nil
		l.cancel()
	}
	if n.repl.isMaster() {
		n.closeGate()
		n.repl.following = true
		n.unblockAll()
		n.dropReplicas()
		n.log.SetRole('S')
	}
}

// follow makes the node a replica of the master at addr. It keeps its data until it has the master's.
func (n *Node) follow(addr string) {
	n.unlink()
	n.repl.absent = nil // the master keeps the stream for them now
	n.log.Noticef("Following the master at %s", addr)
	n.repl.link = n.newLink(addr)
	n.tasks.Go(n.repl.link.run)
}

// promote makes the node a master, which continues its history under a fresh ID.
func (n *Node) promote() {
	n.expectFormerPeers(n.repl.masterAddr())
	n.unlink()
	n.repl.following, n.repl.aloneSince = false, n.clock
	n.renameHistory(cluster.NewID[string]())
	n.restartStream()
	n.log.SetRole('M')
	n.log.Noticef("Now a master, at offset %d", n.repl.offset)
}

func replicaOf(n *Node, c *client, args [][]byte) {
	port, portOK := resp.ParseInt(args[2])
	addr := cluster.Addr{Host: string(args[1]), Port: int(port)}
	switch {
	case n.config.ClusterEnabled:
		c.out.Error("ERR REPLICAOF not allowed in cluster mode.")
	case len(n.config.Sentinels) > 0:
		c.out.Error("ERR REPLICAOF not allowed on a node that takes its role from sentinels; use FAILOVER")
	case n.repl.failover != nil:
		c.out.Error("ERR REPLICAOF not allowed while failing over.")
	case command.Is(args[1], "no") && command.Is(args[2], "one"):
		if n.config.ReplicaOf = ""; n.repl.following {
			n.promote()
		}
		c.out.OK()
	case c.isReplica():
		c.out.Error("ERR Command is not valid when client is a replica.")
	case !portOK || port < 0 || port > 65535:
		c.out.Error("ERR Invalid master port")
	case !cluster.ValidName(addr.Host):
		c.out.Error("ERR Invalid master host")
	case n.repl.link != nil && n.repl.link.addr == addr.String():
		c.out.Simple("OK Already connected to specified master")
	default:
		n.config.ReplicaOf = addr.String()
		n.follow(addr.String())
		c.out.OK()
	}
}

// masterAddr is the address of the master that this replica follows, or zero.
func (r *replicationState) masterAddr() (addr cluster.Addr) {
	if r.link != nil {
		host, port, _ := net.SplitHostPort(r.link.addr) // it was checked when it was configured
		addr.Host = host
		addr.Port, _ = strconv.Atoi(port)
	}
	return addr
}

func role(n *Node, c *client, _ [][]byte) {
	n.flushWholeUnits()
	r, w := &n.repl, &c.out
	if r.following {
		state, offset, master := linkIdle, int64(-1), r.masterAddr()
		if r.link != nil {
			state = r.link.state
		}
		if state == linkConnected {
			offset = r.offset
		}
		w.Array(5)
		w.BulkString("slave")
		w.BulkString(master.Host)
		w.Int(int64(master.Port))
		w.BulkString(state.String())
		w.Int(offset)
		return
	}
	online := slices.DeleteFunc(slices.Clone(r.replicas), func(rep *replica) bool { return !rep.online })
	w.Array(3)
	w.BulkString("master")
	w.Int(r.offset)
	w.Array(len(online))
	for _, rep := range online {
		w.Strings(rep.addr.Host, strconv.Itoa(rep.addr.Port), strconv.FormatInt(rep.acked, 10))
	}
}
