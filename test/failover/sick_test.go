package failover

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// never is a down-after that no test waits out, so whatever happens under it was not decided by that timeout.
const never = time.Hour

func inSync(d *harness.Deployment, p *harness.Process) bool {
	_, ok := d.Shard(p).InSyncEntry(d.ID(p))
	return ok
}

func awaitEjection(t *testing.T, d *harness.Deployment, p *harness.Process) {
	t.Helper()
	harness.Await(t, p.Addr+" to leave the set", func() bool { return !inSync(d, p) })
}

func TestASickReplicaIsDroppedAndComesBackWhenItIsWell(t *testing.T) {
	for name, sicken := range map[string]func(*harness.Process) (heal func()){
		"full disk": func(p *harness.Process) func() { p.Disk.Fill(); return p.Disk.Heal },
		"hung disk": func(p *harness.Process) func() { p.Disk.Hang(); return p.Disk.Heal },
		"frozen": func(p *harness.Process) func() {
			p.Signal(syscall.SIGSTOP)
			return func() { p.Signal(syscall.SIGCONT) }
		},
		"starved": func(p *harness.Process) func() { return p.Throttle(50*time.Millisecond, 1500*time.Millisecond) },
	} {
		t.Run(name, func(t *testing.T) {
			d, nodes := startGroup(t, harness.Options{DownAfter: never, FaultyDisks: strings.HasSuffix(name, "disk")}, "--appendonly", "yes")
			client := failoverClient(t, d)
			l := writeThrough(t, "k", client)
			l.progress()
			harness.Await(t, "a whole set", func() bool { return len(d.Shard(nodes[0]).InSync) == 3 })
			heal := sicken(nodes[1])
			awaitEjection(t, d, nodes[1])
			l.progress()
			l.verify(client)
			heal()
			d.Settle()
			nodes[1].Dial().Await("DEBUG DIGEST", nodes[0].Dial().Do("DEBUG", "DIGEST").String())
		})
	}
}

func TestAFarReplicaRejoinsUnderASteadyLoad(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true}, "--appendonly", "yes")
	d.Net.Delay(40*time.Millisecond, nodes[2], nodes[0])
	nodes[2].Kill()
	l := writeThrough(t, "k", failoverClient(t, d))
	l.progress()
	nodes[2].Start()
	d.Settle()
}

func TestOneSlowCommandEjectsNobody(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{DownAfter: never})
	c := nodes[0].Dial()
	c.Await("SET k 1", "+OK")
	// An insertion unpacks every node of a compressed list that it passes, so this replica takes far longer than the other.
	slow := nodes[1].Dial()
	slow.Expect("CONFIG SET list-compress-depth 1 list-max-listpack-size 16", "+OK")
	push := []string{"RPUSH", "list"}
	for i := range 5000 {
		push = append(push, fmt.Sprintf("%032d", i))
	}
	c.Must(push...)
	d.Settle()
	before := c.Info("in_sync_ejections")
	c.Must("EVAL", "for i = 1, 1000 do redis.call('LINSERT', 'list', 'BEFORE', ARGV[1], i) end", "0", push[len(push)-1])
	c.Expect("SET k 2", "+OK")
	if after := c.Info("in_sync_ejections"); after != before || after == "" {
		t.Errorf("the ejections went from %q to %q", before, after)
	}
}

// readiness returns what a node's /readyz says.
func readiness(port int) string {
	reply, err := http.Get("http://" + harness.Loopback(port) + "/readyz")
	if err != nil {
		return err.Error()
	}
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body) // a short answer fails the comparison
	return fmt.Sprint(reply.StatusCode, " ", string(text))
}

func TestAMasterWithASickDiskIsReplaced(t *testing.T) {
	for name, sicken := range map[string]func(*harness.Disk){"disk-failed": (*harness.Disk).Fill, "disk-hung": (*harness.Disk).Hang} {
		for _, mode := range []string{"sync", "async"} {
			t.Run(name+" in "+mode, func(t *testing.T) {
				d, nodes := startGroup(t, harness.Options{DownAfter: time.Second, FaultyDisks: true}, "--appendonly", "yes", "--replication-mode", mode)
				master := d.Master(nodes[0])
				fill(master, "k", 100)
				master.Dial().Await("WAIT 2 100", ":2")
				sicken(master.Disk)
				stranded := master.Dial()
				stranded.Send("SET", "k0", "in doubt")
				successor := d.Master(master, master).Dial()
				successor.Await("SET after 1", "+OK")
				successor.Expect("DBSIZE", ":101")
				if reply, err := stranded.Conn.Receive(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
					t.Errorf("the client that waited for the disk got %v, %v", reply, err)
				}
				master.Dial().AwaitInfo("sickness", name)
				master.Disk.Heal()
				expectKeys(t, d, 101)
			})
		}
	}
}

