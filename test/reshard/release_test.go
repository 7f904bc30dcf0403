package reshard

import (
	"strings"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/test/harness"
)

func TestAnOwnerThatCannotHearTheSentinelsKeepsItsSlots(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1, Partitionable: true})
	nodes := d.StartCluster(2, 0)
	owner, taker, deleter := nodes[0].Dial(), nodes[1].Dial(), nodes[1].Dial()
	take := "CLUSTER SETSLOT 3300 NODE " + string(d.ID(nodes[1]))
	d.Net.Cut(nodes[0], d.Sentinels...)
	const refusal = "-ERR the owner cannot reach a majority of the sentinels, so it keeps its slots"
	deleter.Send("CLUSTER", "DELSLOTS", "3301")
	taker.Expect(take, refusal)
	deleter.ExpectNext(refusal)
	taker.Expect("SET {b}k v", "-MOVED...")
	owner.Expect("SET {b}k v", "+OK")

	d.Net.Heal()
	taker.Await(take, "-ERR Can't assign hashslot 3300 to a different node while I still hold keys for this hash slot.")
	owner.Must("DEL", "{b}k")
	taker.Expect(take, "+OK")
	owner.Expect("SET {b}k v", "-MOVED...")
	taker.Expect("SET {b}k v", "+OK")
}

func TestAnOwnerTakesNoWriteBetweenAChangeOfOwnerAndHearingOfIt(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1, Partitionable: true})
	nodes := d.StartCluster(2, 0)
	owner, taker := nodes[0].Dial(), nodes[1].Dial()
	d.Net.Delay(250*time.Millisecond, nodes[0], d.Sentinels...)
	taker.Send("CLUSTER", "SETSLOT", "3300", "NODE", string(d.ID(nodes[1])))
	nodes[1].Dial().Await("SET {b}k new", "+OK")
	owner.Expect("SET {b}k old", "-MOVED...")
	taker.ExpectNext("+OK")
}

func TestSlotsCanBeTakenFromAShardThatIsGone(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1, DownAfter: 2 * time.Second})
	nodes := d.StartCluster(2, 0, "--cluster-require-full-coverage", "no")
	nodes[0].Kill()
	c := nodes[1].Dial()
	c.Await("CLUSTER DELSLOTS 3300", "+OK")
	c.Expect("CLUSTER ADDSLOTS 3300", "+OK")
	c.Expect("SET {b}k v", "+OK")
}

func TestAWriteDuringResetOrFlushSlotsIsNeverGivenUp(t *testing.T) {
	for _, verb := range []string{"RESET", "FLUSHSLOTS"} {
		t.Run(verb, func(t *testing.T) {
			t.Parallel()
			d := harness.StartSentinels(t, harness.Options{Sentinels: 1, Partitionable: true})
			nodes := d.StartCluster(2, 0)
			operator, writer := nodes[0].Dial(), nodes[0].Dial()
			d.Net.Delay(100*time.Millisecond, nodes[0], d.Sentinels...)
			operator.Send("CLUSTER", verb)
			harness.Await(t, "the command to begin", func() bool {
				return strings.Contains(writer.Do("CLIENT", "LIST").Text, "cmd=cluster|"+strings.ToLower(verb))
			})
			written := writer.Do("SET", "{b}k", "v").Text == "OK"
			if released := operator.Receive().Text == "OK"; released == written {
				t.Errorf("written: %v, released: %v", written, released)
			}
		})
	}
}
