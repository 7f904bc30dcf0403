package chaos

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// damage spoils the contents of a file, which are not empty.
type damage func(w *World, data []byte) []byte

func tear(w *World, data []byte) []byte { return cutAt(data, max(0, len(data)-1-w.Rand.IntN(100))) }

func truncate(w *World, data []byte) []byte { return cutAt(data, w.Rand.IntN(len(data))) }

// cutAt avoids the end of a line. An AOF that loses exactly its last few writes is what a disk that lies about fsync leaves,
// and the guarantees list that as a loss which may go unannounced.
func cutAt(data []byte, size int) []byte { return bytes.TrimSuffix(data[:size], []byte("\n")) }

func flipBit(w *World, data []byte) []byte {
	data[w.Rand.IntN(len(data))] ^= 1 << w.Rand.IntN(8)
	return data
}

func garblePage(w *World, data []byte) []byte {
	const pageSize = 4096
	first := w.Rand.IntN(len(data)) / pageSize * pageSize
	for i := first; i < min(first+pageSize, len(data)); i++ {
		data[i] = byte(w.Rand.Uint32())
	}
	return data
}

// fileFaults spoil one copy of the data. The others are intact, so nothing may be lost.
func fileFaults() []Fault {
	onAOF := func(name string, d damage) Fault {
		return Fault{name, func(w *World) {
			p := w.anyOf(w.Nodes)
			p.Signal(w.anyEnding())
			p.Wait()
			w.startDamaged(p, w.lastIncrement(p), d)
			w.repair()
			w.compareReplicas()
		}}
	}
	return []Fault{
		onAOF("damage AOF: tear", tear),
		onAOF("damage AOF: truncate", truncate),
		onAOF("damage AOF: flip a bit", flipBit),
		onMaster("damage AOF of the first node back", func(w *World, m *harness.Process) {
			p := w.anyOf(w.stopShardAnyhow(m))
			w.startDamaged(p, w.lastIncrement(p), w.anyDamage())
			awaitAbsence()
			w.repair()
			w.compareReplicas()
		}),
		{"damage raft file", func(w *World) {
			p := w.anyOf(w.Sentinels)
			p.Kill()
			w.startDamaged(p, w.raftFile(p), w.anyDamage())
		}},
		{"restore older copy of node", func(w *World) {
			p := w.anyOf(w.Nodes)
			p.Signal(w.anyEnding())
			p.Wait()
			backup := w.T.TempDir()
			w.check(os.CopyFS(backup, os.DirFS(p.Dir)))
			w.repair()
			p.Kill()
			p.Wipe()
			w.check(os.CopyFS(p.Dir, os.DirFS(backup)))
			w.check(os.RemoveAll(backup))
			w.startOrWipe(p, p.Dir)
			w.repair()
			w.compareReplicas()
		}},
	}
}

func (w *World) anyDamage() damage {
	kinds := []damage{tear, truncate, flipBit, garblePage}
	return kinds[w.Rand.IntN(len(kinds))]
}

var incrementPattern = regexp.MustCompile(`(?m)^file (\S+) .*type i`)

// lastIncrement returns the path of the file that a node appends to.
func (w *World) lastIncrement(p *harness.Process) string {
	dir := filepath.Join(p.Dir, "appendonlydir")
	manifest, err := os.ReadFile(filepath.Join(dir, "appendonly.aof.manifest"))
	w.check(err)
	increments := incrementPattern.FindAllSubmatch(manifest, -1)
	if len(increments) == 0 {
		w.T.Fatalf("the manifest of %s names no increment: %s", p.Addr, manifest)
	}
	return filepath.Join(dir, string(increments[len(increments)-1][1]))
}

func (w *World) raftFile(sentinel *harness.Process) string {
	paths, err := filepath.Glob(filepath.Join(sentinel.Dir, "*", "raft.db"))
	if len(paths) != 1 {
		w.T.Fatalf("%s has the raft files %v (%v)", sentinel.Addr, paths, err)
	}
	return paths[0]
}

// rewrite changes a file, unless it is empty.
func (w *World) rewrite(path string, change func([]byte) []byte) {
	data, err := os.ReadFile(path)
	w.check(err)
	if len(data) > 0 {
		w.check(os.WriteFile(path, change(data), 0o600))
	}
}

func (w *World) startDamaged(p *harness.Process, path string, d damage) {
	w.rewrite(path, func(data []byte) []byte { return d(w, data) })
	w.startOrWipe(p, filepath.Base(path))
}

// startOrWipe starts a process on bad files. It may refuse, with a message that names the culprit, and is then wiped as
// an operator would.
func (w *World) startOrWipe(p *harness.Process, culprit string) {
	logged := len(p.Log())
	p.Launch()
	harness.Await(w.T, p.Addr+" to load its files or exit", func() bool { return !p.Running() || hasLoaded(p) })
	if p.Running() {
		return
	}
	w.checkNoCrash(p)
	if message := p.Log()[logged:]; !strings.Contains(message, culprit) {
		w.anomaly("%s refused to start without naming %s: %s", p.Addr, culprit, lastOf(message))
	}
	p.Wipe()
	p.Launch()
}

// hasLoaded holds for a node that has read its files, even if it has no role yet, and for a sentinel that is ready.
func hasLoaded(p *harness.Process) bool {
	conn, err := resp.Dial(p.Addr, time.Second)
	if err != nil {
		return false
	}
	defer conn.Close()
	info, _ := conn.Do("INFO", "everything") // a failure leaves it empty
	return strings.Contains(info.Text, "\nloading:0") || strings.Contains(info.Text, "\nready:1")
}

func (w *World) check(err error) {
	w.T.Helper()
	if err != nil {
		w.T.Fatal(err)
	}
}
