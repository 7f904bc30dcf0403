package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
)

func meet(n *Node, c *client, args [][]byte) {
	port, ok := resp.ParseInt(args[3])
	addr, cfg := cluster.Addr{Host: string(args[2]), Port: int(port)}, n.config
	switch {
	case len(args) > 5:
		c.out.Error("ERR wrong number of arguments for 'cluster|meet' command")
	case !ok:
		c.out.Error("ERR Invalid base port specified: " + string(args[3]))
	case !addr.Valid():
		c.out.Error(fmt.Sprintf("ERR Invalid node address specified: %s:%s", args[2], args[3]))
	case n.agent == nil:
		c.out.Error("ERR CLUSTER MEET needs the sentinels directive on both nodes: there is no cluster bus, and the sentinels keep the topology")
	default:
		known := n.topology.NodeAt(addr)
		c.later(func(ctx context.Context, reply *resp.Writer) {
			var err error
			p := cluster.Meet{Node: n.id}
			if known != nil {
				p.Other = known.ID
			} else if p.Other, err = n.identifyPeer(ctx, &cfg, addr); err != nil {
				reply.Error("ERR " + err.Error())
				return
			}
			_, err = n.propose(ctx, p)
			writeOutcome(reply, err)
		})
	}
}

// identifyPeer asks the node at an address that nobody announces who it is. It takes the lock.
func (n *Node) identifyPeer(ctx context.Context, cfg *Config, addr cluster.Addr) (cluster.NodeID, error) {
	reply, err := askNode(ctx, cfg, addr.String(), "CLUSTER", "MYID")
	if err != nil {
		return "", fmt.Errorf("cannot meet %s: %w", addr, err)
	}
	id := cluster.NodeID(reply.Text)
	ctx, cancel := context.WithTimeout(ctx, submitTimeout)
	defer cancel()
	if n.awaitTopology(ctx, func() bool { return n.topology.Nodes[id] != nil }) != nil {
		return "", errors.New(addr.String() + " has not registered with this node's sentinels, so it belongs to another deployment or to none")
	}
	return id, nil
}

func replicate(n *Node, c *client, args [][]byte) {
	p := cluster.Replicate{Node: n.id, Master: cluster.NodeID(args[2])}
	if n.cluster.shard.Master == n.id && n.store.Len() > 0 && p.Master != n.id && n.cluster.view.Node(p.Master) != nil {
		c.out.Error("ERR To set a master the node must be empty and without assigned slots.")
		return
	}
	n.proposeFor(c, p)
}

func resetCluster(n *Node, c *client, args [][]byte) {
	const hasKeys = "CLUSTER RESET can't be called with master nodes containing keys"
	switch {
	case len(args) > 3 || len(args) == 3 && !command.Is(args[2], "soft") && !command.Is(args[2], "hard"):
		c.out.Error(errSyntax)
	case len(args) == 3 && command.Is(args[2], "hard"):
		c.out.Error("ERR CLUSTER RESET HARD is not supported: for a new ID, run RESET SOFT, stop the node and remove its cluster-config-file")
	case n.cluster.shard.Master == n.id && n.store.Len() > 0:
		c.out.Error("ERR " + hasKeys)
	case n.cluster.shard.Master == n.id && len(n.cluster.shard.Slots) > 0:
		c.later(func(ctx context.Context, reply *resp.Writer) {
			writeOutcome(reply, n.releaseIfEmpty(ctx, cluster.Reset{Node: n.id}, hasKeys))
		})
	default:
		n.proposeFor(c, cluster.Reset{Node: n.id})
	}
}

func setConfigEpoch(n *Node, c *client, args [][]byte) {
	switch epoch, ok := resp.ParseInt(args[2]); {
	case !ok:
		c.out.Error(errNotInteger)
	case epoch < 0:
		c.out.Error(fmt.Sprint("ERR Invalid config epoch specified: ", epoch))
	default:
		n.proposeFor(c, cluster.SetConfigEpoch{Node: n.id, Epoch: uint64(epoch)})
	}
}

func bumpEpoch(n *Node, c *client, _ [][]byte) {
	before := n.cluster.shard.ConfigEpoch
	c.later(func(ctx context.Context, reply *resp.Writer) {
		switch t, err := n.propose(ctx, cluster.BumpEpoch{Node: n.id}); {
		case err != nil:
			writeOutcome(reply, err)
		case t.ShardOf(n.id) == nil || t.ShardOf(n.id).ConfigEpoch == before:
			reply.Simple(fmt.Sprint("STILL ", before))
		default:
			reply.Simple(fmt.Sprint("BUMPED ", t.ShardOf(n.id).ConfigEpoch))
		}
	})
}

func clusterFailover(n *Node, c *client, args [][]byte) {
	s := n.cluster.shard
	p := cluster.Failover{Shard: s.ID, Epoch: s.Epoch, Successor: n.id, Style: cluster.Planned}
	switch {
	case len(args) == 2:
	case len(args) == 3 && command.Is(args[2], "force"):
		p.Style = cluster.Force
	case len(args) == 3 && command.Is(args[2], "takeover"):
		p.Style = cluster.Takeover
	default:
		c.out.Error(errSyntax)
		return
	}
	switch {
	case s.Master == n.id && s.HasMaster():
		c.out.Error("ERR You should send CLUSTER FAILOVER to a replica")
	case p.Style == cluster.Planned && !n.hasLiveMaster(s):
		c.out.Error("ERR Master is down or failed, please use CLUSTER FAILOVER FORCE")
	default:
		if p.Style == cluster.Takeover {
			n.log.Warningf("CLUSTER FAILOVER TAKEOVER gives up any acknowledged write that this node lacks")
		}
		n.proposeFor(c, p)
	}
}
