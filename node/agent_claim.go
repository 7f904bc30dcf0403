package node

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/beat"
	"github.com/redoubt-kv/redoubt/node/config"
)

// A node that restarts may be promoted without waiting for the others only if its files hold every write that it has
// acknowledged. It says so with a claim in its identity file, of one of two kinds:
//
//   - A final claim is written by a clean shutdown, after the files.
//   - A standing claim is kept while the node runs under appendfsync always, and follows the AOF at a distance.
//
// The next run checks the claim against what it loads, and against the sentinels' record of its runs.

// claimPeriod is how often a standing claim is moved on.
const claimPeriod = time.Second

// evidence is what must be true of the files for a claim to hold. A claim of an earlier release has none.
type evidence struct {
	Position cluster.Position // the files reach it
	// Inode is that of the identity's lock file, for a standing claim. A copy of a running node's directory has another.
	Inode uint64 `json:",omitempty"`
	// InRDB is set if the AOF was off at the shutdown, so that any AOF is older than the RDB.
	InRDB bool `json:",omitempty"`
}

// claims is the state of this run's claims.
type claims struct {
	previous identity // as the last run left it
	// standing is set from the start under appendfsync always, until it is withdrawn for the rest of the run. It needs no lock.
	standing atomic.Bool
	// superseded is set if the sentinels know a later run than the one that wrote the files. It needs no lock.
	superseded atomic.Bool
}

func keepsEveryWrite(cfg *Config) bool {
	return cfg.AppendOnly && cfg.AppendFsync == config.FsyncAlways && !cfg.NoAppendFsyncOnRewrite
}

// claimFault returns why the last run's claim does not hold for the files that have been loaded, or "".
func (n *Node) claimFault() string {
	claimed := n.agent.claims.previous.Evidence
	switch loaded := n.position(); {
	case n.disk.damaged:
		return "the AOF is damaged, or lost its end"
	case n.repl.backlog == nil:
		return "the files do not say how far they go"
	case loaded.Compare(claimed.Position) < 0:
		return fmt.Sprintf("the files end at epoch %d offset %d, and the node had reached epoch %d offset %d",
			loaded.Epoch, loaded.Offset, claimed.Position.Epoch, claimed.Position.Offset)
	case claimed.Inode != 0 && claimed.Inode != n.identity.inode:
		return "the directory was copied from a node that had not shut down"
	}
	return ""
}

func (n *Node) position() cluster.Position {
	return cluster.Position{Epoch: n.repl.epoch, Offset: n.repl.offset}
}

func (n *Node) warnOfIncompleteFiles(fault string) {
	n.log.Warningf("The data in %s may lack acknowledged writes: %s. Another member's copy is preferred; start them all", n.config.Dir, fault)
}

// judgeFiles decides since which run the loaded files are whole, and makes this run's standing claim. It lets go of the lock
// meanwhile.
func (n *Node) judgeFiles() {
	a := n.agent
	since := a.claims.previous.WholeSince
	if fault := n.claimFault(); since != 0 && fault != "" {
		since = 0
		n.warnOfIncompleteFiles(fault)
	}
	if since == 0 {
		since = a.self.Incarnation
	}
	loaded := n.position()
	n.unlock()
	err := n.renewStandingClaim(since, loaded)
	n.lock()
	if err != nil {
		n.log.Warningf("%v", err)
	}
	a.wholeSince = a.claims.limit(since, a.self)
}

// limit returns since, unless the files have turned out to be superseded.
func (c *claims) limit(since cluster.Incarnation, self cluster.Member) cluster.Incarnation {
	if c.superseded.Load() {
		return self.Incarnation
	}
	return since
}

// checkLastRun compares the run that the sentinels last registered with the one that wrote this directory. It must have
// succeeded before this run registers. It takes the lock.
func (n *Node) checkLastRun(t *cluster.Topology) error {
	a := n.agent
	known := t.Nodes[n.id]
	previous := &a.claims.previous
	if known == nil || known.Incarnation <= previous.Registered || known.Incarnation == previous.Incarnation {
		return nil
	}
	if !a.claims.superseded.Swap(true) {
		n.lock()
		n.warnOfIncompleteFiles("the node has run since they were written, so they are an older copy")
		if a.wholeSince != 0 {
			a.wholeSince = a.self.Incarnation
		}
		n.unlock()
	}
	return n.identity.update(func(id *identity) error { id.withdrawClaim(); return nil })
}

// renewStandingClaim records a position that the AOF durably holds, if there is a standing claim. It needs no lock.
func (n *Node) renewStandingClaim(since cluster.Incarnation, durable cluster.Position) error {
	a := n.agent
	if !a.claims.standing.Load() {
		return nil
	}
	return n.identity.update(func(id *identity) error {
		if a.claims.standing.Load() { // a withdrawal may have come first
			id.WholeSince = a.claims.limit(since, a.self)
			id.Evidence = evidence{Position: durable, Inode: n.identity.inode}
		}
		return nil
	})
}

// endsStandingClaim reports whether a configuration must not take effect until withdrawStandingClaim has succeeded.
func (n *Node) endsStandingClaim(next *Config) bool {
	return n.agent != nil && n.agent.claims.standing.Load() && (!keepsEveryWrite(next) || next.Dir != n.config.Dir)
}

// withdrawStandingClaim needs no lock.
func (n *Node) withdrawStandingClaim() error {
	return n.identity.updateThen(
		func(id *identity) error { id.withdrawClaim(); return nil },
		func() { n.agent.claims.standing.Store(false) },
	)
}

// makeFinalClaim ends a shutdown whose files reach a position. It takes the lock.
func (n *Node) makeFinalClaim(files evidence) {
	a := n.agent
	if a == nil {
		return
	}
	n.lock()
	since := a.wholeSince
	diverged := a.divergence.active()
	n.unlock()
	if diverged {
		return
	}
	a.claims.standing.Store(false)
	if err := n.identity.update(func(id *identity) error {
		id.WholeSince = a.claims.limit(since, a.self)
		id.Evidence = files
		return nil
	}); err != nil {
		n.log.Warningf("%v", err)
	}
}

// keepIdentity makes the identity's routine changes, so that a slow disk holds up neither the agent nor the executor. It
// takes the lock.
func (n *Node) keepIdentity() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for failing := false; ; timer.Reset(beat.Until(claimPeriod)) {
		select {
		case <-n.ctx.Done():
			return
		case <-timer.C:
		case <-n.agent.identityChanged:
		}
		err := n.refreshIdentity()
		if err != nil && !failing {
			n.log.Warningf("%v", err)
		}
		failing = err != nil
	}
}

func (n *Node) refreshIdentity() error {
	a := n.agent
	n.lock()
	registered := n.topology.Current(a.self)
	lastMaster := a.lastMaster
	since := a.wholeSince
	log := n.disk.log
	var noted history
	var sequence int64
	if log != nil {
		noted = log.noted
		sequence = log.Sequence()
	}
	n.unlock()
	if err := n.identity.update(func(id *identity) error {
		if registered {
			id.Registered = a.self.Incarnation
		}
		id.LastMaster = lastMaster
		return nil
	}); err != nil {
		return err
	}
	if !a.claims.standing.Load() || noted.id == "" || !log.Status().Anchored || !log.Await(sequence) {
		return nil
	}
	return n.renewStandingClaim(since, cluster.Position{Epoch: noted.epoch, Offset: noted.offset})
}
