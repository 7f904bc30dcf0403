//go:build upgrade

package failover

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// These tests start their processes from REDOUBT_BINARY, which `make upgrade` sets to the last release.
var upgradeTo = flag.String("upgrade-to", "", "the binary that replaces it")

func TestAReleasedClusterUpgradesOneProcessAtATimeUnderLoad(t *testing.T) {
	for _, order := range []string{"sentinels first", "nodes first"} {
		t.Run(order, func(t *testing.T) {
			d := harness.StartSentinels(t, harness.Options{DownAfter: 2 * time.Second})
			nodes := d.StartCluster(2, 2, "--min-replicas-to-write", "1", "--appendonly", "yes")
			proxy := d.StartProxy()
			client := redis.NewClient(&redis.Options{Addr: proxy.Addr})
			defer client.Close()
			l := writeThrough(t, "k", client)
			processes := slices.Concat(d.Sentinels, nodes)
			if order == "nodes first" {
				processes = slices.Concat(nodes, d.Sentinels)
			}
			for _, p := range append(processes, proxy) {
				p.Stop()
				p.Command[0] = *upgradeTo
				p.Start()
				d.Settle()
				l.progress()
				// Every mixture must also survive a failover.
				master := d.Master(nodes[0])
				master.Kill()
				d.Master(master, master)
				master.Start()
				d.Settle()
			}
			harness.Await(t, "the lease to be lowered", func() bool { return d.Shard(nodes[0]).Lease == 50*time.Millisecond })
			l.verify(client)
			expectNoReportOfLoss(t, d)
		})
	}
}

func TestAReleasedGroupsFilesOpenWhole(t *testing.T) {
	for name, c := range map[string]struct {
		args []string
		stop func(*harness.Process)
	}{
		"an RDB after a shutdown": {[]string{"--save", "3600 1"}, func(p *harness.Process) { p.Stop() }},
		"an AOF after a shutdown": {[]string{"--appendonly", "yes"}, func(p *harness.Process) { p.Stop() }},
		"an AOF after a crash":    {[]string{"--appendonly", "yes", "--appendfsync", "always"}, (*harness.Process).Kill},
	} {
		t.Run(name, func(t *testing.T) {
			d, nodes := startGroup(t, harness.Options{}, c.args...)
			fill(nodes[0], "k", 1000)
			for _, p := range slices.Concat(d.Sentinels, nodes) {
				c.stop(p)
				p.Command[0] = *upgradeTo
			}
			startSentinels(d)
			startTheRest(d)
			expectKeys(t, d, 1000)
			expectNoReportOfLoss(t, d)
		})
	}
}
