package reshard

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/test/harness"
)

func beginMove(d *harness.Deployment, from, to *harness.Process) {
	d.Propose(cluster.BeginMove{ID: cluster.NewID[cluster.MoveID](), Slots: tagSlots, Source: d.Shard(from).ID, Target: d.Shard(to).ID})
}

func TestKeysLeaveAnAsyncShardOnlyOnceTheTargetsReplicaHasThem(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1, Partitionable: true})
	nodes := d.StartCluster(2, 1, "--replication-mode", "async")
	source, target, replica := nodes[0].Dial(), nodes[2].Dial(), nodes[3].Dial()
	source.Must("SET", "{b}old", "v")
	d.Net.Delay(200*time.Millisecond, nodes[3], nodes[2])
	beginMove(d, nodes[0], nodes[2])
	harness.Await(t, "the flip", func() bool { return d.Shard(nodes[2]).Slots.Has(tagSlot) })
	if keys := replica.Info("db0"); !strings.HasPrefix(keys, "keys=1,") {
		t.Fatalf("at the flip the target's replica has %q", keys)
	}

	const slot = "7365" // of the key c
	source.Must("SET", "c", "v")
	target.Must("CLUSTER", "SETSLOT", slot, "IMPORTING", string(d.ID(nodes[0])))
	source.Must("CLUSTER", "SETSLOT", slot, "MIGRATING", string(d.ID(nodes[2])))
	migrate := fmt.Sprint("MIGRATE 127.0.0.1 ", nodes[2].Port, " c 0 ")
	d.Net.Cut(nodes[3], nodes[2])
	source.Expect(migrate+"200", "-IOERR error or timeout waiting for the target's disk and replicas")
	source.Expect("GET c", `"v"`)
	d.Net.Heal()
	source.Expect(migrate+"30000 REPLACE", "+OK")
	replica.Expect("CLUSTER COUNTKEYSINSLOT "+slot, ":1")
}

func TestAMoveToAShardWhoseReplicaIsDeadSaysSo(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1, DownAfter: 2 * time.Second})
	nodes := d.StartCluster(2, 1, "--replication-mode", "async")
	nodes[0].Dial().Must("SET", "{b}old", "v")
	nodes[3].Kill()
	redoubtCluster(t, d, 1, "replica at "+nodes[3].Addr+" does not have the keys", "remove", d.Shard(nodes[0]).Name)
	nodes[0].Dial().Await("GET {b}old", `"v"`)
}

func TestAMoveOutlastsACrashOfATargetThatHasOnlyAnRDB(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	nodes := d.StartCluster(2, 0, "--save", "3600 1")
	nodes[0].Dial().Must("SET", "{b}old", "v")
	move(t, d, tagSlots, nodes[0], nodes[1])
	nodes[1].Kill()
	nodes[1].Start().Dial().Await("GET {b}old", `"v"`)
}

// Under appendfsync no nothing else would sync the file, so WAITAOF inside a transaction, which cannot ask for it, tells.
func TestAMoveWaitsForTheTargetsFsync(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	nodes := d.StartCluster(2, 0, "--appendonly", "yes", "--appendfsync", "no")
	nodes[0].Dial().Must("SET", "{b}old", "v")
	target := nodes[1].Dial()
	target.Must("SET", "a", "v")
	expectSynced := func(want string) {
		t.Helper()
		target.Must("MULTI")
		target.Must("WAITAOF", "1", "0", "0")
		target.Expect("EXEC", want)
	}
	expectSynced("*[*[:0 :0]]")
	move(t, d, tagSlots, nodes[0], nodes[1])
	expectSynced("*[*[:1 :0]]")
}

func TestAnAsyncShardGetsNoSlotsOfASyncCluster(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	owner := d.StartCluster(1, 0)[0]
	async := d.StartClusterNodes(1, "--replication-mode", "async")[0]
	const remedy = "with replication-mode sync"
	redoubtCluster(t, d, 1, remedy, "add", async.Addr)
	async.Dial().Must("CLUSTER", "MEET", "127.0.0.1", fmt.Sprint(owner.Port))
	redoubtCluster(t, d, 1, remedy, "rebalance")
	for _, line := range []string{"IMPORTING " + string(d.ID(owner)), "NODE " + string(d.ID(async))} {
		if reply := async.Dial().Do(harness.Words("CLUSTER SETSLOT 3300 " + line)...); !strings.Contains(reply.Text, remedy) {
			t.Errorf("SETSLOT %s: %v", line, reply)
		}
	}
	owner.Dial().Expect("SET {b}k v", "+OK")
}

func TestARefusedMigrateLeavesNoCopyForAskToFind(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	nodes := d.StartCluster(2, 1)
	source, target := nodes[0].Dial(), nodes[2].Dial()
	source.Must("SET", "b", "old")
	nodes[3].Kill()
	target.Must("CLUSTER", "SETSLOT", "3300", "IMPORTING", string(d.ID(nodes[0])))
	source.Must("CLUSTER", "SETSLOT", "3300", "MIGRATING", string(d.ID(nodes[2])))
	source.Expect(fmt.Sprint("MIGRATE 127.0.0.1 ", nodes[2].Port, " b 0 30000"), "-ERR Target instance replied with error: NOTDURABLE ...")
	source.Expect("DEL b", ":1")
	target.Must("ASKING")
	target.Expect("GET b", "nil")
}
