package chaos

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

var (
	seed   = flag.Uint64("seed", 1, "what the faults are drawn from")
	faults = flag.Int("faults", 8, "how many faults to inject; half as many again go through the proxy, and to groups")
	only   = flag.String("only", "", "inject only the faults whose names match this regular expression")
	timed  = flag.Bool("timed", false, "enforce the liveness bounds, which needs a machine that is not busy")
)

func named(pattern string, kinds []Fault) []Fault {
	matcher := regexp.MustCompile(pattern)
	return slices.DeleteFunc(kinds, func(f Fault) bool { return !matcher.MatchString(f.Name) })
}

func expectNoAnomaly(t *testing.T, c Config) {
	c.Kinds = Faults()
	if !c.Groups {
		c.Kinds = append(c.Kinds, MoveFaults()...)
	}
	// Where disks cannot fail, this part is reported as skipped and the rest still runs.
	t.Run("disks", func(t *testing.T) {
		harness.NewProcess(t).MountFaultyDisk()
		c.FaultyDisks = true
		c.Kinds = append(c.Kinds, DiskFaults()...)
	})
	c.Kinds = named(*only, c.Kinds)
	if len(c.Kinds) == 0 {
		t.Fatalf("no fault of this run matches %q", *only)
	}
	c.Timed = *timed
	c.HTMLDir = filepath.Join(harness.Root(), "bin")
	c.LogDir = filepath.Join(c.HTMLDir, fmt.Sprintf("chaos-%s-%d", t.Name(), c.Seed))
	if err := os.MkdirAll(c.HTMLDir, 0o755); err != nil {
		t.Fatal(err)
	}
	report := Run(t, c)
	fmt.Println(report)
	if len(report.Anomalies) > 0 {
		t.Fail()
	}
}

func TestFaultsLoseNothing(t *testing.T) { expectNoAnomaly(t, Config{Seed: *seed, Faults: *faults}) }

func TestFaultsLoseNothingThroughTheProxy(t *testing.T) {
	expectNoAnomaly(t, Config{Seed: *seed + 1, Faults: *faults / 2, Front: func(d *harness.Deployment) []string {
		p := harness.NewProcess(t)
		p.Command = []string{harness.Binary(t), "proxy", "--bind", "127.0.0.1", "--port", strconv.Itoa(p.Port), "--sentinels", d.SentinelList()}
		return []string{p.Start().Addr}
	}})
}

func TestFaultsLoseNothingInGroups(t *testing.T) {
	expectNoAnomaly(t, Config{Seed: *seed + 2, Faults: *faults / 2, Groups: true})
}

func TestTheCheckerSeesWhatAsyncModeLoses(t *testing.T) {
	report := Run(t, Config{Seed: *seed, Faults: 10, Kinds: named("^isolate master$", Faults()), NodeArgs: []string{"--replication-mode", "async"}})
	if fmt.Println(report); report.LostWrites == 0 || !strings.Contains(report.String(), "not linearizable") {
		t.Error("no loss was reported")
	}
}
