package chaos

import (
	"fmt"
	"regexp"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// crashPattern matches what the Go runtime prints as it ends a process.
var crashPattern = regexp.MustCompile(`(?m)^(panic: |fatal error: |unexpected fault address|SIG(SEGV|BUS): ).*`)

// repair undoes whatever a fault has left, and waits for full health.
func (w *World) repair() {
	w.quiet.Store(false)
	w.Net.Heal()
	for _, p := range w.Others(nil) {
		if p.Disk != nil {
			p.Disk.Heal()
		}
		if !p.Running() {
			w.checkNoCrash(p)
			p.Launch()
		}
	}
	w.liveness.setBounds(generalBound)
	w.awaitTopology(func(t *cluster.Topology) bool { return len(t.Moves) == 0 })
	w.settle()
	w.AwaitWrites()
	for _, p := range w.Others(nil) {
		if !p.Running() {
			w.anomaly("%s exited by itself: %s", p.Addr, lastOf(p.Log()))
		}
	}
}

// settle is Settle that also allows for the longest probation, which a replica serves if it is ejected again and again.
func (w *World) settle() {
	const longestProbation = 64 * time.Second
	deadline := time.Now().Add(longestProbation)
	for w.Unsettled() != nil && time.Now().Before(deadline) {
		time.Sleep(10 * thinkTime)
	}
	w.Settle()
}

func (w *World) checkNoCrash(p *harness.Process) {
	if line := crashPattern.FindString(p.Log()); line != "" {
		w.anomaly("%s crashed: %s", p.Addr, line)
	}
}

func lastOf(log string) string {
	const shown = 500
	return log[max(0, len(log)-shown):]
}

// compareReplicas stops the writers until all members of each shard hold the same data.
func (w *World) compareReplicas() {
	w.liveness.setBounds(noBound)
	w.quiet.Store(true)
	deadline := time.Now().Add(harness.Patience)
	err := w.findDifference()
	for err != nil && time.Now().Before(deadline) {
		time.Sleep(10 * thinkTime)
		err = w.findDifference()
	}
	if err != nil {
		w.anomaly("%v", err)
	}
	w.quiet.Store(false)
	w.liveness.setBounds(generalBound)
}

func (w *World) findDifference() error {
	var digests [shards]string
	for _, p := range w.Nodes {
		c := w.Dial(p)
		digest := c.Must("DEBUG", "DIGEST").Text
		_ = c.Conn.Close()
		shard := w.shardIndex(p)
		if digests[shard] != "" && digests[shard] != digest {
			return fmt.Errorf("%s differs from another member of shard %d", p.Addr, shard)
		}
		digests[shard] = digest
	}
	return nil
}
