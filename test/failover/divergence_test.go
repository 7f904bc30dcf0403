package failover

import (
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

func TestNoSettingLetsACopyDifferInSyncMode(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{}, "--replica-read-only", "no", "--replica-ignore-maxmemory", "no")
	master := nodes[0].Dial()
	master.Await("SET first 1", "+OK")
	check := func(name string, run func(t *testing.T, master, replica *harness.Client)) {
		t.Run(name, func(t *testing.T) { run(t, harness.Dial(t, nodes[0].Addr), harness.Dial(t, nodes[1].Addr)) })
	}
	check("a script that turns replication off", func(_ *testing.T, master, replica *harness.Client) {
		master.Must("EVAL", "redis.set_repl(redis.REPL_NONE) redis.call('SET', 'counter', 10)", "0")
		master.Expect("INCR counter", ":11")
		replica.Await("GET counter", `"11"`)
	})
	check("a writable replica", func(t *testing.T, _, replica *harness.Client) {
		replica.Expect("SET own 1", "-READONLY ...")
		replica.AwaitInfo("slave_read_only", "1")
		if !strings.Contains(nodes[1].Log(), "replica-read-only no has no effect") {
			t.Error("there was no warning")
		}
	})
	check("DEBUG", func(_ *testing.T, master, replica *harness.Client) {
		master.Expect("DEBUG POPULATE 3", "+OK")
		replica.Await("GET key:2", `"value:2"`)
		replica.Expect("DEBUG POPULATE 4", "-READONLY ...")
		master.Expect("DEBUG RELOAD NOSAVE", "-ERR DEBUG RELOAD NOSAVE is refused ...")
	})
	d.Settle()
	nodes[1].Dial().Await("DEBUG DIGEST", master.Do("DEBUG", "DIGEST").String())
}

func TestAReplicaThatCannotApplyACommandLeavesTheSetAndResyncs(t *testing.T) {
	for name, commands := range map[string][]string{
		"alone":            {"SWAPDB 8 9", "INCR k"},
		"in a transaction": {"MULTI", "SWAPDB 8 9", "INCR k", "EXEC"},
	} {
		t.Run(name, func(t *testing.T) {
			d, nodes := startGroup(t, harness.Options{})
			nodes[1].Stop()
			nodes[1].Command = append(nodes[1].Command, "--databases", "4")
			replica := nodes[1].Start().Dial()
			d.Settle()
			master := nodes[0].Dial()
			master.Await("SET k 1", "+OK")
			version := d.Shard(nodes[0]).InSyncVersion
			for _, line := range commands {
				master.Must(harness.Words(line)...)
			}
			harness.Await(t, "the set to change", func() bool { return d.Shard(nodes[0]).InSyncVersion > version })
			harness.Await(t, "the replica to say why", func() bool {
				return strings.Contains(nodes[1].Log(), "sick (diverged): cannot apply the master's") && strings.Contains(nodes[1].Log(), "DB index is out of range")
			})
			d.Settle()
			replica.Await("GET k", `"2"`)
			replica.AwaitInfo("sickness", "none")
		})
	}
}
