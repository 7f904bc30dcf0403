package node

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/cluster/insync"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/config"
)

const (
	// holdLimit is how long commands are held for a node to get a role. Clients' own retries run out far sooner.
	holdLimit = 5 * time.Second
	// fullSyncGrace is how long an in-sync replica's full sync may stall its master's commits.
	fullSyncGrace = 200 * time.Millisecond
	// memberOption is the REPLCONF option with which a registered replica names itself and the epoch that it follows.
	memberOption = "redoubt-member"

	errNoRole = "LOADING This node is waiting for the sentinels to give it a role"
)

// startAgent lets the agent take a role, now that the node's files are loaded. It lets go of the lock meanwhile.
func (n *Node) startAgent() {
	a := n.agent
	n.tasks.Add(1) // a SHUTDOWN must not free what this is using
	defer n.tasks.Done()
	n.judgeFiles()
	a.roleSince = n.clock
	n.tasks.Go(n.keepIdentity)
	a.nudge()
}

// keepsPromise reports whether the node is in sync mode, or in a shard that is. Settings that would let its data differ from
// the stream then have no effect.
func (n *Node) keepsPromise() bool {
	if n.agent == nil {
		return false
	}
	s := n.topology.ShardOf(n.id)
	return n.config.ReplicationMode == config.Sync || s != nil && s.Mode == cluster.Sync
}

// refusesWrites is replica-read-only as it takes effect.
func (n *Node) refusesWrites() bool { return n.config.ReplicaReadOnly || n.keepsPromise() }

func (n *Node) warnOfOverriddenSettings() {
	if n.keepsPromise() && !n.config.ReplicaReadOnly {
		n.log.Warningf("replica-read-only no has no effect in sync mode: a replica that took writes would differ from its master")
	}
	if n.keepsPromise() && !n.config.ReplicaIgnoreMaxMemory {
		n.log.Warningf("replica-ignore-maxmemory no has no effect in sync mode: a replica that evicted keys would differ from its master")
	}
}

func (n *Node) reconfigureAgent(old *Config) {
	if n.agent == nil {
		return
	}
	if old.ReplicaReadOnly != n.config.ReplicaReadOnly || old.ReplicaIgnoreMaxMemory != n.config.ReplicaIgnoreMaxMemory {
		n.warnOfOverriddenSettings()
	}
	n.agent.nudge()
}

// takeRole brings the node into line with its topology, and reports whether its role changed.
func (n *Node) takeRole(fresh bool) bool {
	a, s := n.agent, n.topology.ShardOf(n.id)
	role := insync.RoleOf(n.topology, a.self)
	switch {
	case a.wholeSince == 0:
		return false
	case role == insync.Role{} && n.topology.Current(a.self):
		return false // a group that is no longer monitored goes on as it was
	case role == a.role:
		if a.reign != nil && fresh {
			n.installInReign()
		}
		return false
	case (a.retired || n.repl.dropped.active) && role.Duty == insync.Lead:
		role.Duty = insync.Wait
		if role == a.role {
			return false
		}
	}
	// The fence. From here on nothing of the old epoch is acknowledged, committed or served.
	was := a.role
	n.endReign()
	a.role = role
	a.roleSince = n.clock
	n.unlink()
	n.dropReplicas()
	n.setPause(byFailover, notPaused)
	if s == nil {
		return true
	}
	if s.HasMaster() {
		a.lastMaster = s.Master
		signal(a.identityChanged)
	}
	moved := a.shard != "" && a.shard != s.ID && s.Mesh != ""
	if a.shard = s.ID; moved {
		n.repl.history, n.repl.formerID, n.repl.backlog = history{id: cluster.NewID[string]()}, "", nil
	}
	switch role.Duty {
	case insync.Lead:
		a.wasMaster = true
		if n.beginReign(s); moved && was.Duty == insync.Follow {
			// A replica that was forgotten or reset has a copy of keys that are not its to serve.
			flush := n.prepare([][]byte{[]byte("FLUSHALL")})
			n.replay(n.newInternalClient(fromImport), &flush)
		}
	case insync.Follow:
		if a.wasMaster && s.Mesh == "" {
			for _, c := range n.clients {
				c.misled = true
			}
		}
		a.wasMaster = false
	default:
		a.wasMaster = a.wasMaster || s.Master == n.id
		n.log.Noticef("Fenced for epoch %d, at epoch %d offset %d", role.Epoch, n.repl.epoch, n.repl.offset)
	}
	return true
}

