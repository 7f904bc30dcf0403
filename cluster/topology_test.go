package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// story applies proposals as they would arrive from raft.
type story struct {
	*testing.T
	*Topology
}

func id(n int) NodeID { return NodeID(fmt.Sprintf("%040x", n)) }

func run(n int, incarnation Incarnation) Register {
	return Register{Profile{ID: id(n), Incarnation: incarnation, Addr: Addr{"host", n}, Clustered: true, Mode: Sync, MinReplicas: 1}}
}

// twoShards has the masters 1 and 2, with the in-sync replicas 3 and 4.
func twoShards(t *testing.T) *story {
	s := &story{t, &Topology{}}
	s.do(run(1, 1), run(2, 1), run(3, 1), run(4, 1), AddSlots{id(1), Slots{{0, 99}}}, AddSlots{id(2), Slots{{100, 199}}},
		Meet{id(2), id(1)}, Meet{id(3), id(1)}, Meet{id(4), id(1)}, Replicate{id(3), id(1)}, Replicate{id(4), id(2)})
	for master := 1; master <= 2; master++ {
		shard := s.ShardOf(id(master))
		s.do(SetInSync{shard.ID, shard.Epoch, shard.InSyncVersion, []Member{{id(master), 1}, {id(master + 2), 1}}})
	}
	return s
}

func (s *story) try(p Proposal) error {
	data, err := EncodeProposal(p)
	if err == nil {
		if p, err = DecodeProposal(data); err == nil {
			s.Topology, err = s.Apply(p)
		}
	}
	return err
}

func (s *story) do(proposals ...Proposal) {
	s.Helper()
	for _, p := range proposals {
		if err := s.try(p); err != nil {
			s.Fatalf("%T: %v", p, err)
		}
	}
}

func (s *story) refused(p Proposal, reason string) {
	s.Helper()
	if err := s.try(p); err == nil || !strings.Contains(err.Error(), reason) {
		s.Fatalf("%T: got %v, want %q", p, err, reason)
	}
}

func (s *story) owner(slot Slot) NodeID { return s.View(s.MainMesh()).Owner(slot).Master }

func TestUnmetNodesMergeTheirSlotsUnlessTheyOverlap(t *testing.T) {
	s := twoShards(t)
	if v := s.View(s.MainMesh()); v.KnownNodes != 4 || v.Assigned != 200 || v.Owner(200) != nil || s.owner(150) != id(2) {
		t.Errorf("%d nodes, %d slots", v.KnownNodes, v.Assigned)
	}
	s.do(run(5, 1), AddSlots{id(5), SlotsOf(7)})
	s.refused(Meet{id(5), id(1)}, "both clusters own slot 7")
	s.refused(AddSlots{id(2), SlotsOf(7)}, "Slot 7 is already busy")
}

func TestForgetNeverStrandsSlotsAndMayBeRepeated(t *testing.T) {
	s := twoShards(t)
	s.refused(Forget{id(1), id(2)}, "owns 100 slots")
	s.do(Forget{id(1), id(4)}, Forget{id(2), id(4)}, Replicate{id(3), id(4)}, Reset{Node: id(4)})
	if s.View(s.ShardOf(id(4)).Mesh).KnownNodes != 1 || len(s.ShardOf(id(2)).InSync) != 1 || s.ShardOf(id(3)) != s.ShardOf(id(1)) {
		t.Errorf("%+v", s.ShardOf(id(2)))
	}
}

func TestMarksSurviveAFailoverAndEndWithTheMove(t *testing.T) {
	s := twoShards(t)
	s.do(SetSlot{Node: id(2), Slot: 5, Action: SlotImporting, Other: id(1)}, SetSlot{Node: id(1), Slot: 5, Action: SlotMigrating, Other: id(2)})
	source := s.ShardOf(id(1))
	s.do(Fence{source.ID, source.Epoch})
	s.do(Promote{Shard: source.ID, Epoch: s.Epoch, Master: Member{id(3), 1}})
	if s.ShardOf(id(3)).Migrating[5] != s.ShardOf(id(2)).ID {
		t.Error("the mark was lost")
	}
	s.refused(SetSlot{Node: id(2), Slot: 5, Action: SlotNode, Other: id(2), OwnerEpoch: source.Epoch}, string(ErrStale))
	s.do(SetSlot{Node: id(2), Slot: 5, Action: SlotNode, Other: id(2)})
	if s.owner(5) != id(2) || len(s.ShardOf(id(3)).Migrating)+len(s.ShardOf(id(2)).Importing) != 0 {
		t.Error("the move did not end")
	}
}

func TestAFenceOnEitherSideAbortsAMoveThatHasNotFlipped(t *testing.T) {
	for side := 1; side <= 2; side++ {
		s, first, second := twoShards(t), NewID[MoveID](), NewID[MoveID]()
		from, to := s.ShardOf(id(1)).ID, s.ShardOf(id(2)).ID
		s.do(BeginMove{first, SlotsOf(1), from, to}, BeginMove{second, SlotsOf(2), from, to}, FlipMove{first})
		s.do(Fence{s.ShardOf(id(side)).ID, s.ShardOf(id(side)).Epoch}, FlipMove{first})
		s.refused(FlipMove{second}, string(ErrStale))
		s.refused(AbortMove{ID: first}, string(ErrStale))
		if s.owner(1) != id(2) || s.owner(2) != id(1) || s.Moves[0].Cleaner() != from || s.Moves[1].Cleaner() != to {
			t.Errorf("%+v", s.Moves)
		}
	}
}

