package node

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

// A master serves its slots until it hears that they are gone, and it may not hear. So only the owner proposes a change that
// takes slots from it, whichever node got the command, and it holds their commands until it knows the outcome.

const (
	// contactTimeout is how long an owner tries to reach the sentinels before it refuses, with its slots still served.
	contactTimeout = 3 * time.Second
	// noOwnerEpoch, which no shard is ever in, makes a SETSLOT NODE conditional on taking the slot from nobody.
	noOwnerEpoch = cluster.Epoch(math.MaxUint64)
)

// errOldOwner is the answer of a release that does not know REDOUBT RELEASE.
var errOldOwner = errors.New("the owner runs an earlier release")

// release is slots whose commands are held, because a proposal to give them up may have taken effect.
type release struct{ slots cluster.Slots }

// assignSlot runs SETSLOT NODE. It takes the lock.
func (n *Node) assignSlot(ctx context.Context, p cluster.SetSlot) error {
	n.lock()
	owner, t, cfg := n.cluster.view.Owner(p.Slot), n.topology, n.config
	n.unlock()
	if owner == nil || owner.Master == p.Other || n.agent == nil {
		p.OwnerEpoch = noOwnerEpoch
		_, err := n.propose(ctx, p)
		return err
	}
	if owner.Master == n.id {
		return n.releaseAsOwner(ctx, p)
	}
	addr := t.Nodes[owner.Master].Addr
	err := askToRelease(ctx, &cfg, addr, p)
	if errors.Is(err, errOldOwner) {
		_, err = askNode(ctx, &cfg, addr.String(), "CLUSTER", "SETSLOT", strconv.Itoa(int(p.Slot)), "NODE", string(p.Other))
	}
	return ownersOutcome(addr, err)
}

