package node

import (
	"fmt"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// A node that diverges again and again, as one of an older release would on each use of a new command, must not keep its
// master busy with snapshots. So it waits before each full sync, twice as long each time.
const (
	firstResyncDelay = time.Second
	lastResyncDelay  = time.Minute
)

// divergence says that the data in memory is no state that the shard has been in: a command of the master's failed here, or
// a script was cut short. Until a full sync has replaced it, the node acknowledges nothing and claims no whole copy.
type divergence struct {
	reason   string // empty while the data is sound
	delay    time.Duration
	resyncAt time.Duration // the executor's clock
}

func (d *divergence) active() bool { return d.reason != "" }

// markDiverged is for a node that has sentinels and does not lead.
func (n *Node) markDiverged(reason string) {
	d := &n.agent.divergence
	if n.clock-d.resyncAt > lastResyncDelay {
		d.delay = 0
	}
	d.reason = reason
	d.delay = min(max(2*d.delay, firstResyncDelay), lastResyncDelay)
	d.resyncAt = n.clock + d.delay
	n.abandonHistory()
	n.log.Warningf("Leaving the in-sync set until a full sync has replaced the data: %s", reason)
	n.agent.nudge()
}

// abandonHistory leaves the node unable to resume, so that no file or replica of its own takes its data for the stream's.
func (n *Node) abandonHistory() {
	n.dropReplicas()
	n.repl.backlog = nil
	n.repl.id = cluster.NewID[string]()
	n.repl.formerID = ""
}

// applyFailed handles a command that the master ran and this node could not. It returns nil if the stream may go on.
func (f *follower) applyFailed(r *request, failure string) error {
	n := f.link.node
	err := fmt.Errorf("cannot apply the master's %.40q: %.200s", r.args[0], failure)
	if f.link.prompt {
		f.diverged = true
		return err
	}
	// Going on past a command that it does not know, or whose database it lacks, would silently drop writes.
	if r.refusal != "" || r.command.Name == "select" {
		return err
	}
	n.log.Warningf("The master's %s failed here: %s", r.command.Name, failure)
	return nil
}
