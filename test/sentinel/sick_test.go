package sentinel

import (
	"context"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/test/harness"
)

func TestAFailoverNeedsNoUDP(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true})
	d.Net.BlockUDP()
	d.failOver(nodes[0])
	for _, p := range d.Sentinels {
		awaitWarning(t, p, "gets no UDP")
		d.awaitReadyz(p, http.StatusOK, "sentinel "+d.Announced(p)+": udp-blocked")
	}
	d.Net.Heal()
	harness.Await(t, "the warning to end", func() bool {
		status, body := d.get(d.Sentinels[0], "/readyz")
		return status == http.StatusOK && !strings.Contains(body, "udp-blocked")
	})
}

func TestASentinelWithABadDiskStandsAside(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		pick  func(*watched) *harness.Process
		fault func(*harness.Disk)
		cause cluster.Cause
	}{
		"the leader's is full": {(*watched).awaitLeader, (*harness.Disk).Fill, cluster.DiskFailed},
		"the leader's hangs":   {(*watched).awaitLeader, (*harness.Disk).Hang, cluster.DiskHung},
		"a follower's is full": {(*watched).awaitFollower, (*harness.Disk).Fill, cluster.DiskFailed},
	} {
		t.Run(name, func(t *testing.T) {
			d, nodes := startGroup(t, harness.Options{FaultyDisks: true})
			sick := c.pick(d)
			c.fault(sick.Disk)
			master := d.failOver(nodes[0])
			d.awaitReadyz(sick, http.StatusServiceUnavailable, "stands aside: "+string(c.cause))
			awaitWarning(t, sick, "Standing aside, with "+string(c.cause))
			expectClosed(t, sick)
			leader := d.awaitLeader()
			if leader == sick {
				t.Fatal("it still claims to lead")
			}
			d.awaitReadyz(leader, http.StatusOK, "sentinel "+sick.Addr+": "+string(c.cause))

			sick.Disk.Heal()
			d.awaitReadyz(sick, http.StatusOK, "ready")
			d.awaitNamed(sick, master)
			// With another one gone, the next failover needs its log.
			others := slices.DeleteFunc(slices.Clone(d.Sentinels), func(p *harness.Process) bool { return p == sick })
			others[0].Kill()
			nodes[0].Start()
			d.Settle()
			d.awaitNamed(sick, d.failOver(master))
		})
	}
}

func TestASentinelThatHasFallenBehindStandsAside(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true})
	behind := d.awaitFollower()
	subscriber := behind.Dial()
	subscriber.Must("SUBSCRIBE", "+switch-master")
	d.Net.Cut(behind, d.Sentinels...)
	master := d.failOver(nodes[0])
	awaitWarning(t, behind, "Standing aside, with behind")
	awaitWarning(t, behind, "raft: ")
	d.awaitReadyz(behind, http.StatusServiceUnavailable, "stands aside: behind")
	expectClosed(t, behind)
	if reply, err := subscriber.Conn.Receive(); err == nil || strings.Contains(err.Error(), "timeout") {
		t.Errorf("a subscriber was left to miss the switch: %v, %v", reply, err)
	}
	d.Net.Heal()
	d.awaitNamed(behind, master)
}

// Raft's own back-off makes an attempt about 13 s into an absence, and the next 10 s later. The test tells that wait from
// none, and leaves room for a busy machine.
func TestASentinelThatReturnsIsNotKeptWaitingByRaft(t *testing.T) {
	const absence, backOffLeft = 15 * time.Second, 5 * time.Second
	d, nodes := startGroup(t, harness.Options{})
	away := d.awaitFollower()
	away.Kill()
	left := time.Now()
	master := d.failOver(nodes[0])
	time.Sleep(time.Until(left.Add(absence)))
	away.Start()
	returned := time.Now()
	away.AwaitSentinel("")
	took := time.Since(returned)
	t.Logf("ready after %v", took)
	if took > backOffLeft {
		t.Errorf("it was ready only after %v", took)
	}
	d.awaitNamed(away, master)
}

func TestClientsMoveOnFromASentinelThatIsNotReady(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Partitionable: true})
	nodes[0].Dial().Expect("SET k 1", "+OK")
	starting, ready := d.Sentinels[0], d.Sentinels[1]
	starting.Kill()
	d.Net.Cut(starting, d.Sentinels...)
	starting.Start()
	expectClosed(t, starting)

	ruby := harness.Need(t, "ruby")
	if exec.Command(ruby, "-e", "require 'redis'").Run() != nil {
		t.Skip("needs ruby-redis")
	}
	const script = `require "redis"
		print Redis.new(url: "redis://cache", sentinels: ARGV.map { |port| { host: "127.0.0.1", port: port.to_i } }).get("k")`
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	output, err := exec.CommandContext(ctx, ruby, "-e", script, strconv.Itoa(starting.Port), strconv.Itoa(ready.Port)).CombinedOutput()
	if err != nil || string(output) != "1" {
		t.Errorf("redis-rb: %v: %s", err, output)
	}
}

