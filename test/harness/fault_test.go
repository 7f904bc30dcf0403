package harness

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
)

func expectSilence(t *testing.T, p *Process, args ...string) {
	t.Helper()
	conn, err := resp.Dial(p.Addr, 200*time.Millisecond)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if reply, err := conn.Do(args...); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("%v got %v, %v", args, reply, err)
	}
}

func TestADiskFailsAndHeals(t *testing.T) {
	t.Parallel()
	p := NewNode(t).MountFaultyDisk().Start()
	c := p.Dial()
	c.Must("SET", "k", "v")
	p.Disk.Fill()
	c.Expect("SAVE", "-ERR...")
	const delay = 20 * time.Millisecond
	p.Disk.Slow(delay)
	began := time.Now()
	c.Must("SAVE")
	if took := time.Since(began); took < delay {
		t.Errorf("a slow disk saved in %v", took)
	}
	p.Disk.Hang()
	expectSilence(t, p, "SAVE")
	p.Kill()
	p.Disk.Heal()
	p.Start().Dial().Expect("EXISTS k", ":1")
	p.Kill()
	p.Disk.Hang()
	p.Wipe()
	if left, _ := filepath.Glob(filepath.Join(p.Dir, "*")); len(left) > 0 {
		t.Errorf("Wipe left %v", left)
	}
}

func TestAFullDiskRefusesAppendsToAnOpenFile(t *testing.T) {
	t.Parallel()
	p := NewNode(t, "--appendonly", "yes").MountFaultyDisk().Start()
	c := p.Dial()
	c.Must("SET", "k", "v")
	p.Disk.Fill()
	c.Send("SET", "k", "w")
	p.Dial().AwaitInfo("aof_last_write_status", "err")
}

func TestAThrottledProcessRunsOnlyInItsShare(t *testing.T) {
	t.Parallel()
	p := StartNode(t)
	stop := p.Throttle(time.Millisecond, time.Hour)
	Await(t, "the process to fall silent", func() bool { _, err := p.ask("", "PING"); return err != nil })
	stop()
	p.Dial().Must("PING")
}

func TestRejectedLinksMakeALiveMasterLookDead(t *testing.T) {
	t.Parallel()
	d := StartSentinels(t, Options{Partitionable: true, DownAfter: time.Hour})
	nodes := d.StartGroup("g", 2)
	d.Net.Reject(nodes[0], d.Others(nodes[0])...)
	d.Master(nodes[0], nodes[0])
	Dial(t, d.Announced(nodes[0])).Must("PING")
	d.Net.Heal()
	d.Settle()
}

func TestADelayedLinkDelaysCommits(t *testing.T) {
	t.Parallel()
	const oneWay = 20 * time.Millisecond
	d := StartSentinels(t, Options{Partitionable: true, FaultyDisks: true})
	nodes := d.StartGroup("g", 2, "--appendonly", "yes", "--min-replicas-to-write", "1")
	d.Net.Delay(oneWay, nodes[0], nodes[1])
	began := time.Now()
	nodes[0].Dial().Must("SET", "k", strings.Repeat("x", 1<<20))
	if took := time.Since(began); took < 2*oneWay {
		t.Errorf("a write committed in %v", took)
	}
	nodes[1].Dial().Expect("STRLEN k", ":1048576")
}
