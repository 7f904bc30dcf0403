package chaos

import (
	"time"

	"github.com/redoubt-kv/redoubt/test/harness"
)

const (
	// starvedShare is how long a starved process runs at a time.
	starvedShare = 50 * time.Millisecond
	// farAway is the one-way delay to another region.
	farAway = 40 * time.Millisecond

	endlessScript = `redis.call('SET', KEYS[1], 'never committed') while true do end`
)

// sicknessFaults leave their victim alive, and are not repaired until the shard has been seen to commit in spite of them.
func sicknessFaults() []Fault {
	return []Fault{
		onReplica("freeze replica for good", func(w *World, p *harness.Process) {
			w.requireEjectionBound(p)
			w.pause(p, w.endure)
		}),
		onReplica("starve replica", func(w *World, p *harness.Process) {
			w.requireEjectionBound(p)
			stop := p.Throttle(starvedShare, w.between(downAfter/2, 3*downAfter/2))
			defer stop()
			w.endure()
		}),
		// It is never silent for down-after, so it has to notice by itself, which takes three stalls.
		onMaster("starve master", func(w *World, m *harness.Process) {
			const period = 3 * downAfter / 4
			stop := m.Throttle(starvedShare, period)
			defer stop()
			w.outlastWithin(generalBound+3*period, m)
		}),
		onMaster("endless script on master", func(w *World, m *harness.Process) {
			shard := w.shardIndex(m)
			w.liveness.setBound(shard, generalBound+busyThreshold)
			c := w.Dial(m)
			defer c.Conn.Close()
			c.Send("EVAL", endlessScript, "1", fixedKey(shard, "script"))
			if !w.outlastWithin(generalBound+busyThreshold, m) {
				m.Kill() // nothing else would end the script
			}
			w.repair()
			w.compareReplicas()
		}),
		onReplica("restart far replica", func(w *World, p *harness.Process) {
			w.Net.Delay(farAway, p, w.Others(p)...)
			p.Kill()
			p.Launch()
			w.settle()
			w.AwaitWrites()
		}),
		onMaster("delay every link, then kill master", func(w *World, m *harness.Process) {
			for _, p := range w.Others(nil) {
				w.Net.Delay(w.between(time.Millisecond, farAway/2), p, w.Others(p)...)
			}
			w.Linger(downAfter / 2)
			m.Kill()
			w.outlast(m)
		}),
		onMaster("block UDP, then kill master", func(w *World, m *harness.Process) {
			w.Net.BlockUDP()
			w.Linger(2 * downAfter)
			m.Kill()
			w.outlast(m)
		}),
	}
}

// DiskFaults returns the kinds that need Config.FaultyDisks. Like the other sicknesses, they stay until the shard commits.
func DiskFaults() []Fault {
	onReplicaDisk := func(name string, spoil func(*World, *harness.Disk)) Fault {
		return onReplica(name, func(w *World, p *harness.Process) {
			w.requireEjectionBound(p)
			spoil(w, p.Disk)
			w.endure()
		})
	}
	// A sentinel's disk matters only when there is something to decide.
	onSentinelDisk := func(name string, spoil func(*World, *harness.Disk)) Fault {
		return onMaster(name+", then lose master", func(w *World, m *harness.Process) {
			p := w.anyOf(w.Sentinels)
			if w.toss() {
				p = w.RaftLeader()
			}
			spoil(w, p.Disk)
			if w.toss() {
				m.Kill()
			} else {
				w.Net.Cut(m, w.Others(m)...)
			}
			w.outlast(m)
		})
	}
	fill := func(_ *World, d *harness.Disk) { d.Fill() }
	hang := func(_ *World, d *harness.Disk) { d.Hang() }
	slowBy := func(limit time.Duration) func(*World, *harness.Disk) {
		return func(w *World, d *harness.Disk) { d.Slow(w.between(limit/10, limit)) }
	}
	return []Fault{
		onMaster("fill master's disk", func(w *World, m *harness.Process) {
			m.Disk.Fill()
			w.outlast(m)
		}),
		onMaster("hang master's disk", func(w *World, m *harness.Process) {
			m.Disk.Hang()
			w.outlast(m)
		}),
		onMaster("slow master's disk", func(w *World, m *harness.Process) {
			slowBy(downAfter/5)(w, m.Disk)
			w.endure()
		}),
		onReplicaDisk("fill replica's disk", fill),
		onReplicaDisk("hang replica's disk", hang),
		onReplicaDisk("slow replica's disk", slowBy(downAfter)),
		onSentinelDisk("fill sentinel's disk", fill),
		onSentinelDisk("hang sentinel's disk", hang),
		onSentinelDisk("slow sentinel's disk", slowBy(downAfter/2)), // a raft entry takes several operations
	}
}

// requireEjectionBound holds the shard of a replica that is about to fall sick to ejectionBound, if the other replica
// is in sync.
func (w *World) requireEjectionBound(p *harness.Process) {
	if len(w.Shard(p).InSync) == replicas+1 {
		w.liveness.setBound(w.shardIndex(p), ejectionBound)
	}
}

// endure keeps a fault for longer than down-after, and until the clients have written again.
func (w *World) endure() {
	time.Sleep(downAfter + downAfter/4)
	w.expectWrites(4)
}
