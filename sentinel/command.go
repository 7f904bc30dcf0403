package sentinel

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/internal/version"
)

const errSyntax = "ERR syntax error"

func arityError(name string) string {
	return "ERR wrong number of arguments for '" + name + "' command"
}

// command is a row of a dispatch table. A negative arity is a minimum, as in Redis.
type command struct {
	arity int
	run   func(*session, []string)
}

func (cmd command) fits(args []string) bool {
	return len(args) == cmd.arity || cmd.arity < 0 && len(args) >= -cmd.arity
}

func lookupCommand(name string) command {
	switch name {
	case "auth":
		return command{-2, (*session).auth}
	case "hello":
		return command{-1, (*session).hello}
	case "quit":
		return command{-1, func(c *session, _ []string) { c.w.OK(); c.closing = true }}
	case "ping":
		return command{-1, (*session).ping}
	case "client":
		return command{-2, (*session).client}
	case "info":
		return command{-1, (*session).info}
	case "role":
		return command{1, (*session).role}
	case "subscribe", "psubscribe":
		return command{-2, func(c *session, args []string) { c.subscribe(name, args[1:]) }}
	case "unsubscribe", "punsubscribe":
		return command{-1, func(c *session, args []string) { c.subscribe(name, args[1:]) }}
	case "publish":
		return command{3, func(c *session, _ []string) { c.w.Error("ERR Only HELLO messages are accepted by Sentinel instances.") }}
	case "shutdown":
		return command{-1, func(c *session, _ []string) { c.s.cancel() }}
	case "sentinel":
		return command{-2, (*session).sentinel}
	case "redoubt":
		return command{-3, (*session).control}
	}
	return command{}
}

