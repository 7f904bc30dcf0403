package cluster

import "maps"

// AddSlots gives unowned slots to a master. Slots that it already owns are passed over.
type AddSlots struct {
	Node  NodeID
	Slots Slots
}

func (p AddSlots) apply(d *draft) error {
	s, err := d.clustered(p.Node)
	if err != nil {
		return err
	}
	slots, err := p.Slots.checked()
	if err != nil {
		return err
	}
	if s.Master != p.Node {
		return Refusal("Only a master can own slots")
	}
	if busy := slots.Minus(s.Slots).Intersect(d.meshSlots(s.Mesh)); len(busy) > 0 {
		return refuse("Slot %d is already busy", busy[0].First)
	}
	d.number(s.ID)
	s = d.editShard(s.ID)
	s.Slots = s.Slots.Union(slots)
	s.Importing = filterMarks(s.Importing, func(slot Slot, _ ShardID) bool { return slots.Has(slot) })
	return nil
}

// DelSlots leaves slots without an owner, whoever in the mesh has them.
type DelSlots struct {
	Node  NodeID
	Slots Slots
	// OwnerEpoch, if set, is the epoch of the one owner that it may take them from. Vet checks it.
	OwnerEpoch Epoch `json:",omitempty"`
}

func (p DelSlots) apply(d *draft) error {
	s, err := d.clustered(p.Node)
	if err != nil {
		return err
	}
	slots, err := p.Slots.checked()
	if err != nil {
		return err
	}
	if err := d.notMoving(s.Mesh, slots); err != nil {
		return err
	}
	d.disown(s.Mesh, slots)
	return nil
}

func (d *draft) disown(mesh MeshID, slots Slots) {
	for id, s := range d.Shards {
		if s.Mesh == mesh && len(s.Slots.Intersect(slots)) > 0 {
			s = d.editShard(id)
			s.Slots = s.Slots.Minus(slots)
			s.Migrating = filterMarks(s.Migrating, func(slot Slot, _ ShardID) bool { return slots.Has(slot) })
		}
	}
}

// filterMarks returns marks without those that drop selects, and nil for none.
func filterMarks(marks map[Slot]ShardID, drop func(Slot, ShardID) bool) map[Slot]ShardID {
	marks = maps.Clone(marks)
	if maps.DeleteFunc(marks, drop); len(marks) == 0 {
		return nil
	}
	return marks
}

func (d *draft) dropMarks(drop func(on *Shard, slot Slot, peer ShardID) bool) {
	for id, s := range d.Shards {
		if len(s.Migrating)+len(s.Importing) > 0 {
			s = d.editShard(id)
			here := func(slot Slot, peer ShardID) bool { return drop(s, slot, peer) }
			s.Migrating, s.Importing = filterMarks(s.Migrating, here), filterMarks(s.Importing, here)
		}
	}
}

// SlotAction is a form of CLUSTER SETSLOT.
type SlotAction string

// The forms of CLUSTER SETSLOT.
const (
	SlotMigrating SlotAction = "migrating"
	SlotImporting SlotAction = "importing"
	SlotStable    SlotAction = "stable"
	SlotNode      SlotAction = "node" // changes the owner for the whole mesh, and clears every mark on the slot
)

// SetSlot is CLUSTER SETSLOT.
type SetSlot struct {
	Node   NodeID
	Slot   Slot
	Action SlotAction
	Other  NodeID `json:",omitempty"`
	// OwnerEpoch, if set, makes SlotNode conditional on the epoch in which the present owner was found to hold no keys.
	OwnerEpoch Epoch `json:",omitempty"`
}

func (p SetSlot) apply(d *draft) error {
	s, err := d.clustered(p.Node)
	if err != nil {
		return err
	}
	slots, err := SlotsOf(p.Slot).checked()
	if err != nil {
		return err
	}
	if s.Master != p.Node {
		return Refusal("Please use SETSLOT only with masters.")
	}
	s = d.editShard(s.ID)
	if p.Action == SlotStable {
		d.dropMarks(func(on *Shard, slot Slot, _ ShardID) bool { return on.ID == s.ID && slot == p.Slot })
		return nil
	}
	if err := d.notMoving(s.Mesh, slots); err != nil {
		return err
	}
	other := d.peer(s, p.Other)
	switch {
	case p.Action == SlotMigrating && !s.Slots.Has(p.Slot):
		return refuse("I'm not the owner of hash slot %d", p.Slot)
	case p.Action == SlotImporting && s.Slots.Has(p.Slot):
		return refuse("I'm already the owner of hash slot %d", p.Slot)
	case other == nil && p.Action == SlotNode:
		return refuse("Unknown node %s", p.Other)
	case other == nil:
		return refuse("I don't know about node %s", p.Other)
	case other.Master != p.Other:
		return Refusal("Target node is not a master")
	}
	switch p.Action {
	case SlotMigrating:
		s.Migrating = cloneMap(s.Migrating)
		s.Migrating[p.Slot] = other.ID
	case SlotImporting:
		s.Importing = cloneMap(s.Importing)
		s.Importing[p.Slot] = other.ID
	case SlotNode:
		return p.assign(d, other)
	default:
		return refuse("unknown SETSLOT action %q", p.Action)
	}
	return nil
}

func (p SetSlot) assign(d *draft, to *Shard) error {
	if !to.Slots.Has(p.Slot) {
		for _, s := range d.Shards {
			if s.Mesh == to.Mesh && s.Slots.Has(p.Slot) && p.OwnerEpoch != 0 && s.Epoch != p.OwnerEpoch {
				return ErrStale
			}
		}
		d.transfer(SlotsOf(p.Slot), to.ID)
	}
	d.dropMarks(func(on *Shard, slot Slot, _ ShardID) bool { return on.Mesh == to.Mesh && slot == p.Slot })
	return nil
}

func (d *draft) transfer(slots Slots, to ShardID) {
	d.disown(d.Shards[to].Mesh, slots)
	s := d.editShard(to)
	s.Slots = s.Slots.Union(slots)
	d.bump(to)
}
