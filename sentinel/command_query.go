package sentinel

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

// lookupWait is how long a look-up waits for a sentinel that is starting. It covers an election.
const lookupWait = time.Second

// subcommand is a row of SENTINEL's table. A query runs under Sentinel.mu.
type subcommand struct {
	name, usage, summary string
	command
	query bool
}

func subcommands() []subcommand {
	const name = "<master-name>"
	return []subcommand{
		{"ckquorum", name, "Check that enough sentinels are up to fail the master over.", command{3, named((*session).checkQuorum)}, true},
		{"config", "GET <pattern> | SET <name> <value> ...", "Read or change this sentinel's own settings.", command{-4, (*session).config}, false},
		{"failover", name + " [FORCE [<host:port>]]", "Hand over to a replica. FORCE may lose writes.", command{-3, named((*session).failover)}, false},
		{"flushconfig", "", "Confirm that the state is on disk.", command{2, (*session).flushConfig}, false},
		{"forget", "<sentinel-id>", "Remove a sentinel that has been stopped.", command{3, (*session).forget}, false},
		{"get-master-addr-by-name", name, "Return the master's host and port.", command{3, (*session).masterAddr}, true},
		{"help", "", "Print this list.", command{2, (*session).help}, false},
		{"master", name, "Describe a master.", command{3, named((*session).describeMaster)}, true},
		{"masters", "", "Describe every master.", command{2, (*session).describeMasters}, true},
		{"monitor", "<name> <host> <port> <quorum>", "Start to watch a master.", command{6, (*session).monitor}, false},
		{"myid", "", "Return this sentinel's ID.", command{2, func(c *session, _ []string) { c.w.BulkString(string(c.s.id)) }}, false},
		{"remove", name, "Stop watching a master.", command{3, named((*session).remove)}, false},
		{"replicas", name, "Describe a master's replicas.", command{3, named((*session).describeReplicas)}, true},
		{"reset", "<pattern>", "Forget the replicas and sentinels that are down.", command{3, (*session).reset}, false},
		{"sentinels", name, "Describe the other sentinels.", command{3, named((*session).describeSentinels)}, true},
		{"set", name + " <option> <value> ...", "Change a master's settings on all sentinels.", command{-5, named((*session).set)}, false},
		{"slaves", name, "The same as REPLICAS.", command{3, named((*session).describeReplicas)}, true},
	}
}

// request is a SENTINEL subcommand that names a shard.
type request struct {
	t     *cluster.Topology
	shard *cluster.Shard
	rest  []string
}

func named(run func(*session, request)) func(*session, []string) {
	return func(c *session, args []string) {
		if shard := c.topology.Named(args[2]); shard != nil {
			run(c, request{c.topology, shard, args[3:]})
		} else {
			c.w.Error("ERR " + string(cluster.ErrNoGroup))
		}
	}
}

func (c *session) sentinel(args []string) {
	table, name := subcommands(), strings.ToLower(args[1])
	i := slices.IndexFunc(table, func(sub subcommand) bool { return sub.name == name })
	switch {
	case i < 0:
		c.w.Error("ERR unknown subcommand '" + args[1] + "'. Try SENTINEL HELP.")
	case !table[i].fits(args):
		c.w.Error(arityError("sentinel|" + name))
	case !c.admit(name):
	case table[i].query:
		c.s.mu.Lock()
		defer c.s.mu.Unlock()
		c.topology = c.s.topology
		table[i].run(c, args)
	default:
		c.topology = c.s.current()
		table[i].run(c, args)
	}
}

// admit reports whether a subcommand may run now, and otherwise turns the client away.
func (c *session) admit(subcommand string) bool {
	switch subcommand {
	case "myid", "help", "config":
		return true
	case "get-master-addr-by-name", "master", "masters", "replicas", "slaves", "sentinels":
		// A closed connection sends every client library on to the next sentinel. Some raise an error reply to the application.
		c.closing = c.s.awaitAvailable(lookupWait, c.s.unreadable) != nil
		return !c.closing
	}
	err := c.s.awaitAvailable(raftIOTimeout, c.s.unavailable)
	if err != nil {
		c.w.Error("LOADING " + err.Error())
	}
	return err == nil
}

