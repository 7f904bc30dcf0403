package node

import (
	"slices"

	"github.com/redoubt-kv/redoubt/internal/spec"
)

func transactionCommands() family {
	return family{
		"multi": multi, "exec": exec, "discard": discard, "watch": watchKeys,
		"unwatch": func(n *Node, c *client, _ [][]byte) {
			n.unwatch(c)
			c.out.OK()
		},
	}
}

// transaction is the commands queued since MULTI.
type transaction struct {
	queue   []request
	needs   needs
	size    int
	aborted bool // one was refused, or a script of it was cut short
}

type watch struct {
	keyID
	existed bool
}

func (t *transaction) add(r *request) {
	args, size := cloneArgs(r.args)
	queued := request{args: args, command: r.command, place: r.place}
	if r.key != nil {
		queued.key = args[r.command.FirstKey]
	}
	t.queue, t.size = append(t.queue, queued), t.size+size
	t.needs.some |= r.command.Flags
	t.needs.all &= r.command.Flags
}

func (n *Node) enqueue(c *client, r *request) {
	if !c.multi.aborted {
		c.multi.add(r)
	}
	if c.multi.size > n.config.ClientQueryBufferLimit {
		c.multi.queue, c.multi.size = nil, 0
		n.reject(c, r.command, "ERR the transaction exceeds client-query-buffer-limit")
		return
	}
	c.out.Simple("QUEUED")
}

func multi(_ *Node, c *client, _ [][]byte) {
	if c.multi != nil {
		c.out.Error("ERR MULTI calls can not be nested")
		return
	}
	c.multi = &transaction{needs: needs{all: ^spec.Flags(0)}}
	c.out.OK()
}

func discard(n *Node, c *client, _ [][]byte) {
	if c.multi == nil {
		c.out.Error("ERR DISCARD without MULTI")
		return
	}
	n.endTransaction(c)
	c.out.OK()
}

func (n *Node) endTransaction(c *client) {
	c.multi = nil
	n.unwatch(c)
}

func exec(n *Node, c *client, _ [][]byte) {
	t := c.multi
	if t == nil {
		c.out.Error("ERR EXEC without MULTI")
		return
	}
	defer n.endTransaction(c)
	if t.aborted {
		c.out.Error("EXECABORT Transaction discarded because of previous errors.")
		return
	}
	if !n.watchesHold(c) {
		c.out.NullArray()
		return
	}
	n.unwatch(c)
	c.out.Array(len(t.queue))
	for i := range t.queue {
		r := &t.queue[i]
		if t.aborted || !n.stillPermitted(c, r) {
			continue
		}
		mark := len(c.out.Buf)
		n.store.Hint(r.key, r.place)
		n.call(c, r.command, r.args)
		if reply := c.out.Buf[mark:]; c.origin.replays() && c.execFailure == "" && len(reply) > 0 && reply[0] == '-' {
			c.execFailure = r.command.Name + ": " + string(reply[1:len(reply)-2])
		}
	}
}

// watchesHold reports whether no watched key has been written, or has expired, since WATCH.
func (n *Node) watchesHold(c *client) bool {
	for _, w := range c.watches {
		d := n.dataFor(c)
		d.DBIndex, c.sawData = w.db, true
		if w.existed && !d.Peek([]byte(w.key)).Exists() {
			return false
		}
	}
	return !c.watchBroken
}

func watchKeys(n *Node, c *client, args [][]byte) {
	if c.multi != nil {
		c.out.Error("ERR WATCH inside MULTI is not allowed")
		return
	}
	for _, key := range args[1:] {
		if id := (keyID{c.db, string(key)}); !slices.Contains(n.watched[id], c) {
			c.watches = append(c.watches, watch{id, n.busy == nil && n.dataFor(c).Peek(key).Exists()})
			n.watched.add(id, c)
		}
	}
	c.out.OK()
}

func (n *Node) unwatch(c *client) {
	for _, w := range c.watches {
		n.watched.remove(w.keyID, c)
	}
	c.watches, c.watchBroken = nil, false
}