func (n *Node) tendFollowing() {
	a, s := n.agent, n.topology.ShardOf(n.id)
	if s == nil || a.retired {
		return
	}
	master := n.topology.Nodes[s.Master]
	if l := n.repl.link; l == nil || l.addr != master.Addr.String() {
		n.follow(master.Addr.String())
		if l = n.repl.link; !master.Stock {
			l.introduction = fmt.Sprintf("%s %d %d %d %s", n.id, a.self.Incarnation, s.Epoch, n.priority(), s.ID)
		}
		n.repl.link.prompt = s.Mode == cluster.Sync
	}
	if n.cannotAcknowledge() != nil && s.IsInSync(a.self) {
		n.submit(cluster.LeaveInSync{Shard: s.ID, Epoch: s.Epoch, Node: n.id})
	}
	// A full sync swaps the data in one step, or leaves the set first, so no member holds less than it has acknowledged.
	if n.repl.link.state != linkSyncing {
		a.syncSince = 0
	} else if a.syncSince == 0 {
		a.syncSince = n.clock
	} else if n.clock-a.syncSince > fullSyncGrace && s.IsInSync(a.self) {
		n.submit(cluster.LeaveInSync{Shard: s.ID, Epoch: s.Epoch, Node: n.id})
	}
}

// cannotAcknowledge returns why a replica should keep away from its master for now, or nil.
func (n *Node) cannotAcknowledge() error {
	if n.repl.dropped.reloading {
		return errReloading
	}
	if l := n.disk.log; l != nil && l.failure != nil {
		return fmt.Errorf("the AOF cannot be written: %w", l.failure)
	}
	if a := n.agent; a != nil && a.divergence.active() && n.clock < a.divergence.resyncAt {
		return errors.New(a.divergence.reason)
	}
	return nil
}

// introduce makes sure that the server at the master's address is the master of this replica's shard and epoch.
func (l *link) introduce(conn *resp.Conn) error {
	if l.introduction == "" {
		return nil
	}
	_, err := conn.Do("REPLCONF", memberOption, l.introduction)
	return err
}

// recognize is the master's side of introduce.
func (n *Node) recognize(r *replica, introduction string) error {
	var m cluster.Member
	var shard cluster.ShardID
	if _, err := fmt.Sscan(introduction, &m.ID, &m.Incarnation, &r.epoch, &r.priority, &shard); err != nil || !cluster.ValidID(m.ID) || r.attached {
		return errors.New("ERR malformed or late " + memberOption)
	}
	if a := n.agent; a == nil || a.shard != shard || a.role != (insync.Role{Duty: insync.Lead, Epoch: r.epoch}) || m.ID == n.id {
		return fmt.Errorf("NOMASTERLINK This is not the master of your shard in epoch %d", r.epoch)
	}
	r.member = m
	return nil
}

// serving reports whether the node is a master in office whose marker has committed.
func (n *Node) serving() bool {
	if n.agent == nil {
		return n.repl.isMaster()
	}
	return n.agent.reign != nil && n.agent.reign.master.Serving()
}

// ready reports whether commands on data may run now, or be redirected.
func (n *Node) ready() bool {
	if r := n.agent.reign; r != nil {
		return r.handover == nil && r.master.Serving()
	}
	return n.agent.role.Duty == insync.Follow
}

// queuedOnData reports whether c's transaction may show data. Its flags do not tell, since scripts are marked Stale.
func (n *Node) queuedOnData(c *client) bool {
	return c.multi != nil && slices.ContainsFunc(c.multi.queue, func(r request) bool { return n.routines[r.command.ID].showsData })
}

// awaitRole holds or refuses a command that needs the node to have a role. It returns "" if the command may go on.
func (n *Node) awaitRole(c *client, cmd *spec.Command, want needs) (refusal string) {
	a, rt := n.agent, &n.routines[cmd.ID]
	onData := rt.showsData && cmd.Name != "debug" || rt.isExec && (want.all&spec.Stale == 0 || n.queuedOnData(c))
	switch {
	case onData && n.ready():
		if c.misled && !c.readOnly && a.reign == nil {
			// It would take a replica's answers for the master's. Closing sends it back to the sentinels.
			// A proxy follows the topology by itself, and needs an answer to each request that it has sent.
			c.closing = c.name != cluster.ProxyName
			return errReadOnly
		}
		return ""
	case !onData && (n.topology.Current(a.self) || !strings.HasPrefix(cmd.Name, "cluster|")), n.loading && onData:
		return ""
	}
	if wait := a.roleSince + holdLimit - n.clock; wait > 0 && a.refusal == nil && c.refusedWith == "" {
		n.hold(c, wait)
		return ""
	}
	c.refusedWith = errNoRole
	return errNoRole
}
