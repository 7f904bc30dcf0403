package node

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/store"
)

const errNoCluster = "ERR This instance has cluster support disabled"

func clusterCommands() family {
	setFlag := func(set func(*client)) handler {
		return func(_ *Node, c *client, _ [][]byte) {
			set(c)
			c.out.OK()
		}
	}
	f := family{
		"asking":    setFlag(func(c *client) { c.asking = true }),
		"readonly":  setFlag(func(c *client) { c.readOnly = true }),
		"readwrite": setFlag(func(c *client) { c.readOnly = false }),

		"cluster|info": clusterInfo, "cluster|nodes": clusterNodes, "cluster|slots": clusterSlots, "cluster|shards": clusterShards,
		"cluster|replicas": clusterReplicas, "cluster|slaves": clusterReplicas, "cluster|count-failure-reports": countFailureReports,
		"cluster|myid":       func(n *Node, c *client, _ [][]byte) { c.out.BulkString(string(n.id)) },
		"cluster|myshardid":  func(n *Node, c *client, _ [][]byte) { c.out.BulkString(string(n.cluster.shard.ID)) },
		"cluster|keyslot":    func(_ *Node, c *client, args [][]byte) { c.out.Int(int64(cluster.KeySlot(args[2]))) },
		"cluster|links":      func(_ *Node, c *client, _ [][]byte) { c.out.Array(0) }, // there is no cluster bus
		"cluster|saveconfig": setFlag(func(*client) {}),                               // each change was on disk before its reply

		"cluster|countkeysinslot": countKeysInSlot, "cluster|getkeysinslot": getKeysInSlot,
		"cluster|addslots": changeSlots, "cluster|addslotsrange": changeSlots, "cluster|delslots": changeSlots, "cluster|delslotsrange": changeSlots,
		"cluster|flushslots": flushSlots, "cluster|setslot": setSlot, "cluster|meet": meet, "cluster|replicate": replicate,
		"cluster|reset": resetCluster, "cluster|set-config-epoch": setConfigEpoch, "cluster|bumpepoch": bumpEpoch, "cluster|failover": clusterFailover,
		"cluster|forget": func(n *Node, c *client, args [][]byte) {
			n.proposeFor(c, cluster.Forget{Node: n.id, Other: cluster.NodeID(args[2])})
		},
		"redoubt": internalCommand,
	}
	for name, h := range f {
		f[name] = func(n *Node, c *client, args [][]byte) {
			switch {
			case !n.config.ClusterEnabled:
				c.out.Error(errNoCluster)
			case n.cluster.shard == nil && len(args) > 1:
				c.out.Error(errNoRole)
			default:
				h(n, c, args)
			}
		}
	}
	f["migrate"] = migrate
	return f
}

// internalCommand is what nodes say to each other.
func internalCommand(n *Node, c *client, args [][]byte) {
	switch {
	case command.Is(args[1], "publish") && len(args) == 4:
		c.out.Int(int64(n.publish(args[2], args[3])))
	case command.Is(args[1], "export") && len(args) == 3:
		n.beginExport(c, cluster.MoveID(args[2]))
	case command.Is(args[1], "release") && len(args) == 3:
		n.answerRelease(c, args[2])
	case command.Is(args[1], "durable") && len(args) == 2:
		n.confirmDurable(c)
	default:
		c.out.Error(spec.SubcommandSyntax(args))
	}
}

// proposeFor replies OK once a proposal has taken effect.
func (n *Node) proposeFor(c *client, p cluster.Proposal) {
	c.later(func(ctx context.Context, reply *resp.Writer) {
		_, err := n.propose(ctx, p)
		writeOutcome(reply, err)
	})
}

func writeOutcome(reply *resp.Writer, err error) {
	switch {
	case err == nil:
		reply.OK()
	case errors.Is(err, context.DeadlineExceeded):
		reply.Error("ERR No majority of the sentinels answered in time, so the change may or may not have been made")
	default:
		reply.Error("ERR " + err.Error())
	}
}

func parseSlot(c *client, arg []byte, failure string) (cluster.Slot, bool) {
	slot, ok := resp.ParseInt(arg)
	if ok = ok && 0 <= slot && slot < cluster.SlotCount; !ok {
		c.out.Error(failure)
	}
	return cluster.Slot(slot), ok
}

const errBadSlot = "ERR Invalid or out of range slot"

func countKeysInSlot(n *Node, c *client, args [][]byte) {
	if _, ok := resp.ParseInt(args[2]); !ok {
		c.out.Error(errNotInteger)
	} else if slot, ok := parseSlot(c, args[2], "ERR Invalid slot"); ok && n.store.Hides(slot) {
		c.out.Int(0)
	} else if ok {
		c.out.Int(int64(n.store.DB(0).SlotLen(slot)))
	}
}

