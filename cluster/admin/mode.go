package admin

import (
	"fmt"
	"slices"

	"github.com/redoubt-kv/redoubt/cluster"
)

// The sentinels refuse each step that would give an async shard the slots of a sync cluster. These checks come first, so
// that a command is refused before it has changed anything.

// checkModes refuses new shards of which one would be in async mode beside a shard in sync mode. Each group is a master and
// then its replicas.
func checkModes(existing []*cluster.Shard, groups ...[]*cluster.Node) error {
	sync := slices.ContainsFunc(existing, func(s *cluster.Shard) bool { return s.Mode == cluster.Sync }) ||
		slices.ContainsFunc(slices.Concat(groups...), func(n *cluster.Node) bool { return n.Mode == cluster.Sync })
	for _, group := range groups {
		if master := group[0]; sync && master.Mode != cluster.Sync {
			return fmt.Errorf("%s is in async mode and the cluster is in sync mode, so a failover of its shard could lose "+
				"acknowledged writes; restart it with replication-mode sync", master.Addr)
		}
	}
	return nil
}

// vetMove returns why slots may not go from one shard to another.
func vetMove(t *cluster.Topology, from, to *cluster.Shard) error {
	return t.Vet(cluster.BeginMove{Source: from.ID, Target: to.ID})
}
