package cluster

// Vet returns the Refusal of a proposal that Apply would take, but that could lose acknowledged writes: it puts slots of a
// cluster in sync mode on a shard in async mode, or takes slots from a later owner than the one who agreed. The raft leader
// asks before it logs a proposal. These rules cannot be part of Apply, which must replay the entries of earlier releases as
// they did.
//
// A cluster can still be converted shard by shard, and slots can always leave a shard in async mode.
func (t *Topology) Vet(p Proposal) error {
	switch p := p.(type) {
	case AddSlots:
		return t.vetNewOwner(t.ShardOf(p.Node))
	case SetSlot:
		return t.vetSetSlot(p)
	case BeginMove:
		if _, begun := t.Move(p.ID); !begun {
			return t.vetTransfer(t.Shards[p.Source], t.Shards[p.Target])
		}
	case Meet:
		return t.vetMeet(t.ShardOf(p.Node), t.ShardOf(p.Other))
	case DelSlots:
		return t.vetDelSlots(p)
	case Reset:
		if s := t.ShardOf(p.Node); s != nil && p.OwnerEpoch != 0 && s.Epoch != p.OwnerEpoch {
			return ErrStale
		}
	}
	return nil
}

func (t *Topology) vetDelSlots(p DelSlots) error {
	from := t.ShardOf(p.Node)
	if from == nil || p.OwnerEpoch == 0 {
		return nil
	}
	slots, err := p.Slots.checked()
	if err != nil {
		return err
	}
	for _, owner := range t.Shards {
		if owner.Mesh == from.Mesh && owner.Epoch != p.OwnerEpoch && len(owner.Slots.Intersect(slots)) > 0 {
			return ErrStale
		}
	}
	return nil
}

// In the functions below a shard is nil if the proposal names one that is unknown, which is for Apply to refuse.

// vetNewOwner keeps a shard in async mode from getting its first slots beside a shard in sync mode.
func (t *Topology) vetNewOwner(to *Shard) error {
	if to == nil || to.Mesh == "" || to.Mode == Sync || len(to.Slots) > 0 {
		return nil
	}
	for _, s := range t.SortedShards() {
		if s.Mesh == to.Mesh && s.Mode == Sync {
			return t.refuseAsync(to, s)
		}
	}
	return nil
}

func (t *Topology) vetTransfer(from, to *Shard) error {
	if from == nil || to == nil || from.Mesh != to.Mesh {
		return nil
	}
	if from.Mode == Sync && to.Mode != Sync {
		return t.refuseAsync(to, from)
	}
	return t.vetNewOwner(to)
}

func (t *Topology) vetSetSlot(p SetSlot) error {
	to := t.ShardOf(p.Other)
	if p.Action == SlotImporting {
		to = t.ShardOf(p.Node)
	}
	if to == nil || p.Action == SlotStable {
		return nil
	}
	for _, owner := range t.Shards {
		if owner.Mesh != to.Mesh || !owner.Slots.Has(p.Slot) {
			continue
		}
		if owner.Migrating[p.Slot] == to.ID {
			return nil // some of its keys may have gone already, so the migration must be able to end
		}
		return t.vetTransfer(owner, to)
	}
	return t.vetNewOwner(to)
}

// vetMeet lets nodes without slots meet whatever their mode, since they may be about to become replicas.
func (t *Topology) vetMeet(a, b *Shard) error {
	if a == nil || b == nil || a.Mesh == "" || b.Mesh == "" || a.Mesh == b.Mesh {
		return nil
	}
	for _, meshes := range [][2]MeshID{{a.Mesh, b.Mesh}, {b.Mesh, a.Mesh}} {
		async, sync := t.slotOwnerIn(meshes[0], Async), t.slotOwnerIn(meshes[1], Sync)
		if async != nil && sync != nil {
			return t.refuseAsync(async, sync)
		}
	}
	return nil
}

// slotOwnerIn returns a shard of a mesh that has slots and is in a mode, or nil.
func (t *Topology) slotOwnerIn(mesh MeshID, mode Mode) *Shard {
	for _, s := range t.SortedShards() {
		if s.Mesh == mesh && s.Mode == mode && len(s.Slots) > 0 {
			return s
		}
	}
	return nil
}

func (t *Topology) refuseAsync(async, sync *Shard) error {
	return refuse("%s at %s is in async mode and %s is in sync mode, so a failover could lose acknowledged writes to the slots "+
		"that it would hold; restart its nodes with replication-mode sync", async.Name, t.Nodes[async.Master].Addr, sync.Name)
}
