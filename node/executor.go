package node

import (
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/store"
)

// executor is the lock, and the state of the work that is being done under it.
type executor struct {
	mu sync.Mutex
	// busy is the client whose script has run so long that it lets go of the lock in mid-command. Other clients then
	// get BUSY, and everyone else waits on idle.
	busy *client
	idle sync.Cond

	current    *client       // whose top-level command is running, or nil
	clock      time.Duration // since the node started, as of the last command's end or the lock's taking
	wall       int64         // Unix nanoseconds at clock 0
	recipients []*client     // clients that others have written to in this hold of the lock
	lastTicket ticket        // of a gate that was closed in this hold of the lock
	full       bool          // the last command was admitted over maxmemory, with nothing left to evict
	keys       []spec.Key    // scratch
}

// lock takes the executor lock between commands. Everything but a client's batch comes in through it.
func (n *Node) lock() {
	n.mu.Lock()
	for n.busy != nil {
		n.idle.Wait()
	}
	n.readClock()
}

// lockForClient takes the lock even in the middle of a busy script.
func (n *Node) lockForClient() {
	n.mu.Lock()
	n.readClock()
}

func (n *Node) readClock() {
	now := time.Now()
	n.clock = now.Sub(n.started)
	if n.wall = now.UnixNano() - int64(n.clock); n.busy == nil {
		n.store.Now = now.UnixMilli()
	}
}

// unlock finishes what was done under the lock, and releases it.
func (n *Node) unlock() { n.unlockFor(nil) }

// unlockFor is unlock on the goroutine of a client that will flush its own outbox.
func (n *Node) unlockFor(c *client) {
	if n.busy == nil {
		n.settle()
		n.post(c)
	} else if c != nil && c != n.busy && !c.listed { // what the script has sent to c waits for the script's ticket
		n.seal(c, n.ticketIf(c.sawData))
	}
	n.mu.Unlock()
}

// settle completes a top-level command or a piece of background work: its effects become one unit of the stream,
// and the clients that it has unblocked are served.
func (n *Node) settle() {
	n.stream.endUnit()
	if len(n.blocked.ready) > 0 {
		n.serveBlocked()
	}
	if n.tracking.flushed {
		n.invalidateAll()
	}
}

// post hands the stream to the replicas and the AOF, and all replies to their outboxes.
func (n *Node) post(own *client) {
	n.flushStream()
	n.broadcastInvalidations()
	if n.cluster != nil && len(n.cluster.relay.pending) > 0 {
		n.flushRelay()
	}
	gated := n.ticketIf(len(n.recipients) > 0 || own != nil && own.sawData)
	if own != nil {
		n.seal(own, gated)
	}
	for i, c := range n.recipients {
		if c.listed, n.recipients[i] = false, nil; !c.closing {
			n.seal(c, gated)
			c.outbox.kick()
		}
	}
	n.recipients, n.lastTicket = n.recipients[:0], ticket{}
}

func (n *Node) ticketIf(needed bool) ticket {
	if !needed {
		return ticket{}
	}
	return n.ticket()
}

// seal moves a client's replies to its outbox, under the ticket if they show data.
func (n *Node) seal(c *client, gated ticket) {
	if len(c.out.Buf) == 0 || c.origin != fromNetwork {
		return
	}
	if !c.sawData {
		gated = ticket{}
	}
	if len(c.jobs) > 0 { // a reply is still to be inserted
		c.jobTickets = append(c.jobTickets, gated)
		return
	}
	c.out.Buf, c.sawData = c.outbox.add(c.out.Buf, gated), false
	if limit := &n.config.ClientOutputBufferLimit[c.class()]; limit.Hard > 0 || limit.Soft > 0 {
		n.enforceOutputLimit(c, c.outbox.size())
	}
}

