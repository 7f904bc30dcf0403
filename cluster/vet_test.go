package cluster

import (
	"errors"
	"strings"
	"testing"
)

func asyncRun(n int) Register {
	r := run(n, 1)
	r.Mode = Async
	return r
}

func (s *story) expectVetted(allowed bool, proposals ...Proposal) {
	s.Helper()
	for _, p := range proposals {
		err := s.Vet(p)
		if allowed != (err == nil) || err != nil && !strings.Contains(err.Error(), "replication-mode sync") {
			s.Errorf("%#v: got %v", p, err)
		}
	}
}

func (s *story) moveOf(slot Slot, from, to int) BeginMove {
	return BeginMove{NewID[MoveID](), SlotsOf(slot), s.ShardOf(id(from)).ID, s.ShardOf(id(to)).ID}
}

func TestAnAsyncShardGetsNoSlotsOfASyncCluster(t *testing.T) {
	s := twoShards(t)
	s.do(asyncRun(5), asyncRun(6), AddSlots{id(6), SlotsOf(300)})
	s.expectVetted(true, Meet{id(5), id(1)}, AddSlots{id(5), SlotsOf(200)}, s.moveOf(0, 1, 2))
	s.do(Meet{id(5), id(1)})
	s.expectVetted(false,
		Meet{id(6), id(1)}, Meet{id(3), id(6)}, AddSlots{id(5), SlotsOf(200)}, s.moveOf(0, 1, 5),
		SetSlot{Node: id(5), Slot: 0, Action: SlotImporting, Other: id(1)},
		SetSlot{Node: id(1), Slot: 0, Action: SlotMigrating, Other: id(5)},
		SetSlot{Node: id(2), Slot: 0, Action: SlotNode, Other: id(5)},
		SetSlot{Node: id(2), Slot: 200, Action: SlotNode, Other: id(5)})
	s.expectVetted(true, Replicate{id(5), id(1)}, AddSlots{id(9), SlotsOf(200)}, Meet{id(9), id(1)}, BeginMove{},
		SetSlot{Node: id(9), Action: SlotImporting}, SetSlot{Node: id(5), Action: SlotStable})
}

func TestAMixedClusterCanOnlyGetSafer(t *testing.T) {
	s := twoShards(t)
	s.do(asyncRun(5), asyncRun(6), AddSlots{id(5), SlotsOf(200)}, AddSlots{id(6), SlotsOf(300)}, Meet{id(5), id(1)}, Meet{id(6), id(1)},
		SetSlot{Node: id(1), Slot: 1, Action: SlotMigrating, Other: id(5)})
	s.expectVetted(true, s.moveOf(200, 5, 1), s.moveOf(200, 5, 6),
		SetSlot{Node: id(5), Slot: 200, Action: SlotNode, Other: id(5)},
		SetSlot{Node: id(5), Slot: 1, Action: SlotNode, Other: id(5)})
	s.expectVetted(false, s.moveOf(0, 1, 5))
}

func TestSlotsAreTakenOnlyFromTheOwnerThatAgreed(t *testing.T) {
	s := twoShards(t)
	epoch := s.ShardOf(id(1)).Epoch
	del := DelSlots{Node: id(1), Slots: SlotsOf(0), OwnerEpoch: epoch}
	reset := Reset{Node: id(1), OwnerEpoch: epoch}
	s.expectVetted(true, del, reset)
	s.do(del)
	s.expectVetted(true, del)
	s.do(AddSlots{id(2), SlotsOf(0)}, Fence{s.ShardOf(id(1)).ID, epoch})
	for _, late := range []Proposal{del, reset} {
		if err := s.Vet(late); !errors.Is(err, ErrStale) {
			t.Errorf("%#v: got %v", late, err)
		}
	}
}
