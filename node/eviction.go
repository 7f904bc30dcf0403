package node

import (
	"math"
	"time"

	"github.com/redoubt-kv/redoubt/node/config"
	"github.com/redoubt-kv/redoubt/node/store"
)

// clientOverhead is what a connection is counted as in used_memory: its goroutine, structure and first buffers.
const clientOverhead = 8 << 10

// Evicted entries leave holes faster than upkeep alone would close them, so every few evictions pay for a step of compaction.
const compactEvery = 4

func (n *Node) applyEvictionPolicy() { n.store.Policy = n.evictionPolicy() }

func (n *Node) evictionPolicy() store.Policy {
	cfg := &n.config
	p := store.Policy{
		TimedOnly: cfg.MaxMemoryPolicy.Volatile(), Samples: cfg.MaxMemorySamples,
		LFULogFactor: cfg.LFULogFactor, LFUDecay: cfg.LFUDecayTime,
	}
	switch cfg.MaxMemoryPolicy {
	case config.VolatileLFU, config.AllKeysLFU:
		p.Order = store.LeastFrequent
	case config.VolatileRandom, config.AllKeysRandom:
		p.Order = store.AtRandom
	case config.VolatileTTL:
		p.Order = store.SoonestToExpire
	}
	return p
}

// usedMemory is what maxmemory limits. It leaves out what replicas and the AOF have yet to take, since evicting adds to that.
func (n *Node) usedMemory() int64 {
	used := n.store.Used() + len(n.clients)*clientOverhead
	if n.repl.backlog != nil {
		used += n.config.ReplBacklogSize
	}
	return int64(used)
}

func (n *Node) overMemory() bool {
	return n.config.MaxMemory > 0 && n.usedMemory() > n.config.MaxMemory && n.obeysMaxMemory()
}

// obeysMaxMemory is false for a replica in sync mode, which must hold every key that its master has acknowledged.
func (n *Node) obeysMaxMemory() bool {
	return n.repl.isMaster() || !n.config.ReplicaIgnoreMaxMemory && !n.keepsPromise()
}

// evictionBudget is how long one round of eviction may take.
func (n *Node) evictionBudget() time.Duration {
	switch tenacity := n.config.MaxMemoryEvictionTenacity; {
	case tenacity <= 10:
		return time.Duration(tenacity) * 50 * time.Microsecond
	case tenacity < 100:
		return time.Duration(float64(500*time.Microsecond) * math.Pow(1.15, float64(tenacity-10)))
	}
	return math.MaxInt64
}

// makeRoom evicts keys until the node is within maxmemory or the round's time is up. It reports false if the node is
// over the limit and can do nothing about it.
func (n *Node) makeRoom() bool {
	if !n.overMemory() || n.loading || n.pauses.writes {
		return true
	}
	for evicted := 1; n.overMemory(); evicted++ {
		if !n.store.Reclaim() && !n.evictOne() {
			return false
		}
		if evicted%compactEvery == 1 {
			n.store.Compact()
		}
		if evicted%16 == 0 && time.Since(n.started)-n.clock > n.evictionBudget() {
			break
		}
	}
	return true
}

func (n *Node) evictOne() bool {
	if n.config.MaxMemoryPolicy == config.NoEviction {
		return false
	}
	db, e := n.store.Victim()
	if !e.Exists() {
		return false
	}
	if len(n.store.Hidden) > 0 && n.store.Hides(n.layout.Place(e.Key()).Slot) {
		if n.cluster.moves.anyFrozen() {
			return false // the copy is complete, and about to be the only one
		}
		n.spoilMoves("the target has reached maxmemory")
	}
	n.keyDropped(db, e.Key())
	if n.config.NotifyKeyspaceEvents.Wants(config.EventEvicted) {
		(*host)(n).Notify("evicted", db, e.Key())
	}
	n.store.DB(db).Delete(e)
	n.stream.endUnit()
	n.stats.evictedKeys++
	return true
}
