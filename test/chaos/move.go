package chaos

import (
	"context"
	"fmt"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/test/harness"
)

func slotOf(tag int) cluster.Slot { return cluster.KeySlot([]byte(key{tag: tag}.name())) }

// MoveFaults returns a move of a busy slot, and moves with the source, the target or the raft leader killed at each step.
func MoveFaults() []Fault {
	faults := []Fault{{"move", func(w *World) { w.beginMove() }}}
	for victim, who := range []string{"source", "target", "raft leader"} {
		for _, step := range []string{"begin", "copy", "flip"} {
			faults = append(faults, Fault{fmt.Sprintf("move: kill %s at %s", who, step), func(w *World) {
				leader := w.RaftLeader()
				id, source, target := w.beginMove()
				switch step {
				case "copy": // which takes a few milliseconds, the freeze included
					w.Linger(15 * time.Millisecond)
				case "flip":
					w.awaitTopology(func(t *cluster.Topology) bool { m, _ := t.Move(id); return m.State != cluster.Copying })
				}
				[]*harness.Process{source, target, leader}[victim].Kill()
				w.Linger(downAfter / 2)
			}})
		}
	}
	return faults
}

func (w *World) awaitTopology(ok func(*cluster.Topology) bool) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*harness.Patience)
	defer cancel()
	if t, err := w.Client.Await(ctx, ok); err != nil {
		w.T.Fatalf("%v, with the moves %+v", err, t.Moves)
	}
}

// commit is TryPropose without the wait for the nodes, one of which may be cut off.
func (w *World) commit(p cluster.Proposal) error {
	ctx, cancel := context.WithTimeout(context.Background(), harness.Patience)
	defer cancel()
	_, err := w.Client.Commit(ctx, p)
	return err
}

func (w *World) beginMove() (id cluster.MoveID, source, target *harness.Process) {
	id, slot := cluster.NewID[cluster.MoveID](), slotOf(w.Rand.IntN(tagCount))
	harness.Eventually(w.T, func() error {
		for _, p := range w.Nodes {
			if w.Shard(p).Slots.Has(slot) {
				source = w.Master(p)
			} else {
				target = w.Master(p)
			}
		}
		return w.commit(cluster.BeginMove{ID: id, Slots: cluster.SlotsOf(slot), Source: w.Shard(source).ID, Target: w.Shard(target).ID})
	})
	return id, source, target
}

// checkNoStrays demands that no node keeps keys of a slot that its shard does not own.
func (w *World) checkNoStrays() {
	if w.config.Groups {
		return
	}
	for _, p := range w.Nodes {
		c := w.Dial(p)
		for tag := range tagCount {
			if slot := slotOf(tag); !w.Shard(p).Slots.Has(slot) {
				c.Await(fmt.Sprint("CLUSTER COUNTKEYSINSLOT ", slot), ":0")
			}
		}
	}
}
