package chaos

import (
	"syscall"
	"time"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// unsyncedBytes is the most that a power cut takes from an AOF: less than the clients write in a second.
const unsyncedBytes = 8 << 10

// crashFaults take down every member of a shard at once.
func crashFaults() []Fault {
	return []Fault{
		// Every acknowledged write has reached the system's cache, so an announcement excuses nothing.
		onMaster("crash shard", func(w *World, m *harness.Process) {
			members := w.stopShard(m, syscall.SIGKILL)
			w.anyOf(members).Launch()
			w.Linger(downAfter / 2)
		}),
		onMaster("cut shard's power", func(w *World, m *harness.Process) {
			w.audit() // or an earlier loss would be excused with this one
			shard, epoch := w.shardIndex(m), w.Shard(m).Epoch
			for _, p := range w.stopShard(m, syscall.SIGKILL) {
				w.rewrite(w.lastIncrement(p), func(data []byte) []byte { return w.afterPowerCut(shard, data) })
			}
			w.repair()
			if shard != fsyncingShard && w.lossyEpochs[shard].Load() > uint64(epoch) {
				w.excuseLosses(shard)
			}
			w.audit()
			w.compareReplicas()
		}),
	}
}

// afterPowerCut returns what is left of an AOF. Under always that is all of it, and perhaps part of one more write.
func (w *World) afterPowerCut(shard int, data []byte) []byte {
	switch {
	case shard != fsyncingShard:
		return data[:max(0, len(data)-w.Rand.IntN(unsyncedBytes))]
	case w.toss():
		return append(data, "*3\r\n$3\r\nSET\r\n$4\r\nto"...)
	}
	return data
}

// stopShard ends every member of a node's shard, and returns them.
func (w *World) stopShard(p *harness.Process, signal syscall.Signal) []*harness.Process {
	shard := w.shardIndex(p)
	w.liveness.setBound(shard, noBound)
	members := w.members(shard)
	for _, member := range members {
		member.Signal(signal)
	}
	for _, member := range members {
		member.Wait()
	}
	return members
}

// stopShardUnseen is stopShard while the sentinels are down. They neither shrink the in-sync set as its members go, nor
// remember how far it got, so the files are all that they have to judge by.
func (w *World) stopShardUnseen(p *harness.Process, signal syscall.Signal) []*harness.Process {
	w.liveness.setBounds(noBound)
	for _, sentinel := range w.Sentinels {
		sentinel.Kill()
	}
	members := w.stopShard(p, signal)
	for _, sentinel := range w.Sentinels {
		sentinel.Launch()
	}
	w.RaftLeader()
	return members
}

// stopShardAnyhow draws how a shard ends, and whether the sentinels see it.
func (w *World) stopShardAnyhow(p *harness.Process) []*harness.Process {
	if w.Rand.IntN(3) == 0 {
		return w.stopShard(p, w.anyEnding())
	}
	return w.stopShardUnseen(p, w.anyEnding())
}

// awaitAbsence leaves the sentinels time to find a shard's other members down, and to promote the first one back.
func awaitAbsence() { time.Sleep(downAfter + downAfter/4) }

// anyEnding draws a crash or a clean shutdown.
func (w *World) anyEnding() syscall.Signal {
	if w.toss() {
		return syscall.SIGKILL
	}
	return syscall.SIGTERM
}
