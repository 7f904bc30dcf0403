package failover

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

func TestStockClientsFollowAKilledMasterAndLoseNothing(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{})
	goRedis := failoverClient(t, d)
	other, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: d.SentinelAddrs(), Sentinel: rueidis.SentinelOption{MasterSet: group}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(other.Close)
	ledgers := []*ledger{
		writeThrough(t, "go-redis", goRedis),
		keepWriting(t, "rueidis", func(ctx context.Context, key string) error {
			return other.Do(ctx, other.B().Set().Key(key).Value(key).Build()).Error()
		}),
	}
	for range 2 {
		master := d.Master(nodes[0])
		master.Kill()
		d.Master(nodes[0], master)
		for _, l := range ledgers {
			l.progress()
		}
		master.Start()
		d.Settle()
	}
	for _, l := range ledgers {
		l.verify(goRedis)
	}
}

func TestALockOutlivesItsMaster(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{})
	nodes[0].Dial().Expect("SET lock first NX EX 600", "+OK")
	nodes[0].Kill()
	c := d.Master(nodes[1]).Dial()
	c.Await("GET lock", `"first"`)
	c.Await("SET lock second NX EX 600", "nil")
}

func TestAMasterThatIsCutOffAcknowledgesNothingAndServesNoStaleRead(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true, DownAfter: time.Second})
	old := d.Master(nodes[0])
	direct := redis.NewClient(&redis.Options{Addr: old.Addr, MaxRetries: -1})
	t.Cleanup(func() { _ = direct.Close() })
	reader := old.Dial()
	reader.Await("SET register old", "+OK")
	l := writeThrough(t, "stranded", direct)
	l.progress()

	d.Net.Cut(old, d.Others(old)...)
	successor := d.Master(old, old).Dial()
	successor.Await("SET register new", "+OK")
	// The old master still takes itself for the master. Its answer, whenever that comes, must not be the old value.
	if role := old.Dial().Do("ROLE").Strings()[0]; role != "master" {
		t.Logf("the old master had already stepped down: it is a %s", role)
	}
	reader.Send("GET", "register")
	old.Dial().Expect("PING", "+PONG")
	d.Net.Heal()
	if reply, err := reader.Conn.Receive(); err == nil && reply.Text != "new" {
		t.Errorf("a stale read: %v", reply)
	}
	d.Settle()
	l.verify(failoverClient(t, d))
	old.Dial().Await("GET register", `"new"`)
}

func TestAReadWaitsForTheWriteThatItShows(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true})
	writer, reader, monitor := nodes[0].Dial(), nodes[0].Dial(), nodes[0].Dial()
	writer.Expect("SET k committed", "+OK")
	offset := func() int64 { return monitor.Do("ROLE").Items[1].Int }
	d.Net.Cut(nodes[0], nodes[1:]...)
	before := offset()
	writer.Send("SET", "k", "doomed"+strings.Repeat(".", 1000))
	harness.Await(t, "the write to be applied", func() bool { return offset() > before+1000 })
	reader.Send("GET", "k")
	harness.Await(t, "the read to be executed", func() bool { return strings.HasPrefix(monitor.Info("cmdstat_get"), "calls=1,") })
	nodes[0].Kill()
	for _, c := range []*harness.Client{writer, reader} {
		if reply, err := c.Conn.Receive(); err == nil {
			t.Errorf("an uncommitted write was shown: %.20s", reply)
		}
	}
	d.Master(nodes[1]).Dial().Await("GET k", `"committed"`)
}

func TestPlannedFailoversUnderWritesLoseNothing(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{})
	client := failoverClient(t, d)
	l := writeThrough(t, "k", client)
	for name, start := range map[string]func(master *harness.Process){
		"FAILOVER":          func(master *harness.Process) { master.Dial().Expect("FAILOVER", "+OK") },
		"SENTINEL FAILOVER": func(*harness.Process) { d.Sentinels[1].Dial().Await("SENTINEL FAILOVER "+group, "+OK") },
		"SIGTERM": func(master *harness.Process) {
			if status := master.Stop(); status != 0 || !strings.Contains(master.Log(), "Handing over") {
				t.Errorf("exit status %d, or no handover in the log", status)
			}
			master.Start()
		},
	} {
		t.Log(name)
		l.progress()
		master := d.Master(nodes[0])
		blocked := master.Dial()
		blocked.Send("BLPOP", "nothing", "0")
		master.Dial().AwaitInfo("blocked_clients", "1")
		start(master)
		d.Master(nodes[0], master)
		if reply, err := blocked.Conn.Receive(); reply.Kind == resp.Error && !strings.HasPrefix(reply.Text, "UNBLOCKED") || err == nil {
			t.Errorf("the blocked client got %v", reply)
		}
		l.progress()
		d.Settle()
	}
	l.verify(client)
}

func TestAClientOfTheOldMasterIsSentAway(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{})
	c := nodes[0].Dial()
	c.Expect("FAILOVER TO 127.0.0.1 "+strconv.Itoa(nodes[2].Port), "+OK")
	if d.Master(nodes[0], nodes[0]) != nodes[2] {
		t.Error("the named replica was not promoted")
	}
	d.Settle()
	c.Expect("GET k", "-READONLY ...")
	nodes[0].Dial().Expect("GET k", "nil")
}

