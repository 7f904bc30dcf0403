package node

import (
	"slices"
	"strconv"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/cluster/insync"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

// clockJump is how far the wall clock may move against the monotonic one before the machine is taken to have been suspended.
const clockJump = int64(time.Millisecond)

// reign is a master's term of office, which lasts one epoch. The decisions are package insync's; this file connects them to
// the stream and the gate.
type reign struct {
	master   *insync.Master
	sync     bool
	lease    insync.Lease
	wall     int64 // the executor's, when the lease was last looked at
	open     bool  // it has been seen to serve
	handover *handover
	terms    handoverTerms // what the FAILOVER command has asked of the next handover

	isolation isolation
	// committedWrite is the end of a recent write that has committed, and nextWrite that of the one to take its place.
	committedWrite cluster.Position
	nextWrite      int64
}

func (n *Node) beginReign(s *cluster.Shard) {
	a := n.agent
	a.divergence.reason = "" // it was promoted as a last resort, so its data is now the shard's
	n.promote()
	n.stream.lastWrite = 0
	n.ensureBacklog()
	n.signalReplicas(resp.AppendCommand(nil, "PING", epochMarker+strconv.FormatUint(uint64(s.Epoch), 10)))
	n.repl.epoch = s.Epoch
	a.reign = &reign{
		master: insync.NewMaster(n.topology, a.self, n.repl.offset, a.grants.ClearAt(s), n.clock),
		sync:   s.Mode == cluster.Sync, isolation: isolation{tickAt: n.clock},
	}
	a.reign.lease.Resize(a.reign.master.LeaseLength())
	if a.reign.sync {
		n.gate = newGate(&n.commitWaits)
	}
	n.log.Noticef("Leading %s in epoch %d, in %s mode", s.Name, s.Epoch, s.Mode)
	if s.Lossy && s.HoldsData() {
		n.log.Warningf("No copy of %s could be shown to be whole, so acknowledged writes may have been lost", s.Name)
	}
}

// deposed reports whether the newest topology has ended this node's reign. The agent cannot act on that while a script runs.
func (n *Node) deposed() bool {
	a := n.agent
	t := a.client.Topology()
	return a.reign != nil && t.ShardOf(n.id) != nil && insync.RoleOf(t, a.self) != a.role
}

// ejections counts the replicas that this node has dropped in all its reigns. It needs a reign.
func (n *Node) ejections() int { return n.agent.ejections + n.agent.reign.master.Ejections() }

// endReign ends the node's reign, if it has one.
func (n *Node) endReign() {
	a := n.agent
	if a.reign == nil {
		return
	}
	a.ejections = n.ejections()
	a.reign = nil
	// Replies that wait for a hung disk never reach the gate, whose end closes the others.
	if l := n.disk.log; l != nil {
		if write, _ := l.Pending(time.Now()); write > minStall {
			n.closeClients()
		}
	}
}

// reign returns the node's term as a master that the sentinels appointed, or nil.
func (n *Node) reign() *reign {
	if n.agent == nil {
		return nil
	}
	return n.agent.reign
}

// inSyncMode reports whether the node is a master whose replies wait for commits.
func (n *Node) inSyncMode() bool { return n.reign() != nil && n.agent.reign.sync }

func (n *Node) installInReign() {
	r, before := n.agent.reign, n.agent.reign.master.InSyncReplicas()
	n.flushStream()
	r.master.Install(n.topology, n.repl.offset, n.clock)
	after := r.master.InSyncReplicas()
	if after != before {
		n.log.Noticef("The in-sync set has %d replicas", after)
	}
	if least := n.config.MinReplicasToWrite; r.sync && after < least && after < before {
		// The writes that are waiting would be acknowledged with too few copies.
		n.gate.abandon()
		n.gate = newGate(&n.commitWaits)
	}
	n.publishCommit()
}

func (n *Node) tendReign() {
	r := n.agent.reign
	n.flushStream()
	d := r.master.Tick(n.repl.offset, n.clock)
	if d.RevokeLease {
		r.lease.Revoke()
	}
	r.lease.Resize(r.master.LeaseLength())
	if d.Probe && !n.pauses.writes { // a pause waits for the stream to stand still
		n.probeReplicas()
	}
	n.publishCommit()
	n.noteCommittedWrite()
	if s := n.topology.ShardOf(n.id); s != nil {
		if d.Proposal != nil {
			n.submit(*d.Proposal)
		} else if d.SetLease != nil && s.Phase == cluster.Serving {
			n.submit(*d.SetLease)
		}
		n.tendIsolation(s)
	}
	n.tendHandover()
}

// probeReplicas appends a request for acknowledgements, and has its round trip measured.
func (n *Node) probeReplicas() {
	n.signalReplicas([]byte(getAckCommand))
	n.agent.reign.master.Probed(n.repl.offset, n.clock)
}

// noteCommittedWrite moves on what the sentinels are told that every whole copy must hold. The commit offset would not do,
// since the AOF leaves out the commands that change nothing.
func (n *Node) noteCommittedWrite() {
	r := n.agent.reign
	for range 2 { // the latest write may have committed too
		if !r.sync || r.master.Limit() < r.nextWrite {
			return
		}
		if r.nextWrite != 0 {
			r.committedWrite = cluster.Position{Epoch: n.repl.epoch, Offset: r.nextWrite}
		}
		r.nextWrite = n.stream.lastWrite
	}
}

// publishCommit lets out the replies that have committed.
func (n *Node) publishCommit() {
	r := n.agent.reign
	if r.sync {
		n.gate.advance(min(r.master.Limit(), n.repl.offset))
	}
	if !r.open && r.master.Serving() {
		r.open = true
		n.releaseHeld()
	}
}

// needsGate renews the read lease if it has run out, and reports whether replies that show the keyspace as it is now must
// wait for the stream's end to commit.
func (n *Node) needsGate() bool {
	r := n.reign()
	if r == nil {
		return true
	}
	if r.master.Limit() == insync.Unbounded {
		return false
	}
	// The monotonic clock stands still while the machine is suspended, and the wall clock does not.
	if max(n.wall-r.wall, r.wall-n.wall) > clockJump {
		r.wall = n.wall
		r.lease.Revoke()
	}
	if n.busy == nil && r.lease.Renew(n.clock) {
		n.probeReplicas()
	}
	return true
}

// memberAttached starts to count a registered replica's acknowledgements.
func (n *Node) memberAttached(rep *replica) {
	if rep.member.ID == "" {
		return
	}
	for _, old := range slices.Clone(n.repl.replicas) {
		if old != rep && old.member == rep.member {
			n.detachReplica(old.client)
		}
	}
	n.agent.reign.master.Attach(rep.member, n.clock)
	n.agent.nudge()
}

func (n *Node) memberDetached(rep *replica) {
	if r := n.reign(); r != nil && rep.member.ID != "" {
		r.master.Detach(rep.member, n.clock)
	}
}

func (n *Node) memberApplying(rep *replica) {
	if r := n.reign(); r != nil && rep.member.ID != "" {
		r.master.Applying(rep.member, n.clock)
	}
}

func (n *Node) memberAcknowledged(rep *replica) {
	r := n.reign()
	if r == nil {
		return
	}
	if rep.member.ID != "" {
		r.master.AckAt(rep.member, min(rep.acked, n.repl.offset), n.clock)
		n.publishCommit()
	}
	if r.handover != nil {
		n.agent.nudge()
	}
}

// ownsNothing reports whether this is a cluster node that no key can reach. It has no replicas yet when redis-cli's
// add-node sends it functions.
func (n *Node) ownsNothing() bool {
	s := n.topology.ShardOf(n.id)
	return s != nil && s.Mesh != "" && len(s.Slots)+len(s.Importing) == 0
}