func getKeysInSlot(n *Node, c *client, args [][]byte) {
	slot, slotOK := resp.ParseInt(args[2])
	limit, ok := resp.ParseInt(args[3])
	switch {
	case !ok || !slotOK:
		c.out.Error(errNotInteger)
	case slot < 0 || slot >= cluster.SlotCount || limit < 0:
		c.out.Error("ERR Invalid slot or number of keys")
	case n.store.Hides(cluster.Slot(slot)):
		c.out.Array(0)
	default:
		db := n.store.DB(0)
		c.out.Array(min(int(limit), db.SlotLen(cluster.Slot(slot))))
		db.ScanSlot(cluster.Slot(slot), int(limit), func(e store.Entry) { c.out.Bulk(e.Key()) })
	}
}

func countFailureReports(n *Node, c *client, args [][]byte) {
	switch node := n.cluster.view.Node(cluster.NodeID(args[2])); {
	case node == nil:
		c.out.Error("ERR Unknown node " + string(args[2]))
	case n.isDown(node.ID):
		c.out.Int(1)
	default:
		c.out.Int(0)
	}
}

// changeSlots runs ADDSLOTS, DELSLOTS and their RANGE forms.
func changeSlots(n *Node, c *client, args [][]byte) {
	verb, step := strings.ToLower(string(args[1])), 1
	adding := strings.HasPrefix(verb, "add")
	if strings.HasSuffix(verb, "range") {
		if step = 2; len(args)%2 != 0 {
			c.out.Error(spec.Named("cluster|" + verb).ArityError())
			return
		}
	}
	var slots cluster.Slots
	var named [cluster.SlotCount]bool
	for i := 2; i < len(args); i += step {
		first, ok := parseSlot(c, args[i], errBadSlot)
		if !ok {
			return
		}
		last, ok := parseSlot(c, args[i+step-1], errBadSlot)
		if !ok {
			return
		}
		if first > last {
			c.out.Error(fmt.Sprintf("ERR start slot number %d is greater than end slot number %d", first, last))
			return
		}
		for slot := first; slot <= last; slot++ {
			fault, owned := "", n.cluster.view.Owner(slot) != nil
			switch {
			case c.multi == nil && adding && owned: // a transaction's earlier proposals have not been made yet
				fault = "is already busy"
			case c.multi == nil && !adding && !owned:
				fault = "is already unassigned"
			case named[slot]:
				fault = "specified multiple times"
			}
			if named[slot] = true; fault != "" {
				c.out.Error(fmt.Sprintf("ERR Slot %d %s", slot, fault))
				return
			}
		}
		slots = append(slots, cluster.Range{First: first, Last: last})
	}
	if slots = slots.Union(nil); adding {
		n.proposeFor(c, cluster.AddSlots{Node: n.id, Slots: slots})
	} else {
		c.later(func(ctx context.Context, reply *resp.Writer) { writeOutcome(reply, n.unassignSlots(ctx, slots)) })
	}
}

func flushSlots(n *Node, c *client, _ [][]byte) {
	const hasKeys = "DB must be empty to perform CLUSTER FLUSHSLOTS."
	switch {
	case n.store.Len() > 0:
		c.out.Error("ERR " + hasKeys)
	case !n.repl.isMaster() || len(n.cluster.shard.Slots) == 0:
		c.out.OK()
	default:
		p := cluster.DelSlots{Node: n.id, Slots: n.cluster.shard.Slots}
		c.later(func(ctx context.Context, reply *resp.Writer) { writeOutcome(reply, n.releaseIfEmpty(ctx, p, hasKeys)) })
	}
}

func setSlot(n *Node, c *client, args [][]byte) {
	if n.cluster.shard.Master != n.id {
		c.out.Error("ERR Please use SETSLOT only with masters.")
		return
	}
	slot, ok := parseSlot(c, args[2], errBadSlot)
	if !ok {
		return
	}
	p := cluster.SetSlot{Node: n.id, Slot: slot, Action: cluster.SlotAction(strings.ToLower(string(args[3])))}
	switch {
	case p.Action == cluster.SlotStable && len(args) == 4:
	case (p.Action == cluster.SlotMigrating || p.Action == cluster.SlotImporting || p.Action == cluster.SlotNode) && len(args) == 5:
		p.Other = cluster.NodeID(args[4])
	default:
		c.out.Error("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")
		return
	}
	if p.Action != cluster.SlotNode {
		n.proposeFor(c, p)
		return
	}
	if next, err := n.topology.Apply(p); err == nil && next == n.topology && c.multi == nil {
		c.out.OK() // tools tell every master, and the first has changed the owner for all
		return
	}
	c.later(func(ctx context.Context, reply *resp.Writer) { writeOutcome(reply, n.assignSlot(ctx, p)) })
}

// askNode sends one command to another node. It needs no lock.
func askNode(ctx context.Context, cfg *Config, addr string, args ...string) (resp.Reply, error) {
	conn, err := dialNode(ctx, cfg, addr)
	if err != nil {
		return resp.Reply{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	conn.Timeout = proposeTimeout + time.Second // the node may itself wait for the sentinels
	return conn.Do(args...)
}