func TestTooFewReplicasRefuseEveryKindOfWrite(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{})
	c := nodes[0].Dial()
	c.Must("FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('put', function(k) return redis.call('SET', k[1], 1) end)")
	c.Expect("SET kept 1", "+OK")
	c.Expect("MULTI", "+OK")
	c.Expect("SET k 1", "+QUEUED")
	nodes[1].Kill()
	nodes[2].Kill()
	other := nodes[0].Dial()
	harness.Await(t, "the set to shrink", func() bool {
		reply, err := other.Conn.Do("SET", "probe", "1")
		if err != nil && reply.Kind != resp.Error { // a write that was waiting when the set shrank
			other = nodes[0].Dial()
		}
		return strings.HasPrefix(reply.Text, "NOREPLICAS")
	})
	for _, line := range []string{"EXEC", `EVAL "return redis.call('SET', KEYS[1], 1)" 1 k`, "FCALL put 1 k"} {
		if reply := c.Do(harness.Words(line)...); reply.Kind != resp.Error || !strings.Contains(reply.Text, "NOREPLICAS") {
			t.Errorf("%s: %v", line, reply)
		}
	}
	c.Expect("MGET k kept", `*[nil "1"]`)
	nodes[1].Start()
	d.Settle()
	c.Await("SET k 1", "+OK")
}

func TestAMasterThatComesBackEmptyDoesNotWipeItsReplicas(t *testing.T) {
	for _, mode := range []string{"sync", "async"} {
		t.Run(mode, func(t *testing.T) {
			d, nodes := startGroup(t, harness.Options{}, "--replication-mode", mode)
			for _, wipe := range []bool{false, true} {
				master := d.Master(nodes[0])
				c := master.Dial()
				c.Await(fmt.Sprint("SET k ", wipe), "+OK")
				c.Await("WAIT 2 100", ":2")
				// With the sentinels stopped, it is back before anybody has seen it down.
				for _, s := range d.Sentinels {
					s.Signal(syscall.SIGSTOP)
				}
				if master.Kill(); wipe {
					master.Wipe()
				}
				master.Start()
				for _, s := range d.Sentinels {
					s.Signal(syscall.SIGCONT)
				}
				d.Master(nodes[0], master)
				d.Settle()
				for _, p := range nodes {
					p.Dial().Await("GET k", fmt.Sprintf(`"%v"`, wipe))
				}
			}
		})
	}
}

func TestASlowScriptIsNotMistakenForDeath(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{DownAfter: 2 * time.Second})
	master := d.Master(nodes[0])
	c := master.Dial()
	c.Await("SET k 1", "+OK")
	epoch := d.Shard(master).Epoch
	c.Expect("DEBUG SLEEP 3", "+OK") // holds the executor, as a script does before it counts as busy
	c.Must("CONFIG", "SET", "busy-reply-threshold", "100")
	other := master.Dial()
	c.Send("EVAL", "while true do end", "0")
	other.Await("GET k", "-BUSY ...")
	time.Sleep(3 * time.Second) // longer than down-after
	other.Expect("SCRIPT KILL", "+OK")
	c.ExpectNext("-ERR Script killed ...")
	if now := d.Shard(master).Epoch; now != epoch {
		t.Errorf("the epoch went from %d to %d", epoch, now)
	}
}

func TestPriorityGetsItsWay(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true})
	nodes[1].Dial().Expect("CONFIG SET replica-priority 0", "+OK")
	for _, s := range d.Sentinels {
		harness.Await(t, "the priority to be known", func() bool {
			return strings.Contains(s.Dial().Do("SENTINEL", "REPLICAS", group).String(), `"slave-priority" "0"`)
		})
	}
	// The replica that must not lead is the only one with the last write, so it has to for a moment.
	d.Net.Cut(nodes[0], nodes[2])
	nodes[0].Dial().Send("SET", "k", "1")
	nodes[1].Dial().Await("GET k", `"1"`)
	nodes[0].Kill()
	d.Master(nodes[1], nodes[1]).Dial().Await("GET k", `"1"`)
}

func TestWithNoWholeCopyTheSentinelsWaitForAllOrForAnOperator(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{}, "--appendonly", "yes")
	c := nodes[0].Dial()
	c.Expect("SET k 1", "+OK")
	c.Await("WAITAOF 1 2 100", "*[:1 :2]")
	crash(d)
	nodes[1].Start()
	nodes[2].Start()
	s := d.Sentinels[0].Dial()
	harness.Await(t, "the missing node to be named", func() bool {
		return s.Do("SENTINEL", "MASTER", group).Field("waiting-for").Text == nodes[0].Addr
	})
	s.Await("SENTINEL FAILOVER "+group+" FORCE", "+OK promoting ...")
	d.Master(nodes[1]).Dial().Await("GET k", `"1"`)
	harness.Await(t, "the loss to be reported", func() bool { return s.Do("SENTINEL", "MASTER", group).Field("possible-data-loss").Text == "1" })
}

func TestOneWholeCopyIsEnough(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{}, "--appendonly", "yes", "--appendfsync", "always", "--min-replicas-to-write", "0")
	client := failoverClient(t, d)
	l := writeThrough(t, "k", client)
	l.progress()
	crash(d)
	nodes[2].Start()
	d.Master(nodes[2])
	l.progress()
	l.verify(client)
	if d.Shard(nodes[2]).Lossy {
		t.Error("loss was reported")
	}
}

// crash kills every node at one stroke, as a power cut would: none has time to be dropped from its set.
func crash(d *harness.Deployment) {
	signalAll(d.Sentinels, syscall.SIGSTOP)
	signalAll(d.Nodes, syscall.SIGSTOP)
	for _, p := range d.Nodes {
		p.Kill()
	}
	signalAll(d.Sentinels, syscall.SIGCONT)
}
