package node

import (
	"strings"

	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/command"
)

// Error replies of the node's own.
const (
	errSyntax     = "ERR syntax error"
	errNotInteger = "ERR value is not an integer or out of range"
	errLoading    = "LOADING Redis is loading the dataset in memory"
	errNoReplicas = "NOREPLICAS Not enough good replicas to write."
	errReadOnly   = "READONLY You can't write against a read only replica."
	errMasterDown = "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."
	errOOM        = "OOM command not allowed when used memory > 'maxmemory'."
	errBusy       = "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
)

// needs is what a command, or all the commands of a transaction, ask of the node.
type needs struct {
	some spec.Flags // the flags that at least one has
	all  spec.Flags // the flags that every one has
}

func (w needs) writes() bool { return w.some&spec.Write != 0 }

// dispatch checks and runs a connection's request. It reports false if the client is held, and the request must be
// dispatched again later.
func (n *Node) dispatch(c *client, r *request) (done bool) {
	mark := len(c.out.Buf)
	if r.command != nil {
		c.lastCommand = r.command
	}
	refusal := n.admit(c, r)
	switch {
	case c.isHeld:
		return false
	case refusal != "":
		n.reject(c, r.command, refusal)
	case c.multi != nil && !n.routines[r.command.ID].controlsMulti:
		n.enqueue(c, r)
	default:
		n.store.Hint(r.key, r.place)
		n.runTop(c, r.command, r.args)
	}
	if c.heldSince = 0; n.busy == nil {
		n.settle()
	}
	if c.replies != repliesOn || c.asking || c.tracker != nil || c.replica != nil {
		c.afterCommand(r.command, mark)
	}
	return true
}

// afterCommand clears the state that lasts for one command, and drops a reply that is not wanted.
func (c *client) afterCommand(cmd *spec.Command, mark int) {
	if c.multi == nil && cmd != nil {
		c.asking = c.asking && cmd.Name == "asking"
		if c.tracker != nil && cmd.Name != "client|caching" {
			c.tracker.caching = false
		}
	}
	if (c.replies != repliesOn || c.isReplica()) && mark <= len(c.out.Buf) && len(c.jobs) == 0 {
		c.out.Buf = c.out.Buf[:mark]
	}
	switch c.replies {
	case skipNextReply:
		c.replies = skipThisReply
	case skipThisReply:
		c.replies = repliesOn
	}
}

// admit returns why a request may not run, or "". It may instead hold the client. The checks are in Redis's order.
func (n *Node) admit(c *client, r *request) (refusal string) {
	if r.removed {
		return spec.UnknownCommand(r.args)
	}
	if r.refusal != "" {
		if r.command == nil && (command.Is(r.args[0], "post") || command.Is(r.args[0], "host:")) {
			n.log.Warningf("Closing the client at %s, which speaks HTTP: a web page may be trying to reach this port", c.conn.RemoteAddr())
			c.kill()
		}
		return r.refusal
	}
	cmd, rt := r.command, &n.routines[r.command.ID]
	if !rt.known() {
		return spec.UnknownCommand(r.args)
	}
	if c.guest || !c.user.Unrestricted() || cmd.Has(spec.Protected) {
		if refusal = n.authorize(c, r); refusal != "" {
			return refusal
		}
	}
	want := needs{cmd.Flags, cmd.Flags}
	if c.multi != nil && cmd.Has(spec.NoMulti) {
		return "ERR Command not allowed inside a transaction"
	}
	if c.multi != nil && rt.isExec {
		want = c.multi.needs
	}
	if n.busy != nil && !cmd.Has(spec.AllowBusy) {
		return n.busyError()
	}
	if n.agent != nil {
		if refusal = n.awaitRole(c, cmd, want); refusal != "" || c.isHeld {
			return refusal
		}
	}
	if len(n.inTransit) > 0 && n.touchesTransit(c, r) {
		n.hold(c, 0)
		return ""
	}
	if n.cluster != nil && !n.loading {
		if refusal = n.route(c, r, want); refusal != "" || c.isHeld {
			return refusal
		}
	}
	if n.pauses.writes && !c.isReplica() && n.pauses.stops(want) {
		n.hold(c, 0)
		return ""
	}
	if n.repl.throttled && want.writes() && n.replicaLags() {
		n.hold(c, throttlePause)
		return ""
	}
	if refusal = n.checkState(c, want); refusal != "" {
		return refusal
	}
	if c.subscriptions > 0 && !c.out.RESP3 && !rt.whileSubscribed {
		return "ERR Can't execute '" + cmd.Name + "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
	}
	if (c.isReplica() || c.monitoring) && cmd.Has(spec.Write|spec.ReadOnly|spec.MayReplicate) {
		return "ERR Replica can't interact with the keyspace"
	}
	return ""
}

// checkState returns why the node's present state rules a command out, or "".
func (n *Node) checkState(c *client, want needs) (refusal string) {
	if n.busy == nil {
		n.full = n.config.MaxMemory > 0 && !n.makeRoom()
	}
	if n.full && n.busy == nil {
		if want.some&spec.DenyOOM != 0 || c.multi != nil && !n.routines[c.lastCommand.ID].controlsMulti {
			return errOOM
		}
	}
	if c.refusedWith != "" && want.some&spec.Admin != 0 {
		c.refusedWith = ""
	}
	if want.writes() {
		if c.refusedWith == "" {
			c.refusedWith = n.writeRefusal()
		}
		if c.refusedWith != "" {
			return c.refusedWith
		}
	}
	switch {
	case want.all&spec.Stale == 0 && n.repl.isStale() && !n.config.ReplicaServeStaleData:
		c.refusedWith = errMasterDown
	case want.all&spec.Loading == 0 && n.loading:
		c.refusedWith = errLoading
	default:
		return ""
	}
	return c.refusedWith
}

// writeRefusal returns why no client may write now, or "". Scripts ask it before their first write.
func (n *Node) writeRefusal() string {
	if refusal := n.diskRefusal(); refusal != "" {
		return refusal
	}
	switch {
	case n.repl.isMaster() && n.config.MinReplicasToWrite > 0 && !n.enoughReplicas():
		return errNoReplicas
	case !n.repl.isMaster() && n.refusesWrites():
		return errReadOnly
	}
	return ""
}

// reject answers a request that did not run. cmd is nil if it is unknown.
func (n *Node) reject(c *client, cmd *spec.Command, refusal string) {
	if c.multi != nil {
		c.multi.aborted = true
	}
	if cmd != nil {
		n.stats.commands[cmd.ID].rejected++
		if n.routines[cmd.ID].isExec {
			n.endTransaction(c)
			if !isRedirection(refusal) {
				refusal = "EXECABORT Transaction discarded because of: " + strings.TrimPrefix(refusal, "ERR ")
			}
		}
	}
	n.fail(c, refusal)
}

// isRedirection reports whether a refusal is the cluster's, which even EXEC passes on as it is.
func isRedirection(refusal string) bool {
	switch code, _, _ := strings.Cut(refusal, " "); code {
	case "MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "CROSSSLOT":
		return true
	}
	return false
}

// fail writes an error reply outside a command's handler.
func (n *Node) fail(c *client, text string) {
	mark := len(c.out.Buf)
	c.out.Error(text)
	n.stats.countError(c.out.Buf[mark:])
}
