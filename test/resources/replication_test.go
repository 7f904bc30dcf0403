package resources

import (
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

const (
	valueSize = 16 << 10
	keysPerMB = 1 << 20 / valueSize
)

var text = strings.Repeat("v", valueSize)

// write sets the keys that make up a megabyte of the data, the index-th.
func write(t *testing.T, c *harness.Client, index int) {
	t.Helper()
	var requests []byte
	for i := range keysPerMB {
		requests = resp.AppendCommand(requests, "SET", fmt.Sprint("key:", index*keysPerMB+i), text)
	}
	if err := c.Conn.SendRaw(requests); err != nil {
		t.Fatal(err)
	}
	for range keysPerMB {
		c.ExpectNext("+OK")
	}
}

func fill(t *testing.T, c *harness.Client, megabytes int) {
	t.Helper()
	for i := range megabytes {
		write(t, c, i)
	}
}

func awaitEqual(master, replica *harness.Client) {
	replica.Await("DEBUG DIGEST", master.Must("DEBUG", "DIGEST").String())
}

func TestANodeThatRestartsUnderWritesResumesWithDefaultSettings(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	nodes := d.StartGroup("g", 2, "--save", "3600 1")
	fill(t, nodes[0].Dial(), 48)
	for _, restarted := range []*harness.Process{nodes[1], nodes[0]} {
		restarted.Stop()
		master := d.Master(nodes[0]).Dial()
		master.Await("SET k v", "+OK")
		master.Must("CONFIG", "RESETSTAT")
		fill(t, master, 8)
		held := number(t, master, "mem_not_counted_for_evict")
		restarted.Start()
		d.Settle()
		if full := master.Info("sync_full"); full != "0" || held < 6<<20 {
			t.Fatalf("%s full syncs, with %d bytes reported as held", full, held)
		}
		awaitEqual(master, restarted.Dial())
		master.AwaitInfo("mem_not_counted_for_evict", "0")
	}
}

func TestTheStreamIsKeptForAnAbsentReplicaOnlyWhileItCanResume(t *testing.T) {
	t.Parallel()
	node := harness.StartNode(t)
	master, replica := node.Dial(), harness.StartNode(t, "--replicaof", "127.0.0.1", strconv.Itoa(node.Port))
	replica.Dial().AwaitInfo("master_link_status", "up")
	fill(t, master, 24)
	master.Expect("WAIT 1 0", ":1")
	replica.Kill()
	master.AwaitInfo("connected_slaves", "0")
	fill(t, master, 4)
	if held := number(t, master, "repl_backlog_histlen"); held < 4<<20 {
		t.Fatalf("%d bytes are held", held)
	}
	fill(t, master, 4)
	master.AwaitInfo("mem_not_counted_for_evict", "0")
}

// slowLink is a relay that can be limited to a megabyte a second toward whoever dials it.
type slowLink struct {
	port int
	slow atomic.Bool
}

func newSlowLink(t *testing.T, master string) *slowLink {
	l := &slowLink{port: harness.Port(t)}
	listener, err := net.Listen("tcp", harness.Loopback(l.port))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for down, err := listener.Accept(); err == nil; down, err = listener.Accept() {
			go l.relay(down, master)
		}
	}()
	return l
}

func (l *slowLink) relay(down net.Conn, master string) {
	defer down.Close()
	up, err := net.Dial("tcp", master)
	if err != nil {
		return
	}
	defer up.Close()
	go func() { _, _ = io.Copy(up, down) }()
	for buffer := make([]byte, 64<<10); ; {
		n, err := up.Read(buffer)
		if err != nil {
			return
		}
		if _, err := down.Write(buffer[:n]); err != nil {
			return
		}
		if l.slow.Load() {
			time.Sleep(time.Duration(n) * time.Second >> 20)
		}
	}
}

func TestAReplicaThatReadsItsSnapshotSlowlyHoldsBoundedMemory(t *testing.T) {
	t.Parallel()
	const data = 24
	node := harness.StartNode(t, "--client-output-buffer-limit", "replica 8mb 0 0", "--rdbcompression", "no", "--hz", "100")
	master, link := node.Dial(), newSlowLink(t, node.Addr)
	fill(t, master, data)
	link.slow.Store(true)
	replica := harness.StartNode(t, "--replicaof", "127.0.0.1", strconv.Itoa(link.port)).Dial()
	master.AwaitInfo("sync_full", "1")
	fill(t, master, 16)
	for _, field := range []string{"mem_clients_slaves", "mem_not_counted_for_evict", "mem_snapshots"} {
		if counted := number(t, master, field); counted < 4<<20 {
			t.Errorf("%s is %d", field, counted)
		}
	}
	for i := range 8 * data {
		write(t, master, i%data)
		if held := number(t, master, "repl_backlog_histlen"); held > 3*data<<20 {
			t.Fatalf("%d MB of the stream are held", held>>20)
		}
	}
	if number(t, master, "replicas_closed_for_lag") == 0 || !strings.Contains(node.Log(), "reads more slowly than clients write") {
		t.Error("the cause was not reported")
	}
	link.slow.Store(false)
	awaitEqual(master, replica)
	master.AwaitInfo("mem_snapshots", "0")
	master.AwaitInfo("mem_not_counted_for_evict", "0")
}

// Writers that waited for the follower would keep it within its limit, and it would never be closed.
func TestWritersDoNotWaitForAFollowerOutsideTheSet(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	node := d.StartGroup("g", 1, "--client-output-buffer-limit", "replica 2mb 0 0")[0]
	master, link := node.Dial(), newSlowLink(t, node.Addr)
	follower := harness.StartNode(t, "--replicaof", "127.0.0.1", strconv.Itoa(link.port))
	follower.Dial().AwaitInfo("master_link_status", "up")
	link.slow.Store(true)
	harness.Await(t, "the follower to be closed", func() bool {
		write(t, master, 0)
		return strings.Contains(node.Log(), "reads more slowly than clients write")
	})
}

func TestAReplicaInSyncModeNeverEvictsByItself(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	nodes := d.StartGroup("g", 2, "--replica-ignore-maxmemory", "no", "--maxmemory-policy", "allkeys-lru")
	replica := nodes[1].Dial()
	replica.Must("CONFIG", "SET", "maxmemory", "2mb")
	fill(t, nodes[0].Dial(), 4)
	replica.Expect("DBSIZE", fmt.Sprint(":", 4*keysPerMB))
	if evicted := replica.Info("evicted_keys"); evicted != "0" {
		t.Fatalf("%s keys were evicted", evicted)
	}
}