func (c *session) dispatch(raw [][]byte) {
	args := make([]string, len(raw))
	for i, arg := range raw {
		args[i] = string(arg)
	}
	name := strings.ToLower(args[0])
	switch cmd := lookupCommand(name); {
	case name == "post" || name == "host:": // a browser was pointed at this port; what follows is not from a client
		c.closing = true
	case cmd.run == nil:
		c.w.Error(spec.UnknownCommand(raw))
	case !cmd.fits(args):
		c.w.Error(arityError(name))
	case !c.loggedIn && name != "auth" && name != "hello" && name != "quit":
		c.w.Error("NOAUTH Authentication required.")
	case !c.w.RESP3 && !strings.HasSuffix(name, "subscribe") && name != "ping" && name != "quit" && c.subscriptions() > 0:
		c.w.Error("ERR Can't execute '" + name + "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
	default:
		cmd.run(c, args)
	}
}

func (c *session) logIn(user, password string) bool {
	if !c.s.config.Load().account(user).admits(password) {
		c.w.Error("WRONGPASS invalid username-password pair or user is disabled.")
		return false
	}
	c.loggedIn = true
	return true
}

func (c *session) auth(args []string) {
	switch {
	case len(args) > 3:
		c.w.Error(errSyntax)
	case len(args) == 2 && c.s.config.Load().passwordless():
		c.w.Error("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	case len(args) == 2 && c.logIn(defaultUser, args[1]), len(args) == 3 && c.logIn(args[1], args[2]):
		c.w.OK()
	}
}

func (c *session) hello(args []string) {
	raw := make([][]byte, len(args))
	for i, arg := range args {
		raw[i] = []byte(arg)
	}
	switch h, refusal := spec.ParseHello(raw); {
	case refusal != "":
		c.w.Error(refusal)
	case h.User != nil && !c.logIn(string(h.User), string(h.Password)):
	case !c.loggedIn:
		c.w.Error("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> " +
			"option can be used to authenticate the client and select the RESP protocol version at the same time")
	case h.Name == nil || c.setName(string(h.Name)):
		c.w.RESP3 = h.Protocol == 3 || h.Protocol == 0 && c.w.RESP3
		spec.WriteHello(&c.w, c.id, "sentinel", "sentinel")
	}
}

func (c *session) setName(name string) bool {
	if strings.ContainsFunc(name, func(r rune) bool { return r < '!' || r > '~' }) {
		c.w.Error("ERR Client names cannot contain spaces, newlines or special characters.")
		return false
	}
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	c.name = name
	return true
}

func (c *session) ping(args []string) {
	switch {
	case len(args) > 2:
		c.w.Error(arityError("ping"))
	case !c.w.RESP3 && c.subscriptions() > 0:
		c.w.Strings("pong", strings.Join(args[1:], ""))
	case len(args) == 2:
		c.w.BulkString(args[1])
	default:
		c.w.Simple("PONG")
	}
}

func (c *session) client(args []string) {
	switch sub := strings.ToLower(args[1]); {
	case sub == "id" && len(args) == 2:
		c.w.Int(c.id)
	case sub == "setname" && len(args) == 3:
		if c.setName(args[2]) {
			c.w.OK()
		}
	case sub == "getname" && len(args) == 2 && c.name == "":
		c.w.Null()
	case sub == "getname" && len(args) == 2:
		c.w.BulkString(c.name)
	case sub == "list" && len(args) == 2:
		c.w.Verbatim(c.s.clientList())
	case sub == "setinfo" && len(args) == 4, sub == "tracking" && len(args) >= 3, (sub == "no-evict" || sub == "no-touch") && len(args) == 3:
		c.w.OK() // client libraries open with these; a sentinel has no keys for them to act on
	default:
		c.w.Error("ERR unknown subcommand or wrong number of arguments for '" + args[1] + "'. A sentinel has CLIENT ID, SETNAME, GETNAME and LIST.")
	}
}

func (s *Sentinel) clientList() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	var b strings.Builder
	for _, c := range slices.SortedFunc(maps.Keys(s.sessions), func(a, b *session) int { return cmp.Compare(a.id, b.id) }) {
		fmt.Fprintf(&b, "id=%d addr=%s laddr=%s name=%s age=%d sub=%d psub=%d\n", c.id, c.socket.RemoteAddr(), c.socket.LocalAddr(),
			c.name, int(time.Since(c.opened).Seconds()), len(c.channels), len(c.patterns))
	}
	return b.String()
}

func (c *session) role([]string) {
	shards := c.s.current().SortedShards()
	c.w.Array(2)
	c.w.BulkString("sentinel")
	c.w.Array(len(shards))
	for _, shard := range shards {
		c.w.BulkString(shard.Name)
	}
}

func (s *Sentinel) raftState() string {
	switch g := s.group.Load(); {
	case g == nil:
		return "joining"
	case g.streams.suspended():
		return "suspended"
	default:
		return strings.ToLower(g.raft.State().String())
	}
}

func (c *session) info(args []string) {
	s, config := c.s, c.s.config.Load()
	var sections []string
	add := func(title string, lines ...string) {
		if len(args) == 1 || slices.ContainsFunc(args[1:], func(arg string) bool {
			return slices.Contains([]string{strings.ToLower(title), "all", "default", "everything"}, strings.ToLower(arg))
		}) {
			sections = append(sections, "# "+title+"\r\n"+strings.Join(lines, "\r\n")+"\r\n")
		}
	}
	field := func(name string, value any) string { return fmt.Sprintf("%s:%v", name, value) }
	state, leader, uptime := s.raftState(), s.leader(), int(time.Since(s.started).Seconds())
	s.mu.Lock()
	defer s.mu.Unlock()
	t, ready := s.topology, 0
	if s.unavailable() == nil {
		ready = 1
	}
	add("Server", field("redis_version", version.Redis), field("redoubt_version", version.Redoubt()), "redis_mode:sentinel",
		field("process_id", os.Getpid()), field("run_id", s.id), field("tcp_port", config.AnnouncedPort()),
		field("uptime_in_seconds", uptime), field("uptime_in_days", uptime/86400))
	add("Clients", field("connected_clients", len(s.sessions)), field("maxclients", config.MaxClients))
	add("Stats", field("total_connections_received", s.sessionIDs), field("total_failovers", s.promotions))
	add("Raft", field("raft_state", state), field("raft_leader", leader), field("raft_members", len(t.Sentinels)), field("ready", ready),
		field("deployment", t.Deployment), field("topology_version", t.Version), field("sickness", s.sickness.Cause))
	lines := []string{
		field("sentinel_masters", len(t.Shards)), "sentinel_tilt:0", "sentinel_tilt_since_seconds:-1",
		field("sentinel_running_scripts", len(s.scripts.slots)), field("sentinel_scripts_queue_length", s.scripts.queued.Load()),
		"sentinel_simulate_failure_flags:0",
	}
	for i, shard := range t.SortedShards() {
		status := "ok"
		if s.detector.ObjectivelyDown(t, shard) {
			status = "odown"
		} else if s.detector.Sight(shard.Master).Down {
			status = "sdown"
		}
		lines = append(lines, fmt.Sprintf("master%d:name=%s,status=%s,address=%s,slaves=%d,sentinels=%d",
			i, shard.Name, status, t.Nodes[shard.Master].Endpoint(c.external), len(shard.Members)-1, len(t.Sentinels)))
	}
	add("Sentinel", lines...)
	c.w.Verbatim(strings.Join(sections, "\r\n"))
}
