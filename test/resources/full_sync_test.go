package resources

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// bigData is several of the 32 MB in which the arena takes memory.
const bigData = 128

// leaveRoom makes a running node start next with room for so many megabytes more than it has now.
func leaveRoom(t *testing.T, p *harness.Process, megabytes int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	if err != nil {
		t.Skip("needs /proc")
	}
	_, rest, _ := strings.Cut(string(status), "VmData:")
	kilobytes, err := strconv.Atoi(strings.Fields(rest)[0])
	if err != nil {
		t.Fatal(err)
	}
	limit(p, fmt.Sprint("-d ", kilobytes+megabytes<<10))
}

func TestAMemberWithoutRoomForTwoCopiesDropsItsOwnAndSyncs(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	nodes := d.StartGroup("g", 2, "--appendonly", "yes", "--repl-backlog-size", "16kb", "--auto-aof-rewrite-percentage", "0")
	master := nodes[0].Dial()
	fill(t, master, bigData)
	d.Settle()
	leaveRoom(t, nodes[1], bigData*3/4)
	nodes[1].Stop()
	master.Await("SET missed v", "+OK")
	write(t, master, 0)
	nodes[1].Launch()
	harness.Eventually(t, func() error {
		if !nodes[1].Running() {
			t.Fatal("the replica died")
		}
		return d.Unsettled()
	})
	if !strings.Contains(nodes[1].Log(), "Dropping the data from memory") {
		t.Error("there was no warning")
	}
	digest := master.Must("DEBUG", "DIGEST").String()
	nodes[0].Kill()
	heir := d.Master(nodes[1]).Dial()
	heir.Await("GET missed", `"v"`)
	heir.Expect("DEBUG DIGEST", digest)
	if strings.Contains(nodes[1].Log(), "may have been lost") {
		t.Error("its new copy did not count as whole")
	}
}

func TestAMemberThatHasDroppedItsCopyFallsBackOnItsFiles(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	nodes := d.StartGroup("g", 2, "--save", "3600 1", "--repl-backlog-size", "16kb")
	master := nodes[0].Dial()
	fill(t, master, bigData)
	d.Settle()
	leaveRoom(t, nodes[1], bigData*3/4)
	nodes[1].Stop()
	master.Await("SET missed v", "+OK")
	fill(t, master, 2*bigData) // not even one copy fits
	nodes[1].Launch()
	harness.Await(t, "the sync to fail", func() bool { return strings.Contains(nodes[1].Log(), "out of memory") })
	replica := nodes[1].Dial()
	replica.Expect("GET key:0", "-LOADING...")
	replica.Expect("SAVE", "-LOADING...")

	nodes[0].Kill()
	nodes[0].Wipe()
	nodes[0].Launch()
	d.Master(nodes[1], nodes[0])
	replica.Await("DBSIZE", fmt.Sprint(":", bigData*keysPerMB))
	if !strings.Contains(nodes[1].Log(), "acknowledged writes may have been lost") {
		t.Error("it was promoted as a whole copy")
	}
}
