package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/schollz/progressbar/v3"

	"github.com/redoubt-kv/redoubt/cluster"
)

const (
	// slotsPerMove bounds what one failure undoes, and how many clients one freeze holds.
	slotsPerMove = 1024
	// moveAttempts lets a move outlast a few failovers.
	moveAttempts = 5
)

// transfer is slots that are to change their shard.
type transfer struct {
	slots    cluster.Slots
	from, to *cluster.Shard
}

// plan returns the fewest slot moves that empty leaving, and share all slots evenly among staying.
func plan(staying []*cluster.Shard, leaving *cluster.Shard) (transfers []transfer) {
	type holding struct {
		shard   *cluster.Shard
		slots   cluster.Slots
		surplus int
	}
	var holdings []*holding
	total := 0
	for _, s := range staying {
		holdings, total = append(holdings, &holding{shard: s, slots: s.Slots}), total+s.Slots.Count()
	}
	if leaving != nil {
		total += leaving.Slots.Count()
	}
	// The odd slots stay with those who have most.
	slices.SortStableFunc(holdings, func(a, b *holding) int { return cmp.Compare(b.slots.Count(), a.slots.Count()) })
	for i, h := range holdings {
		h.surplus = h.slots.Count() - (total+len(staying)-1-i)/len(staying)
	}
	if leaving != nil {
		holdings = append([]*holding{{leaving, leaving.Slots, leaving.Slots.Count()}}, holdings...)
	}
	for _, giver := range holdings {
		for _, taker := range holdings {
			if count := min(giver.surplus, -taker.surplus); count > 0 && (leaving == nil || giver.shard == leaving) {
				moved := firstSlots(giver.slots, count)
				transfers = append(transfers, transfer{moved, giver.shard, taker.shard})
				giver.slots, giver.surplus, taker.surplus = giver.slots.Minus(moved), giver.surplus-count, taker.surplus+count
			}
		}
	}
	return transfers
}

func firstSlots(slots cluster.Slots, count int) (first cluster.Slots) {
	for _, r := range slots {
		if count <= 0 {
			break
		}
		r.Last = cluster.Slot(min(int(r.Last), int(r.First)+count-1))
		first, count = append(first, r), count-int(r.Last-r.First)-1
	}
	return first
}

// takers returns the shards that should own slots: those that do, and those that could take writes.
func (a *Admin) takers(v *cluster.View, except *cluster.Shard) (shards []*cluster.Shard) {
	for _, s := range v.Shards {
		switch needed := v.Master(s).MinReplicas; {
		case s == except:
		case except != nil && len(except.Slots) > 0 && vetMove(v.Topology, except, s) != nil:
			a.printf("Leaving out %s: it is in async mode, and the cluster is in sync mode.", s.Name)
		case len(s.Slots) == 0 && (len(s.Members) <= needed || a.client.Down(s.Master)):
			a.printf("Leaving out %s: its master is down, or has fewer than the %d replicas that it needs to take writes.", s.Name, needed)
		default:
			shards = append(shards, s)
		}
	}
	return shards
}

// Rebalance shares the slots evenly among the shards. With dryRun it only prints the moves.
func (a *Admin) Rebalance(ctx context.Context, dryRun bool) error {
	v, err := a.settled(ctx)
	if err != nil {
		return err
	}
	transfers := plan(a.takers(v, nil), nil)
	if len(transfers) == 0 {
		a.printf("The slots are evenly shared.")
		return nil
	}
	for _, t := range transfers {
		if err := vetMove(v.Topology, t.from, t.to); err != nil {
			return err
		}
	}
	a.describe(transfers)
	if dryRun {
		return nil
	}
	return a.carryOut(ctx, transfers)
}

// settled returns the cluster once the moves of an earlier command have ended.
func (a *Admin) settled(ctx context.Context) (*cluster.View, error) {
	if _, err := a.view(ctx); err != nil {
		return nil, err
	}
	if _, err := a.client.Await(ctx, func(t *cluster.Topology) bool { return len(t.Moves) == 0 }); err != nil {
		return nil, fmt.Errorf("waiting for the moves in progress: %w", err)
	}
	return a.view(ctx)
}

func (a *Admin) describe(transfers []transfer) {
	for _, t := range transfers {
		a.printf("%d slots from %s to %s: %s", t.slots.Count(), t.from.Name, t.to.Name, t.slots)
	}
}

func (a *Admin) carryOut(ctx context.Context, transfers []transfer) error {
	total := 0
	for _, t := range transfers {
		total += t.slots.Count()
	}
	bar := progressbar.NewOptions(total, progressbar.OptionSetWriter(a.options.Out), progressbar.OptionSetDescription("Moving slots"),
		progressbar.OptionShowCount(), progressbar.OptionOnCompletion(func() { a.printf("") }))
	for _, t := range transfers {
		for rest := t.slots; len(rest) > 0; {
			piece := firstSlots(rest, slotsPerMove)
			if err := a.Move(ctx, piece, t.from.ID, t.to.ID); err != nil {
				return fmt.Errorf("moving slots %s from %s to %s: %w", piece, t.from.Name, t.to.Name, err)
			}
			rest = rest.Minus(piece)
			_ = bar.Add(piece.Count()) // a bar that cannot be drawn does not stop the moves
		}
	}
	_, err := a.settled(ctx)
	return err
}

// Move moves slots atomically, trying again if a failover aborts that. The source may still be deleting its copy on return.
func (a *Admin) Move(ctx context.Context, slots cluster.Slots, from, to cluster.ShardID) error {
	reason := "a shard was failing over, or the masters' logs say why"
	for range moveAttempts {
		_, err := a.await(ctx, "both shards to be serving", func(t *cluster.Topology) bool {
			busy := slices.ContainsFunc(t.Moves, func(m cluster.Move) bool { return len(m.Slots.Intersect(slots)) > 0 })
			return t.Shards[from] == nil || t.Shards[to] == nil || !busy && takesWrites(t, t.Shards[from]) && takesWrites(t, t.Shards[to])
		})
		if err != nil {
			return err
		}
		id := cluster.NewID[cluster.MoveID]()
		if _, err = a.propose(ctx, cluster.BeginMove{ID: id, Slots: slots, Source: from, Target: to}); errors.Is(err, cluster.ErrInProgress) {
			continue
		} else if err != nil && !owns(a.client.Topology(), to, slots) { // a proposal that was sent twice is refused once it has done its work
			return err
		}
		t, err := a.client.Await(ctx, func(t *cluster.Topology) bool {
			m, _ := t.Move(id)
			reason = cmp.Or(m.Reason, reason)
			return m.State != cluster.Copying
		})
		if err != nil || owns(t, to, slots) {
			return err
		}
	}
	return fmt.Errorf("rolled back %d times: %s", moveAttempts, reason)
}

func owns(t *cluster.Topology, id cluster.ShardID, slots cluster.Slots) bool {
	return t.Shards[id] != nil && len(slots.Minus(t.Shards[id].Slots)) == 0
}

func takesWrites(t *cluster.Topology, s *cluster.Shard) bool {
	return s.Phase == cluster.Serving && (s.Mode != cluster.Sync || len(s.InSync) > t.Nodes[s.Master].MinReplicas)
}
