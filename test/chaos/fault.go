package chaos

import (
	"slices"
	"syscall"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// Fault is one kind of trouble. Afterwards the run heals every link and disk, and starts every process that is not running.
type Fault struct {
	Name   string
	Inject func(*World)
}

// AnyMaster returns the master of a shard drawn at random.
func (w *World) AnyMaster() *harness.Process { return w.Master(w.anyOf(w.Nodes)) }

func (w *World) anyOf(processes []*harness.Process) *harness.Process {
	return processes[w.Rand.IntN(len(processes))]
}

// Replicas returns the other members of a master's shard.
func (w *World) Replicas(master *harness.Process) []*harness.Process {
	id := w.Shard(master).ID
	return slices.DeleteFunc(slices.Clone(w.Nodes), func(p *harness.Process) bool { return p == master || w.Shard(p).ID != id })
}

// RaftLeader waits for the sentinels to have a leader.
func (w *World) RaftLeader() (leader *harness.Process) {
	harness.Await(w.T, "a raft leader", func() bool { leader = w.Leader(); return leader != nil })
	return leader
}

// Linger lets up to limit pass, so that the next blow lands at any point of the reaction to the last.
func (w *World) Linger(limit time.Duration) { time.Sleep(time.Duration(w.Rand.Int64N(int64(limit)))) }

func (w *World) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.Rand.Int64N(int64(most-least)))
}

func (w *World) toss() bool { return w.Rand.IntN(2) == 0 }

// outlast keeps a fault until its master has been replaced, and the clients write without it.
func (w *World) outlast(master *harness.Process) { w.outlastWithin(generalBound, master) }

// outlastWithin records a missed bound if it returns false.
func (w *World) outlastWithin(bound time.Duration, master *harness.Process) bool {
	shard := w.shardIndex(master)
	replaced := w.liveness.expect(master.Addr+" to be replaced", bound, func() bool {
		addr := w.masterAddr(shard)
		return addr != "" && addr != w.Announced(master)
	})
	w.spreadNews()
	w.quiet.Store(false)
	return replaced && w.expectWrites(20)
}

// expectWrites is AwaitWrites under the general bound. It covers what the probes do not: the proxy, and every slot in use.
func (w *World) expectWrites(each int) bool {
	h := w.history
	before := h.writeCounts()
	return w.liveness.expect("the clients to write", generalBound, func() bool { return h.wroteSince(before, 1) || h.doubted() }) &&
		w.liveness.expect("the clients to go on writing", harness.Patience, func() bool { return h.wroteSince(before, each) || h.doubted() })
}

func (w *World) spreadNews() {
	if w.config.Front != nil {
		return
	}
	n := &news{writers: writers / 2}
	if w.quiet.Load() {
		n.writers = writers
	}
	for tag := range n.routes {
		n.routes[tag] = w.masterAddr(w.shardOfTag(tag))
	}
	w.news.Store(n)
}

func (w *World) pause(p *harness.Process, until func()) {
	p.Signal(syscall.SIGSTOP)
	defer p.Signal(syscall.SIGCONT)
	until()
}

// stopWriters leaves time for their last writes to commit, and for their locks to expire, which is a write too. outlast
// starts them again.
func (w *World) stopWriters() {
	w.liveness.setBounds(noBound)
	w.quiet.Store(true)
	time.Sleep(lockTTL + lockTTL/2)
	w.liveness.setBounds(generalBound)
}

// failOver asks for any replica to take over. That is refused if it has just left the in-sync set.
func (w *World) failOver(master *harness.Process, style cluster.FailoverStyle) error {
	s := w.Shard(master)
	successor := w.ID(w.anyOf(w.Replicas(master)))
	return w.commit(cluster.Failover{Shard: s.ID, Epoch: s.Epoch, Successor: successor, Style: style})
}

func onMaster(name string, inject func(w *World, master *harness.Process)) Fault {
	return Fault{name, func(w *World) { inject(w, w.AnyMaster()) }}
}

func onReplica(name string, inject func(w *World, replica *harness.Process)) Fault {
	return Fault{name, func(w *World) { inject(w, w.anyOf(w.Replicas(w.AnyMaster()))) }}
}

