package chaos

import (
	"fmt"
	"slices"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// fsyncingShard has appendfsync always, and the other everysec.
const fsyncingShard = 1

// startNodes starts the shards one after another, so that a node's place in d.Nodes tells its shard.
func startNodes(d *harness.Deployment, c Config) {
	args := append([]string{
		"--min-replicas-to-write", "1", "--appendonly", "yes", "--cluster-require-full-coverage", "no",
		"--busy-reply-threshold", fmt.Sprint(busyThreshold.Milliseconds()),
		"--auto-aof-rewrite-min-size", "1mb", // so that faults meet rewrites, and starts stay short in a long run
	}, c.NodeArgs...)
	if c.Groups {
		for shard := range shards {
			d.StartGroup(fmt.Sprint("group", shard), replicas+1, args...)
		}
	} else {
		d.StartCluster(shards, replicas, args...)
	}
	// Only a node that starts under always makes a standing claim.
	for _, p := range d.Nodes[fsyncingShard*(replicas+1):][:replicas+1] {
		p.Stop()
		p.Command = append(p.Command, "--appendfsync", "always")
		p.Start()
		d.Settle()
	}
}

func (w *World) shardIndex(p *harness.Process) int { return slices.Index(w.Nodes, p) / (replicas + 1) }

func (w *World) members(shard int) []*harness.Process {
	return w.Nodes[shard*(replicas+1) : (shard+1)*(replicas+1)]
}

// shardOfTag returns the shard that holds a tag's keys now.
func (w *World) shardOfTag(tag int) int {
	if w.config.Groups {
		return tag % shards
	}
	t := w.Client.Topology()
	return slices.IndexFunc(w.shardIDs[:], func(id cluster.ShardID) bool { return t.Shards[id].Slots.Has(slotOf(tag)) })
}

// entriesFor lists where a client may start looking for a tag's master. A group's nodes redirect nobody.
func (w *World) entriesFor(tag int) []string {
	if !w.config.Groups {
		return w.entries
	}
	shard := w.shardOfTag(tag)
	return w.entries[shard*(replicas+1) : (shard+1)*(replicas+1)]
}

// masterAddr is the announced address of a shard's master, or "" during a failover.
func (w *World) masterAddr(shard int) string {
	t := w.Client.Topology()
	s := t.Shards[w.shardIDs[shard]]
	if !s.HasMaster() {
		return ""
	}
	return t.Nodes[s.Master].Addr.String()
}

func (w *World) isMaster(p *harness.Process) bool {
	return w.masterAddr(w.shardIndex(p)) == w.Announced(p)
}

// fixedKey names a key in a slot that a shard never gives away: {b} is in the first half of the slots, {a} in the second.
func fixedKey(shard int, name string) string { return [shards]string{"{b}", "{a}"}[shard] + name }
