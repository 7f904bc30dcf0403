package sim

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/cluster/insync"
)

const (
	faultTime    = 6 * time.Second
	recoveryTime = 30 * time.Second // service must return within this once faults stop
)

// form starts the nodes as shards of size members each, and the sentinels.
func (w *world) form(size int) {
	for i, n := range w.nodes {
		n.start()
		w.mustApply(cluster.Register{Profile: n.profile})
		w.mustApply(cluster.Meet{Node: n.profile.ID, Other: w.nodes[0].profile.ID})
		if i%size != 0 {
			w.mustApply(cluster.Replicate{Node: n.profile.ID, Master: w.nodes[i-i%size].profile.ID})
		}
	}
	for _, s := range w.sentinels {
		s.start()
	}
	w.leader = w.sentinels[0]
}

// healthy reports whether every running node is in sync under a master that serves.
func (w *world) healthy() bool {
	return !slices.ContainsFunc(w.nodes, func(n *node) bool {
		if n.run == nil {
			return false
		}
		s := w.topology.ShardOf(n.profile.ID)
		if s == nil || s.Phase != cluster.Serving || n.run.role.Epoch != s.Epoch {
			return true
		}
		m := w.byID[s.Master].run
		return m == nil || m.master == nil || !m.master.Serving() || s.Mode == cluster.Sync && !s.IsInSync(n.run.self)
	})
}

// Run puts one shard through faults drawn from the seed, and returns the first anomaly.
func Run(o Options) (Result, error) {
	w := newWorld(o)
	size := 2 + w.rng.IntN(3)
	profile := cluster.Profile{Mode: cluster.Sync, MinReplicas: w.rng.IntN(size), DownAfter: downAfter, Lease: insync.DefaultLease}
	if w.chance(15) {
		profile.Lease = 0
	} else if w.chance(50) { // short enough to be raised and lowered as the network's delays change
		profile.Lease = w.between(5*ms, 50*ms)
	}
	w.mustApply(cluster.Enable{Feature: cluster.LeaseChanges})
	if o.Sabotage == AsyncMode {
		profile.Mode, profile.MinReplicas = cluster.Async, 0
	}
	always, writeShare := w.chance(40), []int{5, 50, 90}[w.rng.IntN(3)]
	for range size {
		w.addNode(profile).always = always
	}
	w.form(size)
	if !w.runUntil(recoveryTime, w.healthy) {
		w.failf("the shard never formed")
	}
	for _, n := range w.nodes {
		w.every(n.host, tickEvery, func() bool {
			if n.run != nil {
				n.run.serve(w.chance(writeShare))
			}
			return true
		})
	}
	w.lossy = w.chance(70)
	pace := w.between(100*ms, 1500*ms)
	for end := w.now + faultTime; w.now < end && w.err == nil; {
		w.fault()
		w.runUntil(w.between(0, pace), nil)
	}
	w.lossy = false
	w.runUntil(4*downAfter, nil)
	writes := w.Writes
	if !w.runUntil(recoveryTime, func() bool { return w.Writes > writes && w.healthy() }) {
		w.failf("service did not return: %+v", *w.topology.ShardOf(w.nodes[0].profile.ID))
	}
	return w.Result, w.err
}

