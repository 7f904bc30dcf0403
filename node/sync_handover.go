package node

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/config"
)

const (
	// handoverLimit is how long clients are held for a successor to catch up. It leaves room within holdLimit for the promotion.
	handoverLimit = 3 * time.Second
	// stepDownRetry spaces a stopping node's attempts to give up its place.
	stepDownRetry = 50 * time.Millisecond
)

// handover is a master's pause while its successor catches up. Safety does not rest on it, but on the fence that follows.
type handover struct{ deadline time.Duration }

type handoverTerms struct {
	limit   time.Duration // 0 for handoverLimit
	force   bool          // fence when the time is up, rather than give up
	givenUp bool          // clients run again, and the sentinels are being told
}

func (n *Node) tendHandover() {
	a, s := n.agent, n.topology.ShardOf(n.id)
	r := a.reign
	if s == nil || s.Phase != cluster.Handover {
		if r.handover != nil || r.terms.givenUp {
			r.handover, r.terms = nil, handoverTerms{}
			n.setPause(byFailover, notPaused)
		}
		return
	}
	if r.handover == nil && !r.terms.givenUp {
		n.log.Noticef("Handing over to %s", n.topology.Nodes[s.Successor].Addr)
		r.handover, a.roleSince = &handover{n.clock + cmp.Or(r.terms.limit, handoverLimit)}, n.clock
		n.signalReplicas([]byte(getAckCommand))
		n.setPause(byFailover, pauseWrites)
	}
	late := r.handover != nil && n.clock > r.handover.deadline
	switch {
	case r.terms.givenUp:
		n.submit(cluster.CancelHandover{Shard: s.ID, Epoch: s.Epoch})
	case late && (!r.terms.force || n.clock > r.handover.deadline+handoverLimit):
		n.log.Warningf("The handover did not finish in time; serving again")
		r.handover, r.terms.givenUp = nil, true
		n.setPause(byFailover, notPaused)
	case late || n.drained(n.topology.Nodes[s.Successor]):
		n.submit(cluster.Fence{Shard: s.ID, Epoch: s.Epoch})
	}
}

func (n *Node) drained(successor *cluster.Node) bool {
	if !successor.Stock {
		return n.agent.reign.master.Drained(successor.ID, n.repl.offset)
	}
	return slices.ContainsFunc(n.repl.replicas, func(r *replica) bool {
		return r.addr == successor.Addr && r.acked >= n.repl.offset-int64(len(getAckCommand)) // Redis acknowledges up to the GETACK
	})
}

// heir returns the attached replica best placed to take over, or "".
func (n *Node) heir(s *cluster.Shard) cluster.NodeID {
	able := slices.DeleteFunc(slices.Clone(n.repl.replicas), func(r *replica) bool {
		return r.member.ID == "" || !r.online || r.priority == 0 || s.Mode == cluster.Sync && !s.IsInSync(r.member)
	})
	if len(able) == 0 {
		return ""
	}
	return slices.MinFunc(able, func(a, b *replica) int {
		return cmp.Or(cmp.Compare(a.priority, b.priority), cmp.Compare(b.acked, a.acked))
	}).member.ID
}

// requestHandover is FAILOVER on a node that has sentinels.
func (n *Node) requestHandover(c *client, args [][]byte) {
	s := n.topology.ShardOf(n.id)
	var p cluster.Proposal
	if len(args) == 1 && command.Is(args[0], "abort") {
		if s == nil || s.Phase != cluster.Handover {
			c.out.Error("ERR No failover in progress.")
			return
		}
		p = cluster.CancelHandover{Shard: s.ID, Epoch: s.Epoch}
	} else if p = n.planHandover(c, s, args); p == nil {
		return
	}
	c.later(func(ctx context.Context, reply *resp.Writer) {
		if _, err := n.propose(ctx, p); err != nil {
			reply.Error("ERR " + err.Error())
		} else {
			reply.OK()
		}
	})
}

// planHandover replies with the error when it returns nil.
func (n *Node) planHandover(c *client, s *cluster.Shard, args [][]byte) cluster.Proposal {
	f, failure := n.parseFailover(args)
	switch {
	case failure != "":
	case s == nil:
		failure = "ERR FAILOVER needs the sentinels to monitor this node's group."
	case s.Phase != cluster.Serving:
		failure = "ERR FAILOVER already in progress."
	}
	if failure != "" {
		c.out.Error(failure)
		return nil
	}
	successor := n.heir(s)
	if !f.target.IsZero() {
		successor = n.repl.replicas[slices.IndexFunc(n.repl.replicas, func(r *replica) bool { return r.addr == f.target })].member.ID
		if stock := n.topology.NodeAt(f.target); successor == "" && stock != nil {
			successor = stock.ID
		}
	}
	if successor == "" {
		c.out.Error("ERR FAILOVER found no replica that is fit to take over.")
		return nil
	}
	if n.agent.reign.terms = (handoverTerms{force: f.force}); f.deadline != 0 {
		n.agent.reign.terms.limit = min(time.Duration(min(f.deadline-n.store.Now, 1<<31))*time.Millisecond, handoverLimit)
	}
	return cluster.Failover{Shard: s.ID, Epoch: s.Epoch, Successor: successor, Style: cluster.Planned}
}

// stepDown is the start of an orderly shutdown: a master hands over, and a replica leaves the in-sync set, so that nobody
// waits for it. If that cannot be done in time, the node stops as if it had failed. It takes the lock.
func (n *Node) stepDown(ctx context.Context, options config.Shutdown) {
	a := n.agent
	if a == nil {
		return
	}
	n.lock()
	a.leaving = true
	ctx, cancel := context.WithTimeout(ctx, min(n.config.ShutdownTimeout, holdLimit))
	defer cancel()
	n.unlock()
	a.nudge()
	for options&config.ShutdownNow == 0 && ctx.Err() == nil && a.client.Err() == nil {
		n.lock()
		p, done := n.nextStepDown()
		version := n.topology.Version
		n.unlock()
		if done {
			break
		}
		if p != nil {
			attempt, cancel := context.WithTimeout(ctx, submitTimeout)
			_, _ = a.client.Commit(attempt, p) // the topology shows whether it is still due
			cancel()
		}
		pause, cancel := context.WithTimeout(ctx, stepDownRetry)
		_ = n.awaitTopology(pause, func() bool { return n.topology.Version > version }) // the loop looks again either way
		cancel()
	}
	n.lock()
	defer n.unlock()
	n.retire()
}

func (n *Node) nextStepDown() (p cluster.Proposal, done bool) {
	a, s := n.agent, n.topology.ShardOf(n.id)
	switch {
	case s == nil || !s.IsInSync(a.self):
		return nil, true
	case s.Phase != cluster.Serving && (s.Master == n.id || !s.HasMaster()):
		return nil, false
	case s.Master != n.id:
		n.retire()
		return cluster.LeaveInSync{Shard: s.ID, Epoch: s.Epoch, Node: n.id}, false
	case a.retired:
		return nil, true
	case !n.serving():
		return nil, false
	}
	heir := n.heir(s)
	return cluster.Failover{Shard: s.ID, Epoch: s.Epoch, Successor: heir, Style: cluster.Planned}, heir == ""
}

// retire ends the node's part in replication, except as a master whose writes are about to be paused.
func (n *Node) retire() {
	if n.agent.retired = true; n.agent.reign == nil {
		n.unlink()
	}
}

// resumeOffice undoes stepDown, after a shutdown that failed or was aborted.
func (n *Node) resumeOffice() {
	if a := n.agent; a != nil {
		a.leaving, a.retired = false, false
		a.nudge()
	}
}
