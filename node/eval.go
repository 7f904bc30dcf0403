package node

import (
	"cmp"
	"errors"
	"runtime"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/acl"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/script"
)

// scripts is the Lua engine, and the script that it is running.
type scripts struct {
	engine *script.Engine
	client *client // that scripts' commands come from
	run    scriptRun
}

type scriptRun struct {
	script   *script.Script // nil between runs
	caller   *client
	request  [][]byte
	began    time.Duration
	readOnly bool
	wrote    bool
	killed   bool
	touched  scriptSlot
}

func (n *Node) openScripts() {
	n.scripts = scripts{engine: script.New((*scriptHost)(n), n.log), client: n.newInternalClient(fromScript)}
}

func scriptCommands() family {
	f := family{
		"script|load": scriptLoad, "script|exists": scriptExists, "script|flush": scriptFlush,
		"script|kill": func(n *Node, c *client, _ [][]byte) { n.killScript(c, false) },
	}
	for name, find := range map[string]scriptFinder{"eval": scriptByBody, "evalsha": scriptBySHA, "fcall": functionByName} {
		f[name], f[name+"_ro"] = find.handler(spec.Named(name)), find.handler(spec.Named(name+"_ro"))
	}
	return f
}

// scriptFinder returns the script that a request's first argument stands for, or the error reply.
type scriptFinder func(e *script.Engine, arg []byte) (_ *script.Script, refusal string)

func scriptByBody(e *script.Engine, body []byte) (*script.Script, string) {
	s, err := e.Load(body)
	if err != nil {
		return nil, "ERR " + err.Error()
	}
	return s, ""
}

func scriptBySHA(e *script.Engine, sha []byte) (*script.Script, string) {
	if s := e.Cached(sha); s != nil {
		return s, ""
	}
	return nil, "NOSCRIPT No matching script. Please use EVAL."
}

func functionByName(e *script.Engine, name []byte) (*script.Script, string) {
	if s := e.Function(name); s != nil {
		return s, ""
	}
	return nil, "ERR Function not found"
}

func (find scriptFinder) handler(cmd *spec.Command) handler {
	readOnly := !cmd.Has(spec.MayReplicate)
	return func(n *Node, c *client, args [][]byte) {
		if len(n.monitors) > 0 { // before the commands that it runs
			n.showMonitors(c, cmd, args)
		}
		s, refusal := find(n.scripts.engine, args[1])
		keys, ok := resp.ParseInt(args[2])
		switch {
		case refusal != "":
		case !ok && s.Library != nil:
			refusal = "ERR Bad number of keys provided"
		case !ok:
			refusal = errNotInteger
		case keys > int64(len(args)-3):
			refusal = "ERR Number of keys can't be greater than number of args"
		case keys < 0:
			refusal = "ERR Number of keys can't be negative"
		case !c.origin.replays():
			refusal = n.admitScript(c, s, readOnly)
		}
		if refusal != "" {
			c.out.Error(refusal)
			return
		}
		n.runScript(c, s, args, int(keys), readOnly)
	}
}

// admitScript returns why a script may not start, going by the flags that it declares, or "".
func (n *Node) admitScript(c *client, s *script.Script, readOnly bool) (refusal string) {
	switch {
	case s.Flags&script.NoCluster != 0 && n.config.ClusterEnabled:
		return "ERR Can not run script on cluster, 'no-cluster' flag is set."
	case s.Flags&script.AllowStale == 0 && n.refusesStale():
		return errMasterDown
	case s.Flags&(script.Undeclared|script.NoWrites) != 0:
		return ""
	case readOnly:
		return "ERR Can not execute a script with write flag using *_ro command."
	case s.Flags&script.AllowOOM == 0 && n.full:
		return errOOM
	}
	return n.scriptWriteRefusal(c)
}

func (n *Node) refusesStale() bool { return n.repl.isStale() && !n.config.ReplicaServeStaleData }

// scriptWriteRefusal is writeRefusal under the rule that a pipeline's writes are refused together.
func (n *Node) scriptWriteRefusal(caller *client) string {
	caller.refusedWith = cmp.Or(caller.refusedWith, n.writeRefusal())
	return caller.refusedWith
}

func (n *Node) runScript(c *client, s *script.Script, args [][]byte, keys int, readOnly bool) {
	state := &n.scripts
	state.run = scriptRun{script: s, caller: c, request: args, began: n.clock, readOnly: readOnly || s.Flags&script.NoWrites != 0}
	state.client.db, state.client.user, state.client.noTouch = c.db, c.user, c.noTouch
	state.engine.Run(&c.out, s, args[3:3+keys], args[3+keys:])
	n.stream.muted = false
	if n.busy != nil {
		n.log.Warningf("The slow script ended after %v", (n.clock - state.run.began).Round(time.Millisecond))
		n.busy = nil
		n.idle.Broadcast()
	}
	if state.run.killed && state.run.wrote {
		n.abandonScript(c)
	}
	if state.run = (scriptRun{}); cap(state.client.out.Buf) > keptOutput {
		state.client.out.Buf = nil
	}
}

// abandonScript keeps the half of a script that was cut short from the AOF, the replicas and the clients. Only a node that
// is stopping or has been deposed does that to a script which has written.
func (n *Node) abandonScript(caller *client) {
	if s := &n.stream; s.unitCommands > 0 {
		s.pending, s.unitCommands = s.pending[:s.unitStart], 0
	}
	if caller.multi != nil {
		caller.multi.aborted = true
	}
	for _, c := range n.clients {
		c.kill()
	}
	if n.ctx.Err() != nil {
		n.stream.muted = true
		return
	}
	// It must have stepped down before anything else can see the data.
	n.endReign()
	n.unlink()
	n.markDiverged("a script that had written was still running when this node was deposed")
}