// pushTo returns where to write a message that c has not asked for.
func (n *Node) pushTo(c *client) *resp.Writer {
	if c == n.current || c == n.busy {
		c.pushes.RESP3, c.sawData = c.out.RESP3, true
		return &c.pushes
	}
	n.addRecipient(c)
	return &c.out
}

func (n *Node) addRecipient(c *client) {
	if c.sawData = true; !c.listed {
		c.listed, n.recipients = true, append(n.recipients, c)
	}
}

// runTop runs a command that is not part of another, and that has been admitted.
func (n *Node) runTop(c *client, cmd *spec.Command, args [][]byte) {
	outer := n.current
	n.current = c
	if n.busy != nil {
		n.call(c, cmd, args)
		n.current = outer
		return
	}
	n.store.Now = (n.wall + int64(n.clock)) / 1e6
	n.call(c, cmd, args)
	n.store.Hint(nil, store.Place{})
	if n.stream.endUnit() {
		c.wrote = n.repl.offset + int64(len(n.stream.pending))
	}
	if n.current = outer; len(c.pushes.Buf) > 0 {
		c.out.Raw(c.pushes.Buf)
		c.pushes.Buf = nil
	}
}

// call runs a command, at the top or inside a transaction or script, and does the accounting.
func (n *Node) call(c *client, cmd *spec.Command, args [][]byte) {
	r, mark, began := &n.routines[cmd.ID], len(c.out.Buf), n.clock
	c.sawData = c.sawData || r.showsData
	if r.onKeys == nil {
		r.onNode(n, c, args)
	} else if wait := n.runOnKeys(c, r.onKeys, args); wait != nil {
		n.blockOnKeys(c, cmd, args, wait)
		n.clock = time.Since(n.started)
		return
	}
	n.clock = time.Since(n.started)
	if top := n.current; top != nil && top.tracker != nil && r.onKeys != nil && cmd.Has(spec.ReadOnly) {
		n.trackReads(top, cmd, args)
	}
	n.record(c, cmd, args, n.clock-began, c.out.Buf[mark:])
}

func (n *Node) runOnKeys(c *client, handler command.Handler, args [][]byte) *command.Wait {
	d := n.dataFor(c)
	d.Args, d.NoTouch = args, c.noTouch
	d.CanBlock, d.InScript = c.canBlock(), c.origin == fromScript
	d.Run(handler)
	return d.Wait
}

// dataFor returns the keyspace as c sees it.
func (n *Node) dataFor(c *client) *command.Call {
	d := &n.data
	d.Writer, d.DBIndex = &c.out, c.db
	switch {
	case c.origin.replays() || n.current != nil && n.current.origin.replays():
		d.Expiry = command.KeepExpired
	case n.mayChangeData():
		d.Expiry = command.DeleteExpired
	default:
		d.Expiry = command.HideExpired
	}
	return d
}

// mayChangeData reports whether the node may expire and evict keys.
func (n *Node) mayChangeData() bool { return n.repl.isMaster() && !n.loading && !n.pauses.writes }

// canBlock reports whether the running command may make c wait.
func (c *client) canBlock() bool { return c.origin == fromNetwork && c.multi == nil && !c.isReplica() }

// replay runs a command from the master, the AOF or an importing move, with no checks. It returns an error reply's text.
func (n *Node) replay(c *client, r *request) (failure string) {
	if r.refusal != "" {
		return r.refusal
	}
	c.lastCommand = r.command
	if c.multi != nil && !n.routines[r.command.ID].controlsMulti {
		c.multi.add(r)
		return ""
	}
	n.store.Hint(r.key, r.place)
	n.runTop(c, r.command, r.args)
	n.settle()
	if reply := c.out.Buf; len(reply) > 0 && reply[0] == '-' {
		failure = string(reply[1 : len(reply)-2])
	} else if c.execFailure != "" {
		failure = c.execFailure
		c.execFailure = ""
	}
	c.out.Buf = c.out.Buf[:0]
	return failure
}
