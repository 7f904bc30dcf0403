// Package sim runs the production decision code of the sentinels (sentinel/failover), of the nodes (cluster/insync) and
// of the topology (cluster) in simulated time. Raft is reduced to what it guarantees, one ordered log that proposals reach
// late, twice or never. A node's data is a list of entries. A seed replays a run exactly.
package sim

import (
	"container/heap"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// Sabotage takes a safeguard out, to show that the checks can fail.
type Sabotage string

// The safeguards that can be taken out.
const (
	NoFence     Sabotage = "fence"      // a replica that has seen the fence keeps acknowledging the old master
	NoLease     Sabotage = "lease"      // a master reads without a lease
	NoLeaseWait Sabotage = "lease-wait" // a new master does not wait out its grants
	NoLeave     Sabotage = "leave"      // a replica discards its data while it is in the set
	AsyncMode   Sabotage = "async"      // replies do not wait for replicas
)

// Options choose a run.
type Options struct {
	Seed     uint64
	Sabotage Sabotage
	Trace    io.Writer // receives the faults and each topology
}

// Result counts what a run did.
type Result struct{ Faults, Promotions, Lossy, Writes, Reads int }

const (
	ms        = time.Millisecond
	downAfter = 400 * ms
	tickEvery = 40 * ms
	sentinels = 3
	// maxDrift is how far a clock's rate may be from true. Two clocks then differ by less than the tenth that leases allow.
	maxDrift = 0.045
)

type event struct {
	at  time.Duration
	seq uint64
	run func()
}

type agenda []event

func (a agenda) Len() int { return len(a) }
func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].seq < a[j].seq
}
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(e any)   { *a = append(*a, e.(event)) }
func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}

// host is a machine: a clock, and a process that can be paused.
type host struct {
	name        string
	rate        float64
	pausedUntil time.Duration
}

type route struct{ from, to *host }

type world struct {
	Options
	Result
	rng    *rand.Rand
	now    time.Duration
	agenda agenda
	seq    uint64
	err    error

	topology  *cluster.Topology
	nodes     []*node
	byID      map[cluster.NodeID]*node
	sentinels []*sentinel
	leader    *sentinel // nil during an election

	cutUntil map[route]time.Duration
	lossy    bool // messages are lost and delayed
	history  map[cluster.ShardID]*history
	messages int // received by sentinels
	watched  int // updates sent to nodes
}

func newWorld(o Options) *world {
	w := &world{
		Options: o, rng: rand.New(rand.NewPCG(o.Seed, 0)), now: time.Second, topology: &cluster.Topology{},
		byID: map[cluster.NodeID]*node{}, cutUntil: map[route]time.Duration{}, history: map[cluster.ShardID]*history{},
	}
	for i := range sentinels {
		s := &sentinel{w: w, host: w.newHost(fmt.Sprint("s", i)), id: cluster.SentinelID(fmt.Sprintf("%040x", i))}
		w.sentinels = append(w.sentinels, s)
		w.mustApply(cluster.PutSentinel{Sentinel: cluster.Sentinel{ID: s.id, Addr: cluster.Addr{Host: s.name, Port: 1}}})
	}
	return w
}

func (w *world) newHost(name string) *host {
	return &host{name: name, rate: 1 + maxDrift*(2*w.rng.Float64()-1)}
}

func (w *world) clock(h *host) time.Duration { return time.Duration(float64(w.now) * h.rate) }

func (w *world) tracef(format string, args ...any) {
	if w.Trace != nil {
		_, _ = fmt.Fprintf(w.Trace, "%9.3f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (w *world) failf(format string, args ...any) {
	if w.err == nil {
		w.err = fmt.Errorf("seed %d, at %v: %s", w.Seed, w.now, fmt.Sprintf(format, args...))
	}
}

func (w *world) between(lo, hi time.Duration) time.Duration {
	return lo + time.Duration(w.rng.Int64N(int64(hi-lo)))
}

func (w *world) chance(percent int) bool { return w.rng.IntN(100) < percent }

func (w *world) after(d time.Duration, run func()) {
	w.seq++
	heap.Push(&w.agenda, event{w.now + d, w.seq, run})
}

// on runs something on a host after d, or once its pause ends.
func (w *world) on(h *host, d time.Duration, run func()) {
	w.after(d, func() {
		if wait := h.pausedUntil - w.now; wait > 0 {
			w.on(h, wait+w.between(0, ms), run)
		} else {
			run()
		}
	})
}

// every repeats run on a host for as long as it returns true.
func (w *world) every(h *host, period time.Duration, run func() bool) {
	w.on(h, w.between(period*3/4, period*5/4), func() {
		if run() {
			w.every(h, period, run)
		}
	})
}

func (w *world) latency() time.Duration {
	if w.lossy && w.chance(4) {
		return w.between(ms, 2*downAfter)
	}
	return w.between(ms/10, 4*ms)
}

func (w *world) cut(from, to *host) bool { return w.cutUntil[route{from, to}] > w.now }

// send delivers a message that may be lost, late, and so reordered.
func (w *world) send(from, to *host, deliver func()) {
	if !w.cut(from, to) && (!w.lossy || !w.chance(3)) {
		w.on(to, w.latency(), deliver)
	}
}

// stream is one direction of a TCP connection: nothing is lost or reordered, but a cut holds everything up.
type stream struct {
	w        *world
	from, to *host
	queue    []func()
}

func (s *stream) send(deliver func()) {
	s.queue = append(s.queue, deliver)
	s.w.on(s.to, max(0, s.w.cutUntil[route{s.from, s.to}]-s.w.now)+s.w.latency(), func() {
		next := s.queue[0]
		s.queue = s.queue[1:]
		next()
	})
}

// runUntil advances time until done, which may be nil, or for at most d.
func (w *world) runUntil(d time.Duration, done func() bool) bool {
	end := w.now + d
	for w.err == nil && w.agenda[0].at <= end {
		e := heap.Pop(&w.agenda).(event)
		w.now = e.at
		if e.run(); done != nil && done() {
			return true
		}
	}
	w.now = end
	return false
}

func (w *world) mustApply(p cluster.Proposal) {
	var err error
	if w.topology, err = w.topology.Apply(p); err != nil {
		w.failf("setting up: %T: %v", p, err)
	}
}

// propose sends p to the raft leader. The proposer may hear of its commit, and a retry may repeat it much later.
func (w *world) propose(from *host, p cluster.Proposal, committed func()) {
	leader := w.leader
	if leader == nil {
		return
	}
	w.send(from, leader.host, func() {
		w.messages++
		if change, ok := p.(cluster.SetInSync); ok {
			p = leader.planner.Review(leader.topology, change, w.clock(leader.host))
		}
		w.after(w.latency(), func() {
			if w.commit(p) && committed != nil {
				w.send(leader.host, from, committed)
			}
		})
		if w.lossy && w.chance(5) {
			w.after(w.between(ms, 3*downAfter), func() { w.commit(p) })
		}
	})
}

func (w *world) commit(p cluster.Proposal) bool {
	before := w.topology
	t, err := before.Apply(p)
	if t == before {
		return err == nil
	}
	w.topology = t
	w.tracef("v%d %T %+v", t.Version, p, p)
	if promote, ok := p.(cluster.Promote); ok {
		w.checkPromotion(before, promote)
	}
	for _, s := range w.sentinels {
		w.on(s.host, w.latency(), func() { s.learn(t) })
	}
	return true
}