// fault injects one fault, which ends by itself within four down-afters.
func (w *world) fault() {
	w.Faults++
	n, span := w.nodes[w.rng.IntN(len(w.nodes))], w.between(ms, 4*downAfter)
	shard := w.topology.SortedShards()[0]
	if w.chance(50) {
		n = w.byID[shard.Master]
	}
	s := w.sentinels[w.rng.IntN(len(w.sentinels))]
	switch kind := w.rng.IntN(12); kind {
	case 0, 1, 2, 3:
		if n.run == nil {
			return
		}
		w.tracef("stop %s (kind %d) for %v", n.name, kind, span)
		if n.stop(kind == 0); kind == 1 {
			w.after(span, func() { n.loseDisk() })
		} else {
			w.after(span, n.start)
		}
	case 4:
		w.tracef("pause %s for %v", n.name, span)
		n.pausedUntil = w.now + span
	case 5, 6, 7:
		w.tracef("cut %s (kind %d) for %v", n.name, kind, span)
		for _, peer := range w.sentinels {
			w.sever(n.host, peer.host, span, kind == 7)
		}
		for _, peer := range w.nodes {
			if peer != n && kind != 6 {
				w.sever(n.host, peer.host, span, kind == 7)
			}
		}
	case 8:
		w.tracef("restart or pause %s", s.name)
		if w.chance(50) {
			s.restart()
		} else {
			s.pausedUntil = w.now + span
		}
		if s == w.leader {
			w.elect()
		}
	case 9:
		w.tracef("election")
		w.elect()
	case 10:
		style := []cluster.FailoverStyle{cluster.Planned, cluster.Force}[w.rng.IntN(2)]
		w.propose(s.host, cluster.Failover{Shard: shard.ID, Epoch: shard.Epoch, Successor: n.profile.ID, Style: style}, nil)
	case 11:
		if r := w.nodes[w.rng.IntN(len(w.nodes))].run; r != nil && r.upstream != nil {
			r.hangUp()
		}
	}
}

// loseDisk restarts a node without its data, and perhaps without its identity.
func (n *node) loseDisk() {
	if n.disk, n.wholeSince = nil, 0; n.w.chance(50) {
		n.newIdentity()
	}
	n.start()
}

func (w *world) sever(a, b *host, span time.Duration, partly bool) {
	for _, r := range []route{{a, b}, {b, a}} {
		if !partly || w.chance(50) {
			w.cutUntil[r] = max(w.cutUntil[r], w.now+span)
		}
	}
}

// ScaleResult is what Scale measured. Raft's own cost, and CPU time, are not modelled.
type ScaleResult struct {
	Nodes, TopologyBytes int
	IdleMessages         float64       // received by each sentinel in a second
	FailoverTime         time.Duration // until every shard serves again with its survivors in sync
	FailoverEntries      uint64        // raft entries in that time
	FailoverUpdates      int           // topology updates sent to nodes in that time
}

// Scale kills the masters of failures shards at once, in a cluster of shards of size nodes.
func Scale(seed uint64, shards, size, failures int, downAfter time.Duration) (ScaleResult, error) {
	w := newWorld(Options{Seed: seed})
	for range shards * size {
		w.addNode(cluster.Profile{Mode: cluster.Sync, MinReplicas: 1, DownAfter: downAfter, Lease: insync.DefaultLease})
	}
	w.form(size)
	for i := range shards {
		r := cluster.Range{First: cluster.Slot(i * cluster.SlotCount / shards), Last: cluster.Slot((i+1)*cluster.SlotCount/shards - 1)}
		w.mustApply(cluster.AddSlots{Node: w.nodes[i*size].profile.ID, Slots: cluster.Slots{r}})
	}
	settle := func() {
		for end := w.now + recoveryTime; w.err == nil && !w.healthy(); w.runUntil(10*ms, nil) {
			if w.now > end {
				w.failf("the cluster did not settle")
			}
		}
	}
	settle()
	const idle = 2 * time.Second
	w.runUntil(idle, nil)
	messages := w.messages
	w.runUntil(idle, nil)
	result := ScaleResult{Nodes: len(w.nodes), IdleMessages: float64(w.messages-messages) / idle.Seconds() / sentinels}
	data, err := json.Marshal(cluster.Diff(nil, w.topology))
	if err != nil {
		return result, err
	}
	result.TopologyBytes = len(data)

	began, version, watched := w.now, w.topology.Version, w.watched
	for i := range failures {
		w.nodes[i*size].stop(false)
	}
	settle()
	result.FailoverTime, result.FailoverEntries, result.FailoverUpdates = w.now-began, w.topology.Version-version, w.watched-watched
	return result, w.err
}