// scriptHost is the Node as script.Host.
type scriptHost Node

func (h *scriptHost) Call(args [][]byte, resp3 bool) []byte {
	n, c := (*Node)(h), h.scripts.client
	c.out.Buf, c.out.RESP3 = c.out.Buf[:0], resp3
	r := n.prepare(args)
	if refusal := n.admitFromScript(c, &r); refusal != "" {
		n.reject(c, nil, refusal)
		return c.out.Buf
	}
	n.scripts.run.wrote = n.scripts.run.wrote || r.command.Has(spec.Write)
	n.store.Hint(r.key, r.place)
	n.call(c, r.command, args)
	n.store.Hint(nil, r.place)
	return c.out.Buf
}

// admitFromScript returns why the running script may not send a command, or "".
func (n *Node) admitFromScript(c *client, r *request) (refusal string) {
	run, cmd := &n.scripts.run, r.command
	switch {
	case cmd == nil || r.removed || !n.routines[cmd.ID].known():
		return "ERR Unknown Redis command called from script"
	case r.refusal != "":
		return "ERR Wrong number of args calling Redis command from script"
	case cmd.Has(spec.NoScript):
		return "ERR This Redis command is not allowed from script"
	case run.caller.origin.replays():
		return ""
	case !cmd.Has(spec.Stale) && n.refusesStale():
		return "ERR Can not execute the command on a stale replica"
	case run.readOnly && cmd.Has(spec.Write|spec.MayReplicate):
		return "ERR Write commands are not allowed from read-only scripts."
	}
	if message := n.permit(c, cmd, r.args); message != "" {
		return "ERR ACL failure in script: " + message
	}
	oneSlot := run.script.Flags&(script.Undeclared|script.AllowCrossSlotKeys) == 0
	if refusal = n.routeInScript(run.caller, cmd, r.args, &run.touched, oneSlot); refusal != "" {
		return refusal
	}
	// Once a script has written, nothing may stop it halfway.
	if cmd.Has(spec.Write) && !run.wrote {
		if cmd.Has(spec.DenyOOM) && n.full && run.script.Flags&script.Undeclared != 0 {
			return errOOM
		}
		return n.scriptWriteRefusal(run.caller)
	}
	return ""
}

func (h *scriptHost) Permitted(cmd *spec.Command, args [][]byte) bool {
	user := h.scripts.client.user
	return user == nil || user.Check(cmd, args).Reason == acl.Allowed
}

func (h *scriptHost) SetReplication(aof, replicas bool) error {
	if (*Node)(h).keepsPromise() { // a write that one copy has and another lacks would change at a failover
		return nil
	}
	if aof != replicas {
		return errors.New("the AOF and the replicas read one stream here, so use REPL_ALL or REPL_NONE")
	}
	h.stream.muted = !aof
	return nil
}

// Poll lets other clients in once the script has run too long. They find n.busy set, so they leave the data alone.
func (h *scriptHost) Poll() (kill bool) {
	n, run := (*Node)(h), &h.scripts.run
	threshold := n.config.BusyReplyThreshold
	if n.busy == nil && threshold > 0 && run.caller.origin == fromNetwork && time.Since(n.started)-run.began >= threshold {
		n.log.Warningf("The script %s has run for over %v. Other clients get BUSY until it ends or is killed", run.script.Name, threshold)
		n.busy = run.caller
	}
	if n.busy != nil {
		n.mu.Unlock()
		runtime.Gosched()
		n.lockForClient()
	}
	if a := n.agent; a != nil && run.caller.origin == fromNetwork {
		a.watchdog.killable.Store(!run.wrote)
		run.killed = run.killed || time.Since(n.started)-run.began > idleTick && n.deposed()
	}
	run.killed = run.killed || n.ctx.Err() != nil
	return run.killed
}

// busyError is the reply to other clients while a script is busy.
func (n *Node) busyError() string {
	if s := n.scripts.run.script; s != nil && s.Library != nil {
		return "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
	}
	return errBusy
}

func (n *Node) killScript(c *client, function bool) {
	switch run := &n.scripts.run; {
	case run.script == nil:
		c.out.Error("NOTBUSY No scripts in execution right now.")
	case run.wrote:
		c.out.Error("UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait " +
			"the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.")
	case function != (run.script.Library != nil):
		c.out.Error(n.busyError())
	default:
		run.killed = true
		c.out.OK()
	}
}

func scriptLoad(n *Node, c *client, args [][]byte) {
	if s, refusal := scriptByBody(n.scripts.engine, args[2]); refusal != "" {
		c.out.Error(refusal)
	} else {
		c.out.BulkString(s.Name)
	}
}

func scriptExists(n *Node, c *client, args [][]byte) {
	c.out.Array(len(args) - 2)
	for _, sha := range args[2:] {
		if n.scripts.engine.Cached(sha) != nil {
			c.out.Int(1)
		} else {
			c.out.Int(0)
		}
	}
}

// isFlushMode reports whether options is empty, SYNC or ASYNC. They are all one here: the collector frees scripts.
func isFlushMode(options [][]byte) bool {
	return len(options) == 0 || len(options) == 1 && (command.Is(options[0], "sync") || command.Is(options[0], "async"))
}

func scriptFlush(n *Node, c *client, args [][]byte) {
	if !isFlushMode(args[2:]) {
		c.out.Error("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
		return
	}
	n.scripts.engine.FlushScripts()
	c.out.OK()
}
