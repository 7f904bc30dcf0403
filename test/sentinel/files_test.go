package sentinel

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

func only(t *testing.T, pattern ...string) string {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(pattern...))
	if len(paths) != 1 {
		t.Fatalf("%v matches %v", pattern, paths)
	}
	return paths[0]
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// expectRefusal damages a file of a sentinel that is not running, tries to start that, and repairs the file.
func expectRefusal(t *testing.T, p *harness.Process, path string, damage func([]byte) []byte) {
	t.Helper()
	intact, err := os.ReadFile(path)
	check(t, err)
	damaged := damage(slices.Clone(intact))
	check(t, os.WriteFile(path, damaged, 0o600))
	before := len(p.Log())
	p.Launch()
	status := p.Wait()
	output := p.Log()[before:]
	if status != 1 || !strings.Contains(output, path+" is damaged") || !strings.Contains(output, "away and start this sentinel again") {
		t.Errorf("status %d: %.1000s", status, output)
	}
	if after, _ := os.ReadFile(path); !bytes.Equal(after, damaged) {
		t.Errorf("%s was changed", path)
	}
	check(t, os.WriteFile(path, intact, 0o600))
}

func halve(data []byte) []byte { return data[:len(data)/2] }

func TestADamagedRaftFileIsNamedAndTheRemedyWorks(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{})
	p := d.Sentinels[0]
	p.Kill()
	path := only(t, p.Dir, "*", "raft.db")
	headers := 2 * os.Getpagesize()
	for _, damage := range []func([]byte) []byte{
		func(data []byte) []byte {
			return append(data[:headers], bytes.Repeat([]byte{0xA5}, len(data)-headers)...)
		},
		func(data []byte) []byte { return data[:headers] },
		func([]byte) []byte { return nil },
		func(data []byte) []byte { return bytes.ReplaceAll(data, []byte(group), []byte("cacho")) },
	} {
		expectRefusal(t, p, path, damage)
	}
	check(t, os.Rename(filepath.Dir(path), filepath.Join(p.Dir, "damaged")))
	p.Start()
	d.awaitNamed(p, nodes[0])
}

func TestADamagedSnapshotIsNamed(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	p := d.Sentinels[0]
	p.AwaitSentinel("")
	p.Kill()
	normal := p.Command
	p.Command = append(slices.Clone(normal), "--recover", "yes") // which ends with a snapshot
	p.Start().Kill()
	p.Command = normal
	expectRefusal(t, p, only(t, p.Dir, "*", "snapshots", "*", "state.bin"), halve)
	expectRefusal(t, p, only(t, p.Dir, "*", "snapshots", "*", "meta.json"), halve)
	p.Start().AwaitSentinel("")
}

func TestARaftFileThatIsCutWhileInUseStopsTheSentinel(t *testing.T) {
	t.Parallel()
	p := harness.StartSentinels(t, harness.Options{Sentinels: 1}).Sentinels[0]
	p.AwaitSentinel("")
	path := only(t, p.Dir, "*", "raft.db")
	check(t, os.Truncate(path, 0))
	if status := p.Wait(); status != 1 || !strings.Contains(p.Log(), path+" is damaged") {
		t.Errorf("exit status %d", status)
	}
}