func (c *session) help([]string) {
	table := subcommands()
	c.w.Array(1 + 2*len(table))
	c.w.Simple("SENTINEL <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
	for _, sub := range table {
		c.w.Simple(strings.TrimSpace(strings.ToUpper(sub.name) + " " + sub.usage))
		c.w.Simple("    " + sub.summary)
	}
}

func (c *session) masterAddr(args []string) {
	if shard := c.topology.Named(args[2]); shard != nil {
		addr := c.topology.Nodes[shard.Master].Endpoint(c.external)
		c.w.Strings(addr.Host, strconv.Itoa(addr.Port))
	} else {
		c.w.NullArray()
	}
}

// usableSentinels counts the members that gossip holds to be alive, less the peers that stand aside. The caller holds s.mu.
func (s *Sentinel) usableSentinels() (n int) {
	for _, m := range s.topology.Sentinels {
		if p := s.peers[m.ID]; m.ID == s.id || p != nil && p.alive && !p.state.Aside {
			n++
		}
	}
	return n
}

func (c *session) checkQuorum(r request) {
	usable := c.s.usableSentinels()
	var lacks []string
	if usable < r.t.Quorum(r.shard) {
		lacks = append(lacks, "Not enough available Sentinels to reach the specified quorum for this master")
	}
	if usable <= len(r.t.Sentinels)/2 {
		lacks = append(lacks, "Not enough available Sentinels to reach the majority and authorize a failover")
	}
	if lacks != nil {
		c.w.Error(fmt.Sprintf("NOQUORUM %d usable Sentinels. %s", usable, strings.Join(lacks, ". ")))
	} else {
		c.w.Simple(fmt.Sprintf("OK %d usable Sentinels. Quorum and failover authorization can be reached", usable))
	}
}

// fields are names and values, alternating.
type fields []string

func (f *fields) add(name string, value any) {
	if d, ok := value.(time.Duration); ok {
		value = d.Milliseconds()
	}
	*f = append(*f, name, fmt.Sprint(value))
}

func (c *session) writeFields(f fields) {
	c.w.Map(len(f) / 2)
	for _, text := range f {
		c.w.BulkString(text)
	}
}

// instanceFields returns what Redis Sentinel says of every kind of instance.
func (c *session) instanceFields(name string, addr cluster.Addr, flags []string, sight failover.Sight, shard *cluster.Shard) (f fields) {
	now := c.s.now()
	if sight.Down {
		flags = append(append([]string{"s_down"}, flags...), "disconnected")
	}
	f.add("name", name)
	f.add("ip", addr.Host)
	f.add("port", addr.Port)
	f.add("runid", sight.RunID)
	f.add("flags", strings.Join(flags, ","))
	f.add("link-pending-commands", 0)
	f.add("link-refcount", 1)
	f.add("last-ping-sent", 0)
	f.add("last-ok-ping-reply", now-sight.HeardAt)
	f.add("last-ping-reply", now-sight.HeardAt)
	if sight.Down {
		f.add("s-down-time", now-sight.DownAt)
	}
	f.add("down-after-milliseconds", shard.DownAfter)
	return f
}

func (c *session) nodeFields(r request, n *cluster.Node, name string, flags []string) fields {
	sight, role := c.s.detector.Sight(n.ID), "slave"
	if n.Stock && sight.IsMaster || !n.Stock && n.ID == r.shard.Master {
		role = "master"
	}
	f := c.instanceFields(name, n.Endpoint(c.external), flags, sight, r.shard)
	f.add("info-refresh", c.s.now()-sight.StatusAt)
	f.add("role-reported", role)
	f.add("role-reported-time", c.s.now()-sight.RoleAt)
	return f
}

func (c *session) describeMasters([]string) {
	shards := c.topology.SortedShards()
	c.w.Array(len(shards))
	for _, shard := range shards {
		c.describeMaster(request{t: c.topology, shard: shard})
	}
}

func (c *session) describeMaster(r request) {
	s, shard, flags := c.s, r.shard, []string{"master"}
	odown := s.detector.ObjectivelyDown(r.t, shard)
	if odown {
		flags = []string{"o_down", "master"}
	}
	if shard.Phase != cluster.Serving {
		flags = append(flags, "failover_in_progress")
	}
	f := c.nodeFields(r, r.t.Nodes[shard.Master], shard.Name, flags)
	if trouble := s.stuck[shard.ID]; odown && trouble != nil {
		f.add("o-down-time", s.now()-trouble.since)
	}
	if shard.Phase != cluster.Serving {
		f.add("failover-state", shard.Phase)
	}
	f.add("config-epoch", shard.ConfigEpoch)
	f.add("num-slaves", len(shard.Members)-1)
	f.add("num-other-sentinels", len(r.t.Sentinels)-1)
	f.add("quorum", r.t.Quorum(shard))
	f.add("failover-timeout", shard.FailoverTimeout)
	f.add("parallel-syncs", shard.ParallelSyncs)
	if g := s.config.Load().group(shard.Name); g != nil {
		if g.Scripts.Notification != "" {
			f.add("notification-script", g.Scripts.Notification)
		}
		if g.Scripts.Reconfig != "" {
			f.add("client-reconfig-script", g.Scripts.Reconfig)
		}
	}
	f.add("replication-mode", shard.Mode)
	f.add("epoch", shard.Epoch)
	f.add("num-in-sync-slaves", len(shard.InSync)-1)
	f.add("possible-data-loss", bit(shard.Lossy))
	if awaited := s.awaited(r.t, shard); awaited != "" {
		f.add("waiting-for", awaited)
	}
	c.writeFields(f)
}

func bit(on bool) int {
	if on {
		return 1
	}
	return 0
}

func (c *session) describeReplicas(r request) {
	replicas := slices.DeleteFunc(r.shard.Replicas(), func(id cluster.NodeID) bool { return c.s.detector.Sight(id).Unlisted })
	c.w.Array(len(replicas))
	for _, id := range replicas {
		n, sight, link := r.t.Nodes[id], c.s.detector.Sight(id), "err"
		if sight.Linked {
			link = "ok"
		}
		master := r.t.Nodes[r.shard.Master].Endpoint(c.external)
		if p := c.s.probes[id]; p != nil && sight.Astray {
			master = cluster.Addr{Host: cmp.Or(p.master.Host, "?"), Port: p.master.Port}
		}
		f := c.nodeFields(r, n, n.Endpoint(c.external).String(), []string{"slave"})
		f.add("master-link-down-time", sight.LinkDown)
		f.add("master-link-status", link)
		f.add("master-host", master.Host)
		f.add("master-port", master.Port)
		f.add("slave-priority", sight.Priority)
		f.add("slave-repl-offset", sight.Position.Offset)
		f.add("replica-announced", 1)
		f.add("in-sync", bit(r.shard.IsInSync(n.Member())))
		c.writeFields(f)
	}
}

func (c *session) describeSentinels(r request) {
	others := slices.DeleteFunc(slices.Clone(r.t.Sentinels), func(m cluster.Sentinel) bool { return m.ID == c.s.id })
	c.w.Array(len(others))
	leader := cmp.Or(c.s.leader(), "?")
	for _, m := range others {
		p := c.s.peer(m.ID)
		sight := failover.Sight{Status: cluster.Status{RunID: string(m.ID)}, HeardAt: p.heardAt, Down: !p.alive, DownAt: p.since}
		f := c.instanceFields(string(m.ID), m.Endpoint(c.external), []string{"sentinel"}, sight, r.shard)
		f.add("last-hello-message", c.s.now()-p.heardAt)
		f.add("voted-leader", leader)
		f.add("voted-leader-epoch", r.shard.Epoch)
		c.writeFields(f)
	}
}
