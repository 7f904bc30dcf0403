package failover

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// fill has a master acknowledge count keys.
func fill(master *harness.Process, prefix string, count int) {
	c := master.Dial()
	c.Await("SET "+prefix+"0 value", "+OK")
	for i := 1; i < count; i++ {
		c.Send("SET", prefix+strconv.Itoa(i), "value")
	}
	for i := 1; i < count; i++ {
		c.ExpectNext("+OK")
	}
}

// expectKeys waits until every running node is in sync and holds count keys.
func expectKeys(t *testing.T, d *harness.Deployment, count int) {
	t.Helper()
	d.Settle()
	for _, p := range d.Nodes {
		if p.Running() {
			p.Dial().Await("DBSIZE", fmt.Sprint(":", count))
		}
	}
}

func signalAll(processes []*harness.Process, signal syscall.Signal) {
	for _, p := range processes {
		p.Signal(signal)
	}
}

// stopCleanly shuts every node down without a change of the in-sync set, as the end of a whole deployment does.
func stopCleanly(d *harness.Deployment) {
	for _, s := range d.Sentinels {
		s.Kill()
	}
	for _, p := range d.Nodes {
		p.Stop()
	}
	startSentinels(d)
}

func startSentinels(d *harness.Deployment) {
	for _, s := range d.Sentinels {
		s.Launch()
	}
	for _, s := range d.Sentinels {
		s.AwaitSentinel("")
	}
}

// forgetAndCrash is a power cut that takes the sentinels too, and with them what they knew of the nodes' progress.
func forgetAndCrash(d *harness.Deployment) {
	for _, s := range d.Sentinels {
		s.Kill()
	}
	crash(d)
	startSentinels(d)
}

// startFirst starts one node, and waits until the sentinels have either promoted it or say that they wait for the others.
func startFirst(t *testing.T, d *harness.Deployment, first *harness.Process) {
	t.Helper()
	before := d.Shard(first).Epoch
	first.Start()
	s := d.Sentinels[0].Dial()
	harness.Await(t, "the sentinels to judge the first node", func() bool {
		if shard := d.Shard(first); shard.HasMaster() && shard.Epoch > before {
			return true
		}
		awaited := s.Do("SENTINEL", "MASTER", group).Field("waiting-for").Text
		return awaited != "" && !strings.Contains(awaited, first.Addr)
	})
	harness.Await(t, "the absent nodes to be found down", func() bool {
		return !slices.ContainsFunc(d.Nodes, func(p *harness.Process) bool { return p != first && !d.Client.Down(d.ID(p)) })
	})
}

func startTheRest(d *harness.Deployment) {
	for _, p := range d.Nodes {
		if !p.Running() {
			p.Launch()
		}
	}
}

func expectNoReportOfLoss(t *testing.T, d *harness.Deployment) {
	t.Helper()
	if d.Shard(d.Nodes[0]).Lossy {
		t.Error("possible loss was reported")
	}
}

func TestAnAOFThatWasTurnedOffIsNotTakenForWhole(t *testing.T) {
	for name, turnedOff := range map[string]int{"on the master": 1, "on every node": 3} {
		t.Run(name, func(t *testing.T) {
			d, nodes := startGroup(t, harness.Options{}, "--appendonly", "yes", "--save", "3600 1")
			fill(nodes[0], "before", 10)
			for _, p := range nodes[:turnedOff] {
				p.Dial().Expect("CONFIG SET appendonly no", "+OK")
			}
			fill(nodes[0], "after", 1000)
			stopCleanly(d)
			startFirst(t, d, nodes[0])
			startTheRest(d)
			expectKeys(t, d, 1010)
			expectNoReportOfLoss(t, d)
		})
	}
}

