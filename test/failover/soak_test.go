//go:build soak

package failover

import (
	"context"
	"flag"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/test/harness"
)

var soak = flag.Duration("soak", 10*time.Minute, "how long the load lasts")

// benchmarkError finds the errors that redis-benchmark goes on after, such as MOVED and CLUSTERDOWN. Others end it.
var benchmarkError = regexp.MustCompile(`Error[^\r\n]*`)

// The timeout is the one that `redoubt up` sets, well below the default of 15 s.
func TestFullLoadCausesNoFailover(t *testing.T) {
	benchmark := harness.Need(t, "redis-benchmark")
	d := harness.StartSentinels(t, harness.Options{DownAfter: 2 * time.Second})
	nodes := d.StartCluster(3, 2, "--min-replicas-to-write", "1", "--appendonly", "yes")
	before := d.Client.Topology()
	ctx, cancel := context.WithTimeout(context.Background(), *soak)
	defer cancel()
	var load sync.WaitGroup
	for range runtime.NumCPU() {
		load.Go(func() {
			output, err := exec.CommandContext(ctx, benchmark, "--cluster", "-p", strconv.Itoa(nodes[0].Port),
				"-t", "set,get", "-r", "100000", "-d", "32", "-P", "16", "-n", "1000000", "-l", "-q").CombinedOutput()
			if ctx.Err() == nil {
				t.Errorf("the load ended early (%v): %s", err, output[max(0, len(output)-500):])
			}
			if failures := benchmarkError.FindAll(output, -1); len(failures) > 0 {
				t.Errorf("%d client errors, the first being: %s", len(failures), failures[0])
			}
		})
	}
	load.Wait()
	after := d.Client.Topology()
	ejections := 0
	for i := 0; i < len(nodes); i += 3 {
		master := d.Master(nodes[i])
		c := master.Dial()
		t.Logf("%s ran %s commands", master.Addr, c.Info("total_commands_processed"))
		count, err := strconv.Atoi(c.Info("in_sync_ejections"))
		if err != nil {
			t.Errorf("%s does not count its ejections: %v", master.Addr, err)
		}
		ejections += count
	}
	failovers := after.Epoch - before.Epoch
	t.Logf("in %v: %d failovers, %d ejections, %d changes of the topology", *soak, failovers, ejections, after.Version-before.Version)
	if failovers > 0 {
		t.Error("the load caused a failover")
	}
}
