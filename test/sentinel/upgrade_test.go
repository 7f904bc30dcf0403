package sentinel

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// release is the commit of the last release.
const release = "96d0f49"

var building sync.Mutex

// releasedBinary builds the last release from the checkout's history, and keeps it in bin for later runs.
func releasedBinary(t *testing.T) string {
	building.Lock()
	defer building.Unlock()
	path := filepath.Join(harness.Root(), "bin", "redoubt-"+release)
	if _, err := os.Stat(path); err == nil {
		return path
	}
	source := t.TempDir()
	archive := filepath.Join(source, "source.tar")
	if exec.Command(harness.Need(t, "git"), "-C", harness.Root(), "archive", "-o", archive, release).Run() != nil {
		t.Skip("needs the git history back to " + release)
	}
	for _, args := range [][]string{{"tar", "xf", archive}, {"go", "build", "-buildvcs=false", "-o", path, "."}} {
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Dir = source
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", args, err, output)
		}
	}
	return path
}

// startReleased starts a deployment whose sentinels are of the last release.
func startReleased(t *testing.T) *watched {
	released := releasedBinary(t)
	d := startSentinels(t, harness.Options{})
	for _, p := range d.Sentinels {
		p.Kill()
		p.Wipe()
	}
	for _, p := range d.Sentinels {
		p.Command[0] = released
		p.Launch()
	}
	return d
}

func TestSentinelsUpgradeOneAtATime(t *testing.T) {
	d := startReleased(t)
	nodes := d.StartGroup(group, 3, "--min-replicas-to-write", "1")
	master := nodes[0]
	for _, p := range d.Sentinels {
		id := p.Dial().Must("SENTINEL", "MYID").String()
		p.Stop()
		p.Command[0] = harness.Binary(t)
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

func TestASnapshotOfTheLastReleaseOpens(t *testing.T) {
	d := startReleased(t)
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
	p.Command[0] = harness.Binary(t)
	p.Start()
	d.Settle()
	d.awaitNamed(p, d.Master(nodes[0]))
}
