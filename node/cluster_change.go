package node

import (
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// slotState is what this node does with a command on a slot.
type slotState uint8

const (
	slotForeign   slotState = iota // another shard's, or nobody's
	slotOwned                      // the only state on the fast path
	slotMigrating                  // owned, and marked as leaving key by key
	slotImporting                  // foreign, and marked as arriving key by key
	slotFrozen                     // changing its owner, until the outcome is known
	slotMirrored                   // its shard's, on a replica
)

// clusterState is the topology as a cluster node uses it.
type clusterState struct {
	view  *cluster.View
	shard *cluster.Shard // nil until the node has registered
	slots [cluster.SlotCount]slotState
	down  bool
	// headless says since when each shard with slots has had no master that answers.
	headless map[cluster.ShardID]time.Duration
	leftAt   time.Duration // when the node was last taken out of a cluster that has slots, or 0
	moves    moves
	releases []*release
	relay    relay
}

// topologyChanged runs when n.topology has been replaced, or the node's role has changed, after the role has been taken.
func (n *Node) topologyChanged(*cluster.Topology) {
	if !n.config.ClusterEnabled {
		return
	}
	if n.cluster == nil {
		n.cluster = &clusterState{headless: map[cluster.ShardID]time.Duration{}}
	}
	cl, mesh := n.cluster, cluster.MeshID("")
	var owned cluster.Slots
	if cl.shard != nil {
		owned = cl.shard.Slots
	}
	if cl.shard = n.topology.ShardOf(n.id); cl.shard != nil {
		mesh, owned = cl.shard.Mesh, owned.Minus(cl.shard.Slots)
	}
	if old := cl.view; old != nil && old.Mesh != mesh && old.Assigned > 0 && old.KnownNodes > 1 {
		cl.leftAt = n.clock
	}
	cl.view = n.topology.View(mesh)
	n.tendMoves()
	n.classifySlots()
	n.judgeCluster()
	if len(owned) > 0 {
		n.abandonSlots(owned)
	}
	n.pruneRelay()
}

func (n *Node) classifySlots() {
	cl := n.cluster
	if cl.slots = [cluster.SlotCount]slotState{}; cl.shard == nil {
		return
	}
	state := slotMirrored
	if n.repl.isMaster() {
		state = slotOwned
	}
	for slot := range cl.shard.Slots.All {
		cl.slots[slot] = state
	}
	if state == slotMirrored {
		return
	}
	for slot := range cl.shard.Migrating {
		if cl.slots[slot] == slotOwned {
			cl.slots[slot] = slotMigrating
		}
	}
	for slot := range cl.shard.Importing {
		if cl.slots[slot] == slotForeign {
			cl.slots[slot] = slotImporting
		}
	}
	for _, m := range cl.moves.active {
		for slot := range m.Slots.All {
			if m.frozen {
				cl.slots[slot] = slotFrozen
			}
		}
	}
	for _, r := range cl.releases {
		for slot := range r.slots.Intersect(cl.shard.Slots).All {
			cl.slots[slot] = slotFrozen
		}
	}
}

// judgeCluster decides whether the cluster is down. A failover has a whole down-after to finish before it counts.
func (n *Node) judgeCluster() {
	cl := n.cluster
	lacking := cl.view.Assigned < cluster.SlotCount
	for id := range cl.headless {
		if s := n.topology.Shards[id]; s == nil || n.hasLiveMaster(s) {
			delete(cl.headless, id)
		}
	}
	for _, s := range cl.view.Shards {
		if len(s.Slots) == 0 || n.hasLiveMaster(s) {
			continue
		}
		if _, known := cl.headless[s.ID]; !known {
			cl.headless[s.ID] = n.clock
		}
		lacking = lacking || n.clock-cl.headless[s.ID] > max(s.DownAfter, holdLimit)
	}
	cl.down = cl.view.Assigned == 0 || lacking && n.config.ClusterRequireFullCoverage
}

func (n *Node) hasLiveMaster(s *cluster.Shard) bool { return s.HasMaster() && !n.isDown(s.Master) }

// tendCluster runs hz times a second.
func (n *Node) tendCluster() {
	if n.cluster != nil {
		n.judgeCluster()
		n.tendMoves()
	}
}

// abandonSlots tells every client that depends on slots which this shard no longer owns.
func (n *Node) abandonSlots(lost cluster.Slots) {
	isLost := func(key string) bool { return lost.Has(cluster.KeySlot([]byte(key))) }
	for _, w := range n.keyWaits() {
		if key := w.keys[0].key; isLost(key) {
			n.fail(w.client, n.redirection(w.client, "MOVED", cluster.KeySlot([]byte(key)), nil))
			n.release(w.client)
		}
	}
	for id, watchers := range n.watched {
		for _, c := range watchers {
			c.watchBroken = c.watchBroken || isLost(id.key)
		}
	}
	for name, subscribers := range n.channels[shardChannel].All {
		for c := range subscribers {
			if isLost(name) {
				n.channels[shardChannel].Remove(c, name)
				shardChannel.confirm(n, c, n.pushTo(c), "unsubscribe", []byte(name))
			}
		}
	}
	for key := range n.tracking.readers {
		if isLost(key) {
			n.invalidateReaders([]byte(key), nil)
		}
	}
}
