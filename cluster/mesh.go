package cluster

// The proposals in this file and the next are CLUSTER subcommands. Node is the node that received the command, which has
// already checked what the topology cannot know, such as whether it holds keys.

// clustered returns the shard of a cluster node.
func (d *draft) clustered(id NodeID) (*Shard, error) {
	s := d.ShardOf(id)
	if s == nil || s.Mesh == "" {
		return nil, refuse("Unknown node %s", id)
	}
	return s, nil
}

// peer returns the shard of a node that s has met.
func (d *draft) peer(s *Shard, id NodeID) *Shard {
	if other := d.ShardOf(id); other != nil && other.Mesh == s.Mesh {
		return other
	}
	return nil
}

func (d *draft) meshSlots(mesh MeshID) (slots Slots) {
	for _, s := range d.Shards {
		if s.Mesh == mesh {
			slots = append(slots, s.Slots...)
		}
	}
	return slots.Union(nil)
}

func (d *draft) highestConfigEpoch(s *Shard) uint64 {
	highest := s.ConfigEpoch
	for _, other := range d.Shards {
		if other.Mesh == s.Mesh && s.Mesh != "" {
			highest = max(highest, other.ConfigEpoch)
		}
	}
	return highest
}

// Meet merges the meshes of two nodes, with their slots.
type Meet struct{ Node, Other NodeID }

func (p Meet) apply(d *draft) error {
	a, err := d.clustered(p.Node)
	if err != nil {
		return err
	}
	b, err := d.clustered(p.Other)
	if err != nil || a.Mesh == b.Mesh {
		return err
	}
	keep, merge := a.Mesh, b.Mesh
	if both := d.meshSlots(keep).Intersect(d.meshSlots(merge)); len(both) > 0 {
		return refuse("both clusters own slot %d, so meeting would drop one side's keys", both[0].First)
	}
	d.number(b.ID)
	if d.number(a.ID); d.alone(a) {
		keep, merge = merge, keep
	}
	for id, s := range d.Shards {
		if s.Mesh == merge {
			d.editShard(id).Mesh = keep
		}
	}
	return nil
}

// Replicate makes a node a replica. A master, which must own no slots, brings its own replicas along.
type Replicate struct{ Node, Master NodeID }

func (p Replicate) apply(d *draft) error {
	from, err := d.clustered(p.Node)
	if err != nil {
		return err
	}
	to := d.peer(from, p.Master)
	switch {
	case to == nil && d.Nodes[p.Master] != nil && d.Nodes[p.Master].ForgetFrom == from.Mesh:
		return nil // redis-cli's del-node can name the node that it is removing, and stops at any error
	case to == nil:
		return refuse("Unknown node %s", p.Master)
	case p.Node == p.Master:
		return Refusal("Can't replicate myself")
	case to.Master != p.Master:
		return Refusal("I can only replicate a master, not a replica.")
	case to.ID == from.ID:
		return nil
	case from.Master == p.Node && len(from.Slots) > 0:
		return Refusal("To set a master the node must be empty and without assigned slots.")
	}
	if err := d.mayLeave(from, p.Node); err != nil {
		return err
	}
	movers := []NodeID{p.Node}
	if from.Master == p.Node {
		movers = from.Members
		d.dropShard(from.ID)
	} else {
		d.detach(p.Node)
	}
	to = d.editShard(to.ID)
	for _, id := range movers {
		d.editNode(id).Shard = to.ID
		to.Members = with(to.Members, id)
	}
	return nil
}

// mayLeave refuses to take away a node that slots depend on.
func (d *draft) mayLeave(s *Shard, id NodeID) error {
	if len(s.Slots) == 0 {
		return nil
	}
	if s.Master == id {
		return refuse("node %s owns %d slots; move them or fail it over first", id, s.Slots.Count())
	}
	if _, inSync := s.InSyncEntry(id); inSync && !s.HasMaster() {
		return refuse("node %s may hold the only copy of %s, which is failing over", id, s.Name)
	}
	return nil
}

// Forget takes Other out of the whole mesh at once, and leaves it a cluster of one. Forgetting a stranger succeeds.
type Forget struct{ Node, Other NodeID }

func (p Forget) apply(d *draft) error {
	s, err := d.clustered(p.Node)
	if err != nil {
		return err
	}
	other := d.peer(s, p.Other)
	switch {
	case p.Node == p.Other:
		return Refusal("I tried hard but I can't forget myself...")
	case d.Nodes[p.Other] == nil:
		return refuse("Unknown node %s", p.Other)
	case other == nil:
		return nil
	case s.Master == p.Other:
		return Refusal("Can't forget my master!")
	}
	if err := d.mayLeave(other, p.Other); err != nil {
		return err
	}
	d.detach(p.Other)
	d.standAlone(p.Other, "")
	d.editNode(p.Other).ForgetFrom = s.Mesh
	return nil
}

// Reset makes a node a cluster of one without slots. It keeps its ID.
type Reset struct {
	Node NodeID
	// OwnerEpoch, if set, is the epoch in which the node was found to hold no keys. Vet checks it.
	OwnerEpoch Epoch `json:",omitempty"`
}

func (p Reset) apply(d *draft) error {
	s, err := d.clustered(p.Node)
	if err != nil {
		return err
	}
	if d.alone(s) {
		s = d.editShard(s.ID)
		s.Slots, s.ConfigEpoch = nil, 0
		return nil
	}
	if s.Master != p.Node {
		if err := d.mayLeave(s, p.Node); err != nil {
			return err
		}
	}
	d.detach(p.Node)
	d.standAlone(p.Node, "")
	d.editNode(p.Node).ForgetFrom = s.Mesh
	return nil
}

// SetConfigEpoch numbers a node that has met nobody.
type SetConfigEpoch struct {
	Node  NodeID
	Epoch uint64
}

func (p SetConfigEpoch) apply(d *draft) error {
	s, err := d.clustered(p.Node)
	switch {
	case err != nil:
		return err
	case !d.alone(s):
		return Refusal("The user can assign a config epoch only when the node does not know any other node.")
	case s.ConfigEpoch != 0 && s.ConfigEpoch != p.Epoch:
		return Refusal("Node config epoch is already non-zero")
	}
	d.editShard(s.ID).ConfigEpoch = p.Epoch
	return nil
}

// BumpEpoch gives a node's shard the highest config epoch of its mesh, unless it has it.
type BumpEpoch struct{ Node NodeID }

func (p BumpEpoch) apply(d *draft) error {
	s, err := d.clustered(p.Node)
	if err == nil {
		d.bump(s.ID)
	}
	return err
}

func (d *draft) bump(id ShardID) {
	s := d.editShard(id)
	if highest := d.highestConfigEpoch(s); s.ConfigEpoch == 0 || s.ConfigEpoch < highest {
		s.ConfigEpoch = highest + 1
	}
}