// Faults returns every kind that needs nothing but nodes and sentinels.
func Faults() []Fault {
	return slices.Concat(outageFaults(), sicknessFaults(), crashFaults(), fileFaults(), settingFaults())
}

// outageFaults kill, pause and cut off.
func outageFaults() []Fault {
	return []Fault{
		onMaster("kill master", func(w *World, m *harness.Process) { m.Kill(); w.outlast(m) }),
		onMaster("restart master at once", func(_ *World, m *harness.Process) { m.Kill() }),
		onMaster("restart master without disk", func(_ *World, m *harness.Process) { m.Kill(); m.Wipe() }),
		onMaster("stop master with SIGTERM", func(_ *World, m *harness.Process) { m.Stop() }),
		onMaster("pause master", func(w *World, m *harness.Process) { w.pause(m, func() { w.outlast(m) }) }),
		onMaster("isolate master", func(w *World, m *harness.Process) { w.Net.Cut(m, w.Others(m)...); w.outlast(m) }),
		onMaster("isolate idle master", func(w *World, m *harness.Process) {
			w.stopWriters()
			w.Net.Cut(m, w.Others(m)...)
			w.outlast(m)
		}),
		// It looks dead, so it is replaced before it suspects anything. With no write waiting in its stream, only the lease
		// keeps it from answering reads.
		onMaster("reject idle master's links", func(w *World, m *harness.Process) {
			w.stopWriters()
			w.Net.Reject(m, w.Others(m)...)
			w.outlast(m)
		}),
		onMaster("isolate master, then force failover", func(w *World, m *harness.Process) {
			w.Net.Cut(m, w.Others(m)...)
			if err := w.failOver(m, cluster.Force); err != nil {
				w.T.Logf("the failover is left to the sentinels: %v", err)
			}
			w.outlast(m)
		}),
		// It can still reach its replicas, so only the fence keeps it from committing.
		onMaster("cut master from sentinels", func(w *World, m *harness.Process) { w.Net.Cut(m, w.Sentinels...); w.outlast(m) }),
		onMaster("cut master from replicas", func(w *World, m *harness.Process) { w.Net.Cut(m, w.Replicas(m)...); w.outlast(m) }),
		onMaster("one-way cuts around master", func(w *World, m *harness.Process) {
			for _, p := range w.Others(m) {
				if w.Rand.IntN(2) == 0 {
					w.Net.CutOneWay(m, p)
				} else {
					w.Net.CutOneWay(p, m)
				}
			}
			w.outlast(m)
		}),
		onMaster("kill master, then its successor", func(w *World, m *harness.Process) {
			m.Kill()
			if len(w.Shard(m).InSync) == replicas+1 {
				successor := w.Master(m, m)
				w.Linger(100 * time.Millisecond)
				w.liveness.setBound(w.shardIndex(m), noBound)
				successor.Kill()
				w.Linger(downAfter / 2)
			}
		}),
		onMaster("kill master, then raft leader", func(w *World, m *harness.Process) {
			leader := w.RaftLeader()
			m.Kill()
			w.Linger(20 * time.Millisecond)
			leader.Kill()
			w.outlast(m)
		}),
		onMaster("isolate master with raft leader", func(w *World, m *harness.Process) {
			leader := w.RaftLeader()
			rest := slices.DeleteFunc(w.Others(m), func(p *harness.Process) bool { return p == leader })
			w.Net.Cut(m, rest...)
			w.Net.Cut(leader, rest...)
			w.outlast(m)
		}),
		onMaster("planned failover", func(w *World, m *harness.Process) {
			if w.failOver(m, cluster.Planned) == nil {
				w.outlast(m)
			}
		}),
		onMaster("restart replica", func(w *World, m *harness.Process) {
			p := w.anyOf(w.Replicas(m))
			if p.Kill(); w.Rand.IntN(2) == 0 {
				p.Wipe()
			}
			w.Linger(downAfter / 2)
		}),
		onMaster("pause replica", func(w *World, m *harness.Process) {
			w.pause(w.anyOf(w.Replicas(m)), func() { w.Linger(2 * downAfter) })
		}),
		{"restart sentinel", func(w *World) {
			p := w.anyOf(w.Sentinels)
			if p.Kill(); w.Rand.IntN(2) == 0 {
				p.Wipe()
			}
		}},
	}
}