func TestASickMasterWithoutASuccessorStaysAndSaysSo(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{FaultyDisks: true})
	port := harness.Port(t)
	master := d.StartGroup(group, 1, "--appendonly", "yes", "--metrics-port", strconv.Itoa(port))[0]
	fill(master, "k", 1)
	epoch := d.Shard(master).Epoch
	master.Disk.Fill()
	master.Dial().Send("SET", "k", "in doubt")
	harness.Await(t, "/readyz to name the cause", func() bool { return strings.HasPrefix(readiness(port), "503 disk-failed: ") })
	master.Dial().Expect("GET k0", `"value"`)
	master.Disk.Heal()
	harness.Await(t, "/readyz to recover", func() bool { return readiness(port) == "200 ready\n" })
	if now := d.Shard(master).Epoch; now != epoch {
		t.Errorf("the epoch went from %d to %d", epoch, now)
	}
}

func TestAMasterInAScriptThatNeverEndsIsReplacedAndNoneOfTheScriptStays(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{DownAfter: time.Second}, "--busy-reply-threshold", "100", "--appendonly", "yes")
	master := d.Master(nodes[0])
	fill(master, "k", 10)
	c := master.Dial()
	c.Send("MULTI")
	c.Send("SET", "before", "1")
	c.Send("EVAL", "redis.call('SET', 'half', 1) while true do end", "0")
	c.Send("SET", "after", "1")
	c.Send("EXEC")
	d.Master(master, master).Dial().Await("SET later 1", "+OK")
	expectKeys(t, d, 11)
	master.Kill()
	master.Start()
	expectKeys(t, d, 11)
}

func TestAStarvedMasterIsReplaced(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{DownAfter: 2 * time.Second})
	master := d.Master(nodes[0])
	fill(master, "k", 10)
	defer master.Throttle(50*time.Millisecond, 800*time.Millisecond)()
	d.Master(master, master).Dial().Await("SET after 1", "+OK")
}

func TestAMasterThatLosesOnlyItsReplicasGivesWay(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true, DownAfter: time.Second})
	master := d.Master(nodes[0])
	fill(master, "k", 10)
	d.Net.Cut(master, nodes...)
	master.Dial().Send("SET", "k0", "in doubt")
	successor := d.Master(master, master).Dial()
	successor.Await("SET after 1", "+OK")
	successor.Expect("DBSIZE", ":11")
	expectNoReportOfLoss(t, d)
}

func TestAMasterDoesNotGiveWayToAReplicaThatIsBusy(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{DownAfter: 2 * time.Second})
	nodes := d.StartGroup(group, 2)
	fill(nodes[0], "k", 1)
	epoch := d.Shard(nodes[0]).Epoch
	nodes[1].Dial().Send("DEBUG", "SLEEP", "5")
	c := nodes[0].Dial()
	harness.Await(t, "the replica to leave the set", func() bool {
		c.Expect("SET k 1", "+OK")
		return !inSync(d, nodes[1])
	})
	if now := d.Shard(nodes[0]).Epoch; now != epoch {
		t.Errorf("the epoch went from %d to %d", epoch, now)
	}
}

func TestAMasterThatIsCutOffClosesItsWaitingClients(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true, DownAfter: time.Second})
	master := d.Master(nodes[0])
	fill(master, "k", 1)
	caching, blocked := master.Dial(), master.Dial()
	caching.Must("HELLO", "3")
	caching.Must("CLIENT", "TRACKING", "ON")
	caching.Must("GET", "k0")
	blocked.Send("BLPOP", "nothing", "0")
	master.Dial().AwaitInfo("blocked_clients", "1")
	// A sentinel on its side of the cut, which cannot learn of the failover either, must not reassure it.
	rest := append(d.Sentinels[1:3:3], nodes...)
	d.Net.Cut(master, rest...)
	d.Net.Cut(d.Sentinels[0], d.Sentinels...)
	for _, c := range []*harness.Client{caching, blocked} {
		if reply, err := c.Conn.Receive(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("a waiting client got %v, %v", reply, err)
		}
	}
}

func TestTheLeaseIsLoweredAndFollowsTheReplicasDistance(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Partitionable: true})
	nodes := d.StartGroup(group, 2, "--read-lease", "250")
	for _, p := range nodes { // a rolling restart, with the default
		p.Stop()
		at := slices.Index(p.Command, "--read-lease")
		p.Command = slices.Delete(p.Command, at, at+2)
		p.Start()
		d.Settle()
	}
	c := d.Master(nodes[0]).Dial()
	awaitLease := func(want time.Duration) {
		harness.Await(t, fmt.Sprint("a lease of ", want), func() bool {
			c.Do("GET", "k")
			return d.Shard(nodes[0]).Lease == want
		})
	}
	awaitLease(50 * time.Millisecond)
	d.Net.Delay(20*time.Millisecond, nodes[0], nodes[1])
	awaitLease(250 * time.Millisecond)
	c.AwaitInfo("read_lease_ms", "250")
}