// A process cannot be given a clock of its own, so the test speaks for the nodes.
func TestAClockThatIsAheadIsMeasuredAndNamed(t *testing.T) {
	d := startSentinels(t, harness.Options{Sentinels: 1})
	var ids []cluster.NodeID
	var last cluster.Addr
	for _, ahead := range []time.Duration{0, 0, time.Minute} {
		m := cluster.Member{ID: cluster.NewID[cluster.NodeID](), Incarnation: 1}
		ids = append(ids, m.ID)
		last = cluster.Addr{Host: "127.0.0.1", Port: harness.Port(t)}
		client := cluster.NewClient(cluster.ClientConfig{Sentinels: d.SentinelAddrs()})
		t.Cleanup(client.Close)
		client.StartReporting(func() (cluster.Status, time.Duration) {
			return cluster.Status{Member: m, Version: client.Topology().Version, WallClock: time.Now().Add(ahead).UnixMilli()}, 50 * time.Millisecond
		})
		d.Propose(cluster.Register{Profile: cluster.Profile{
			ID: m.ID, Incarnation: m.Incarnation, Addr: last, Mode: cluster.Async, Clustered: true, DownAfter: time.Minute,
		}})
	}
	d.Propose(cluster.AddSlots{Node: ids[0], Slots: cluster.Slots{{First: 0, Last: cluster.SlotCount - 1}}})
	for _, id := range ids[1:] {
		d.Propose(cluster.Meet{Node: id, Other: ids[0]})
		d.Propose(cluster.Replicate{Node: id, Master: ids[0]})
	}
	sentinel, shard := d.Sentinels[0], d.Client.Topology().ShardOf(ids[0]).Name
	awaitWarning(t, sentinel, "replica "+last.String()+" of "+shard+" has a clock")
	d.awaitReadyz(sentinel, http.StatusOK, last.String()+" of "+shard+": clock-skew")
	harness.Await(t, "the metric to be a minute", func() bool {
		_, page := d.get(sentinel, "/metrics")
		_, rest, _ := strings.Cut(page, `redoubt_shard_clock_skew_seconds{shard="`+shard+`"} `)
		value, _, _ := strings.Cut(rest, "\n")
		seconds, _ := strconv.ParseFloat(value, 64)
		return 59.9 < seconds && seconds < 60.1
	})
}

func TestASlowSentinelCarriesOnIfTheOthersHaveNoMajority(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Sentinels: 1, FaultyDisks: true})
	p := d.Sentinels[0]
	p.Disk.Slow(300 * time.Millisecond) // a write to the log takes five operations or more
	awaitWarning(t, p, "so it carries on")
	d.awaitReadyz(p, http.StatusOK, "disk-slow")
	d.awaitNamed(p, nodes[0])
}

func TestASentinelWhoseDiskIsFullStopsCleanly(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{FaultyDisks: true})
	p := d.awaitLeader()
	p.Disk.Fill()
	master := d.failOver(nodes[0])
	if status := p.Stop(); status != 0 {
		t.Fatalf("exit status %d", status)
	}
	p.Disk.Heal()
	d.awaitNamed(p.Start(), master)
}

func TestSentinelsThatShareASlowDiskKeepTheirLeader(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{FaultyDisks: true})
	for _, p := range d.Sentinels {
		p.Disk.Slow(120 * time.Millisecond)
	}
	for _, p := range d.Sentinels {
		awaitWarning(t, p, "so it carries on")
	}
	d.failOver(nodes[0])
}

func TestSentinelsThatShareAFullDiskStillNameTheMaster(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{FaultyDisks: true})
	for _, p := range d.Sentinels {
		p.Disk.Fill()
	}
	for _, p := range d.Sentinels {
		d.awaitReadyz(p, http.StatusServiceUnavailable, "stands aside: disk-failed")
	}
	for _, p := range d.Sentinels {
		d.awaitNamed(p, nodes[0])
	}
	d.StartProxy("--group", d.Shard(nodes[0]).Name).Dial().Await("SET k v", "+OK")
}
