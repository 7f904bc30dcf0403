//go:build soak

package chaos

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// edit replaces the one occurrence of some text in a source file.
type edit struct{ file, old, new string }

func TestTheCheckerSeesAMissingSafeguard(t *testing.T) {
	for _, c := range []struct {
		safeguard, fault string
		edits            []edit
		liveness         bool // which kind of anomaly must show
	}{
		{"lease", "reject idle master", []edit{{"node/sync_reign.go", "r.lease.Renew(n.clock)", "false"}}, false},
		// A replica that has been fenced goes on acknowledging the old master.
		{"fence", "cut master from sentinels", []edit{
			{"node/role.go", "l.cancel()", ""},
			{
				"node/follower.go", "f.link.step(f.applyBatch); err != nil",
				"f.link.step(f.applyBatch); err == errUnlinked { f.offset, f.ackNow = 1<<40, true; return nil } else if err != nil",
			},
		}, false},
		{"ejection", "freeze replica for good", []edit{{"cluster/insync/replica.go", "lagLimit = 150 * time.Millisecond", "lagLimit = time.Hour"}}, true},
	} {
		t.Run(c.safeguard, func(t *testing.T) {
			tries := 10 // the run ends at the first wrong reply
			if c.liveness {
				tries = 2
			}
			report := Run(t, Config{Seed: *seed, Faults: tries, Kinds: named(c.fault, Faults()), Binary: buildWith(t, c.edits), Timed: true})
			fmt.Println(report)
			if c.liveness && report.MissedBounds == 0 {
				t.Error("no missed bound was reported")
			}
			if !c.liveness && report.safe() {
				t.Error("no wrong reply or lost write was reported")
			}
		})
	}
}

// buildWith builds the binary from edited copies of some files, so the product needs no switch that turns safety off.
func buildWith(t *testing.T, edits []edit) string {
	dir, replace := t.TempDir(), map[string]string{}
	put := func(name string, data []byte) string {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
		return filepath.Join(dir, name)
	}
	for _, e := range edits {
		path := filepath.Join(harness.Root(), e.file)
		source, err := os.ReadFile(path)
		if err != nil || strings.Count(string(source), e.old) != 1 {
			t.Fatalf("%s does not have %q exactly once (%v)", e.file, e.old, err)
		}
		replace[path] = put(filepath.Base(path), []byte(strings.Replace(string(source), e.old, e.new, 1)))
	}
	overlay, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		t.Fatal(err)
	}
	binary := filepath.Join(dir, "redoubt")
	build := exec.Command("go", "build", "-buildvcs=false", "-overlay", put("overlay.json", overlay), "-o", binary, ".")
	build.Dir = harness.Root()
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return binary
}