func editAOF(t *testing.T, p *harness.Process, edit func([]byte) []byte) (path string) {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(p.Dir, "appendonlydir", "*.incr.aof"))
	if len(paths) != 1 {
		t.Fatalf("the increments are %v", paths)
	}
	data, err := os.ReadFile(paths[0])
	if err == nil {
		err = os.WriteFile(paths[0], edit(data), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return paths[0]
}

func TestADamagedAOFLosesToAnIntactOne(t *testing.T) {
	for name, damage := range map[string][2]string{
		"a length": {"$6\r\nsecond\r\n", "$999999\r\nsecond\r\n"},
		"a value":  {"second\r\n$5\r\nvalue", "second\r\n$5\r\nvalve"},
	} {
		t.Run(name, func(t *testing.T) {
			d, nodes := startGroup(t, harness.Options{}, "--appendonly", "yes", "--appendfsync", "always")
			fill(nodes[0], "first", 10)
			nodes[0].Dial().Expect("SET second value", "+OK")
			fill(nodes[0], "third", 100)
			forgetAndCrash(d)
			path := editAOF(t, nodes[1], func(data []byte) []byte { return bytes.Replace(data, []byte(damage[0]), []byte(damage[1]), 1) })
			startFirst(t, d, nodes[1])
			startTheRest(d)
			expectKeys(t, d, 111)
			nodes[1].Dial().Await("GET second", `"value"`)
			expectNoReportOfLoss(t, d)
			if !strings.Contains(nodes[1].Log(), path) {
				t.Error("the log does not name the file")
			}
		})
	}
}

func copyDir(t *testing.T, from, to string) string {
	t.Helper()
	if err := os.CopyFS(to, os.DirFS(from)); err != nil {
		t.Fatal(err)
	}
	return to
}

func TestAnOlderCopyOfANodesFilesLosesToTheOthers(t *testing.T) {
	t.Run("taken after a shutdown", func(t *testing.T) {
		d, nodes := startGroup(t, harness.Options{}, "--appendonly", "yes")
		fill(nodes[0], "before", 10)
		nodes[1].Stop()
		backup := copyDir(t, nodes[1].Dir, t.TempDir())
		nodes[1].Start()
		d.Settle()
		fill(nodes[0], "after", 100)
		stopCleanly(d)
		nodes[1].Wipe()
		copyDir(t, backup, nodes[1].Dir)
		startFirst(t, d, nodes[1])
		startTheRest(d)
		expectKeys(t, d, 110)
	})
	t.Run("taken while it ran", func(t *testing.T) {
		d, nodes := startGroup(t, harness.Options{}, "--appendonly", "yes", "--appendfsync", "always")
		fill(nodes[0], "before", 10)
		nodes[1].Signal(syscall.SIGSTOP)
		backup := t.TempDir()
		harness.Eventually(t, func() error { // the signal takes a moment, in which a file can be renamed
			backup = t.TempDir()
			return os.CopyFS(backup, os.DirFS(nodes[1].Dir))
		})
		nodes[1].Signal(syscall.SIGCONT)
		d.Settle()
		fill(nodes[0], "after", 100)
		forgetAndCrash(d)
		nodes[1].Command = append(nodes[1].Command, "--dir", backup)
		startFirst(t, d, nodes[1])
		startTheRest(d)
		expectKeys(t, d, 110)
	})
}

func TestAClaimIsWithdrawnBeforeTheSettingThatEndsIt(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{FaultyDisks: true}, "--appendonly", "yes", "--appendfsync", "always")
	fill(nodes[0], "before", 10)
	c := nodes[1].Dial()
	nodes[1].Disk.Fill()
	c.Expect("CONFIG SET appendonly no", "-ERR CONFIG SET failed ...")
	c.Expect("CONFIG GET appendonly", `*["appendonly" "yes"]`)
	nodes[1].Disk.Heal()
	c.Expect("CONFIG SET appendonly no", "+OK")
	d.Settle()
	fill(nodes[0], "after", 100)
	forgetAndCrash(d)
	startFirst(t, d, nodes[1])
	startTheRest(d)
	expectKeys(t, d, 110)
}

func TestAReplicaOutsideTheSetWinsOverMembersThatCameBackEmpty(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{DownAfter: 3 * time.Second})
	fill(nodes[0], "k", 500)
	survivor := nodes[2]
	survivor.Dial().Await("DBSIZE", ":500")
	survivor.Signal(syscall.SIGSTOP)
	c := nodes[0].Dial()
	harness.Await(t, "the survivor to leave the set", func() bool {
		c.Do("SET", "k0", "again")
		return !inSync(d, survivor)
	})
	shard := d.Shard(survivor)
	signalAll(d.Sentinels, syscall.SIGSTOP)
	for _, p := range nodes[:2] {
		p.Kill()
	}
	for _, p := range nodes[:2] {
		p.Start()
	}
	signalAll(d.Sentinels, syscall.SIGCONT)
	s := d.Sentinels[0].Dial()
	harness.Await(t, "the sentinels to promote a node or wait for the survivor", func() bool {
		now := d.Shard(survivor)
		return now.HasMaster() && now.Epoch > shard.Epoch || s.Do("SENTINEL", "MASTER", group).Field("waiting-for").Text == survivor.Addr
	})
	survivor.Signal(syscall.SIGCONT)
	expectKeys(t, d, 500)
	if !d.Shard(survivor).Lossy {
		t.Error("possible loss was not reported")
	}
}

func TestACopyOfTheMastersDirectoryIsRefused(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{DownAfter: 3 * time.Second})
	fill(nodes[0], "k", 10)
	epoch := d.Shard(nodes[0]).Epoch
	twin := d.NewNode()
	d.Nodes = nodes
	identity, err := os.ReadFile(filepath.Join(nodes[0].Dir, "redoubt-node.conf"))
	if err == nil {
		err = os.WriteFile(filepath.Join(twin.Dir, "redoubt-node.conf"), identity, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	twin.Start()
	harness.Await(t, "the copy to be refused", func() bool { return strings.Contains(twin.Log(), "is a copy") })
	twin.Dial().Expect("GET k0", "-LOADING ...")
	nodes[0].Dial().Expect("SET after 1", "+OK")
	expectKeys(t, d, 11)
	if now := d.Shard(nodes[0]).Epoch; now != epoch {
		t.Errorf("the epoch went from %d to %d", epoch, now)
	}
}

func TestAGroupFormsAgainAfterRemoveAndMonitor(t *testing.T) {
	for name, monitored := range map[string]int{"at its master": 1, "at its former master": 0} {
		t.Run(name, func(t *testing.T) {
			d, nodes := startGroup(t, harness.Options{})
			nodes[0].Dial().Expect(fmt.Sprint("FAILOVER TO 127.0.0.1 ", nodes[1].Port), "+OK")
			d.Master(nodes[0], nodes[0])
			d.Settle()
			fill(nodes[1], "k", 10)
			s := d.Sentinels[0].Dial()
			s.Expect("SENTINEL REMOVE "+group, "+OK")
			harness.Await(t, "the group to be gone", func() bool { return d.Shard(nodes[1]) == nil })
			s.Expect(fmt.Sprintf("SENTINEL MONITOR %s 127.0.0.1 %d 2", group, nodes[monitored].Port), "+OK")
			expectKeys(t, d, 10)
			if d.Master(nodes[0]) != nodes[1] {
				t.Error("the master changed")
			}
			nodes[1].Dial().Await("SET after 1", "+OK")
		})
	}
}