// unassignSlots runs DELSLOTS. An owner that neither this node nor the sentinels can reach is taken for dead, since there is
// no other way to take slots from a shard that is gone for good. It takes the lock.
func (n *Node) unassignSlots(ctx context.Context, slots cluster.Slots) error {
	n.lock()
	shards, t, cfg := n.cluster.view.Shards, n.topology, n.config
	n.unlock()
	for _, owner := range shards {
		p := cluster.DelSlots{Node: n.id, Slots: slots.Intersect(owner.Slots), OwnerEpoch: owner.Epoch}
		var err error
		switch {
		case len(p.Slots) == 0:
		case owner.Master == n.id:
			err = n.releaseAsOwner(ctx, p)
		default:
			addr := t.Nodes[owner.Master].Addr
			err = askToRelease(ctx, &cfg, addr, p)
			_, answered := errors.AsType[resp.ServerError](err)
			if errors.Is(err, errOldOwner) || err != nil && !answered && n.isDown(owner.Master) {
				_, err = n.propose(ctx, p)
			} else {
				err = ownersOutcome(addr, err)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// askToRelease needs no lock.
func askToRelease(ctx context.Context, cfg *Config, owner cluster.Addr, p cluster.Proposal) error {
	data, err := cluster.EncodeProposal(p)
	if err != nil {
		return err
	}
	reply, err := askNode(ctx, cfg, owner.String(), "REDOUBT", "RELEASE", string(data))
	if strings.HasPrefix(reply.Text, "ERR unknown subcommand") {
		return errOldOwner
	}
	return err
}

func ownersOutcome(owner cluster.Addr, err error) error {
	if refusal, answered := errors.AsType[resp.ServerError](err); answered {
		return errors.New(strings.TrimPrefix(refusal.Error(), "ERR "))
	}
	if err != nil {
		return fmt.Errorf("the owner at %s, which must agree, did not answer: %w", owner, err)
	}
	return nil
}

// answerRelease answers REDOUBT RELEASE. It never passes the request on, so nodes that disagree cannot send it in a circle.
func (n *Node) answerRelease(c *client, data []byte) {
	p, err := cluster.DecodeProposal(data)
	if err != nil {
		c.out.Error("ERR " + err.Error())
		return
	}
	c.later(func(ctx context.Context, reply *resp.Writer) { writeOutcome(reply, n.releaseAsOwner(ctx, p)) })
}

// releaseAsOwner makes a proposal that takes slots from this node. It takes the lock.
func (n *Node) releaseAsOwner(ctx context.Context, p cluster.Proposal) error {
	return n.releaseUnless(ctx, p, func() error { return nil })
}

// releaseIfEmpty is releaseAsOwner for a command that needs a node without keys. A write can come between the command's own
// check and the moment from which the slots are held.
func (n *Node) releaseIfEmpty(ctx context.Context, p cluster.Proposal, refusal string) error {
	return n.releaseUnless(ctx, p, func() error {
		if n.store.Len() > 0 {
			return errors.New(refusal)
		}
		return nil
	})
}

// releaseUnless calls objection under the lock, as the slots' commands begin to be held.
func (n *Node) releaseUnless(ctx context.Context, p cluster.Proposal, objection func() error) error {
	if n.agent == nil {
		_, err := n.propose(ctx, p)
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, proposeTimeout)
	defer cancel()
	contact, cancelContact := context.WithTimeout(ctx, contactTimeout)
	defer cancelContact()
	if n.catchUpWithSentinels(contact) != nil {
		return errors.New("the owner cannot reach a majority of the sentinels, so it keeps its slots")
	}
	n.lock()
	p, slots, err := n.checkRelease(p)
	if err == nil {
		err = objection()
	}
	if err != nil {
		n.unlock()
		return err
	}
	r := &release{slots}
	n.cluster.releases = append(n.cluster.releases, r)
	n.classifySlots()
	committed := n.commitTicket()
	n.unlock()
	outcome := make(chan error, 1)
	n.tasks.Go(func() {
		err := errors.New("the owner could not commit its last writes")
		if committed.wait(ctx.Done()) {
			err = n.decideRelease(r, p)
		}
		n.lock()
		defer n.unlock()
		n.cluster.releases = slices.DeleteFunc(n.cluster.releases, func(other *release) bool { return other == r })
		n.classifySlots()
		n.releaseHeld()
		outcome <- err
	})
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// checkRelease returns the proposal to make, and the slots that it takes from this node.
func (n *Node) checkRelease(p cluster.Proposal) (_ cluster.Proposal, slots cluster.Slots, err error) {
	if _, err := n.topology.Apply(p); err != nil {
		return nil, nil, err
	}
	shard := n.cluster.shard
	if shard == nil || shard.Master != n.id {
		return nil, nil, errors.New("the owner has changed; try again")
	}
	switch change := p.(type) {
	case cluster.Reset:
		change.OwnerEpoch = shard.Epoch
		p, slots = change, shard.Slots
	case cluster.DelSlots:
		change.OwnerEpoch = shard.Epoch
		p, slots = change, change.Slots.Union(nil)
	case cluster.SetSlot:
		if !n.serving() {
			return nil, nil, errors.New("the owner is failing over; try again")
		}
		if shard.Slots.Has(change.Slot) && n.store.DB(0).SlotLen(change.Slot) > 0 {
			return nil, nil, fmt.Errorf("Can't assign hashslot %d to a different node while I still hold keys for this hash slot.", change.Slot)
		}
		change.OwnerEpoch = shard.Epoch
		p, slots = change, cluster.SlotsOf(change.Slot)
	default:
		return nil, nil, fmt.Errorf("%T gives up no slots", p)
	}
	if len(slots.Minus(shard.Slots)) > 0 {
		return nil, nil, errors.New("the owner has changed; try again")
	}
	return p, slots, nil
}

// decideRelease returns once this node's topology shows what became of the proposal, however long that takes. It cannot
// give up, since an attempt that got no answer may still arrive. It takes the lock.
func (n *Node) decideRelease(r *release, p cluster.Proposal) error {
	for n.ctx.Err() == nil {
		_, err := n.propose(n.ctx, p)
		if _, refused := errors.AsType[cluster.Refusal](err); refused {
			// A repeat can be refused after the first attempt has succeeded.
			return errors.Join(err, n.catchUpWithSentinels(n.ctx))
		}
		n.lock()
		kept := n.cluster.shard != nil && len(r.slots.Intersect(n.cluster.shard.Slots)) > 0
		n.unlock()
		if err == nil || !kept {
			return err
		}
		time.Sleep(proposalRetry)
	}
	return n.ctx.Err()
}

// catchUpWithSentinels installs every change that has been committed so far. It takes the lock.
func (n *Node) catchUpWithSentinels(ctx context.Context) error {
	t, err := n.agent.client.Commit(ctx, cluster.Observe{})
	if err != nil {
		return err
	}
	return n.awaitTopology(ctx, func() bool { return n.topology.Version >= t.Version })
}
