package node

import (
	"crypto/tls"
	"net"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/socket"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/acl"
)

// origin is where a client's commands come from.
type origin uint8

const (
	fromNetwork origin = iota
	fromScript
	fromMaster // this replica's link
	fromLog    // the AOF being loaded
	fromImport // a shard that is handing over slots
)

// replays reports whether the commands have already run elsewhere, so that no key expires under them.
func (o origin) replays() bool { return o >= fromMaster }

type replyMode uint8

const (
	repliesOn replyMode = iota
	repliesOff
	skipNextReply
	skipThisReply
)

// client is a source of commands: a connection, or a script, master or log that has only a session.
type client struct {
	node     *Node
	id       int64
	origin   origin
	conn     net.Conn // nil for a script or a log; set once
	external bool     // came through external-port; set once
	created  time.Time
	active   int64 // when it last sent a command, in Unix milliseconds

	session
	library     spec.Library
	lastCommand *spec.Command
	inputSize   int // the read buffer's capacity at the last batch
	inputUsed   int

	// out has the replies that are not yet in the outbox. Write to another client's through Node.pushTo.
	out         resp.Writer
	pushes      resp.Writer // messages to itself, which follow the reply to its running command
	sawData     bool        // out shows something of the keyspace, so it must pass the gate
	listed      bool        // it is in executor.recipients
	misled      bool        // it connected while this replica was the master
	closing     bool        // it runs no more commands, and closes once its replies are out
	overSince   time.Time   // since when its output has exceeded the soft limit
	execFailure string      // the first error inside a transaction that it replays
	wrote       int64       // the replication offset after its last write

	suspension
	replica *replica // set by REPLCONF or PSYNC

	// These belong to the connection's goroutine, or have their own synchronisation.
	input
	socket  *socket.Socket
	outbox  outbox
	killed  atomic.Bool
	heardAt atomic.Int64 // when a replica last sent a bare line end, in Unix milliseconds
}

// session is the state that RESET clears.
type session struct {
	db            int
	name          string
	user          *acl.User // nil for a master or a log
	monitoring    bool
	guest         bool // has yet to authenticate
	replies       replyMode
	noTouch       bool
	noEvict       bool
	readOnly      bool // READONLY
	asking        bool
	subscriptions int // channels, patterns and shard channels
	multi         *transaction
	watches       []watch
	watchBroken   bool
	tracker       *tracker
}

func newClient(n *Node, conn net.Conn, external bool) *client {
	c := &client{node: n, conn: conn, external: external, socket: socket.New(conn)}
	c.signal = make(chan struct{}, 1)
	c.outbox.client, c.outbox.gone = c, make(chan struct{})
	return c
}

// newInternalClient returns a client without a connection. Its owner reads and empties out.
func (n *Node) newInternalClient(o origin) *client { return &client{node: n, origin: o} }

// kill closes the connection at once, dropping replies that have not been sent. It needs no lock.
func (c *client) kill() {
	if c.conn != nil && !c.killed.Swap(true) {
		_ = c.conn.SetDeadline(time.Unix(1, 0)) // fails only if it is closed already
		if c.outbox.gone != nil {
			close(c.outbox.gone)
		}
	}
}

// hangUp is kill for a client whose goroutine may be stuck in a write to the disk, and so never close the connection. It
// needs no lock.
func (c *client) hangUp() {
	c.kill()
	conn := c.conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if socket, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = socket.CloseWrite() // fails only if it is closed already
	}
}

func (c *client) isReplica() bool { return c.replica != nil && c.replica.attached }

func (c *client) class() conf.Class {
	switch {
	case c.isReplica():
		return conf.ClassReplica
	case c.subscriptions > 0:
		return conf.ClassPubSub
	}
	return conf.ClassNormal
}

// memory is what the client's buffers take.
func (c *client) memory() int {
	size := c.inputSize + c.outbox.size()
	if c.multi != nil {
		size += c.multi.size
	}
	return size
}

// resetSession undoes everything that a client has set up, for RESET and when it goes.
func (n *Node) resetSession(c *client) {
	n.unwatch(c)
	n.unsubscribeAll(c)
	n.stopTracking(c)
	n.stopMonitoring(c)
	c.session = session{}
	n.greet(c)
	c.out.RESP3 = false
}

// dismiss lets go of a client whose input has ended. Its remaining replies may still leave.
func (n *Node) dismiss(c *client) {
	c.closing = true
	n.release(c)
	n.resetSession(c)
	n.detachReplica(c)
}
