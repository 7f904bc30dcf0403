//go:build upgrade

package sentinel

import (
	"flag"
	"net/http"
	"slices"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// These tests start their processes from REDOUBT_BINARY, which `make upgrade` sets to the last release.
var upgradeTo = flag.String("upgrade-to", "", "the binary that replaces it")

func TestReleasedSentinelsUpgradeOneAtATime(t *testing.T) {
	d := startSentinels(t, harness.Options{})
	nodes := d.StartGroup(group, 3, "--min-replicas-to-write", "1")
	master := nodes[0]
	for _, p := range d.Sentinels {
		id := p.Dial().Must("SENTINEL", "MYID").String()
		p.Stop()
		p.Command[0] = *upgradeTo
		p.Start().Dial().Expect("SENTINEL MYID", id)
		d.Settle()
		successor := d.failOver(master)
		for _, sentinel := range d.Sentinels {
			d.awaitNamed(sentinel, successor)
		}
		master.Start()
		d.Settle()
		master = successor
		harness.Await(t, "a mixed group to count as healthy", func() bool {
			status, body := d.get(p, "/readyz")
			return status == http.StatusOK && body == "ready\n"
		})
	}
}

func TestAReleasedSentinelsSnapshotOpens(t *testing.T) {
	d := startSentinels(t, harness.Options{})
	nodes := d.StartGroup(group, 2)
	for _, p := range d.Sentinels[1:] {
		p.Kill()
	}
	p := d.Sentinels[0]
	p.Kill()
	normal := p.Command
	p.Command = append(slices.Clone(normal), "--recover", "yes") // which ends with a snapshot
	p.Start().AwaitSentinel("")
	p.Kill()
	only(t, p.Dir, "*", "snapshots", "*", "state.bin")
	p.Command = normal
	p.Command[0] = *upgradeTo
	p.Start()
	d.Settle()
	d.awaitNamed(p, d.Master(nodes[0]))
}

func TestStatusJudgesReleasedSentinels(t *testing.T) {
	d := startSentinels(t, harness.Options{})
	d.cli = *upgradeTo
	d.StartCluster(1, 1)
	d.awaitStatus(0, "in sync", " leader")
	d.Sentinels[0].Kill()
	d.Sentinels[1].Kill()
	d.awaitStatus(2, "only 1 of 3 sentinels")
}