func TestLeavingTheSetDefeatsAJoinThatIsOnItsWay(t *testing.T) {
	s := twoShards(t)
	shard := s.ShardOf(id(1))
	s.do(LeaveInSync{shard.ID, shard.Epoch, id(3)})
	join := SetInSync{shard.ID, shard.Epoch, s.Shards[shard.ID].InSyncVersion, shard.InSync}
	s.do(LeaveInSync{shard.ID, shard.Epoch, id(3)})
	s.refused(join, string(ErrStale))
	if got := s.Shards[shard.ID].Candidates; !slices.Equal(got, []NodeID{id(3)}) {
		t.Errorf("the candidates are %v", got)
	}
	s.refused(Failover{shard.ID, shard.Epoch, id(3), Force}, "not in sync")
}

func TestANodeThatLostItsIdentityInheritsAPlaceButNoTrust(t *testing.T) {
	s, heir := twoShards(t), run(9, 5)
	heir.Addr = s.Nodes[id(1)].Addr
	s.do(heir)
	if shard := s.ShardOf(id(9)); s.Nodes[id(1)] != nil || shard != s.ShardOf(id(3)) || shard.Leads(Member{id(9), 5}) {
		t.Errorf("%+v", shard)
	}
}

// scramble fills a value with things that the topology might refer to.
func scramble(rng *rand.Rand, t *Topology, shard *Shard, v reflect.Value) {
	set := func(x any) { v.Set(reflect.ValueOf(x).Convert(v.Type())) }
	pick := func(options ...any) { set(options[rng.IntN(len(options))]) }
	switch v.Interface().(type) {
	case NodeID:
		pick(id(1+rng.IntN(8)), shard.Master, shard.Members[rng.IntN(len(shard.Members))], id(1+rng.IntN(8)), "")
	case ShardID:
		pick(shard.ID, shard.ID, t.SortedShards()[rng.IntN(len(t.Shards))].ID)
	case Epoch:
		set(shard.Epoch)
	case MoveID, SentinelID:
		set(id(rng.IntN(3)))
	case Addr:
		set(Addr{"host", 1 + rng.IntN(9)})
	case Mode:
		pick(Sync, Async)
	case SlotAction:
		pick(SlotImporting, SlotMigrating, SlotNode, SlotStable)
	case FailoverStyle:
		pick(Planned, Force, Takeover)
	case Slots:
		set(SlotsOf(Slot(rng.IntN(4))))
	case Slot:
		set(rng.IntN(4))
	case uint64:
		set(shard.InSyncVersion)
	case []Member:
		pick(shard.InSync, shard.InSync[:min(1, len(shard.InSync))], append(slices.Clone(shard.InSync), Member{id(1 + rng.IntN(8)), 1}))
	case bool:
		set(rng.IntN(3) > 0)
	case string:
		pick("a", "b")
	default:
		if v.Kind() == reflect.Struct {
			for i := range v.NumField() {
				scramble(rng, t, shard, v.Field(i))
			}
		} else if v.Kind() != reflect.Pointer {
			pick(1, 1, 2)
		}
	}
}

func TestNoSequenceOfProposalsBreaksTheTopology(t *testing.T) {
	kinds, took := proposalKinds(), map[string]bool{}
	for seed := range uint64(150) {
		rng, top := rand.New(rand.NewPCG(seed, 0)), twoShards(t).Topology
		for step := 0; step < 200 && len(top.Shards) > 0; step++ {
			v := reflect.New(reflect.TypeOf(kinds[rng.IntN(len(kinds))])).Elem()
			scramble(rng, top, top.SortedShards()[rng.IntN(len(top.Shards))], v)
			p := v.Interface().(Proposal)
			before, _ := json.Marshal(top)
			next, err := top.Apply(p)
			if after, _ := json.Marshal(top); string(after) != string(before) {
				t.Fatalf("seed %d: %T%+v wrote to the old topology", seed, p, p)
			}
			if next == top {
				continue
			}
			took[v.Type().Name()] = true
			twin, _ := top.Apply(p)
			patched, patchErr := Diff(top, next).patch(top)
			if err = errors.Join(err, patchErr, ownedOnce(next)); err != nil || !reflect.DeepEqual(twin, next) || !reflect.DeepEqual(patched.Shards, next.Shards) {
				t.Fatalf("seed %d: after %T%+v: %v", seed, p, p, err)
			}
			top = next
		}
	}
	if len(took) < len(kinds)*3/4 {
		t.Errorf("only these took effect: %v", took)
	}
}

func ownedOnce(t *Topology) error {
	owned := map[MeshID]Slots{}
	for _, s := range t.Shards {
		if both := owned[s.Mesh].Intersect(s.Slots); len(both) > 0 {
			return fmt.Errorf("slots %v have two owners", both)
		}
		owned[s.Mesh] = owned[s.Mesh].Union(s.Slots)
		for _, named := range []NodeID{s.Successor, s.Preferred} {
			if named != "" && !slices.Contains(s.Members, named) {
				return fmt.Errorf("%s names a stranger to lead", s.Name)
			}
		}
	}
	return nil
}
