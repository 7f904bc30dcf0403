package node

import (
	"context"
	"fmt"
	"slices"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/acl"
	"github.com/redoubt-kv/redoubt/node/config"
)

func configCommands() family {
	return family{"config|get": configGet, "config|set": configSet, "config|rewrite": configRewrite, "config|resetstat": configResetStat}
}

func configGet(n *Node, c *client, args [][]byte) {
	pairs := n.config.Get(args[2:])
	c.out.Map(len(pairs) / 2)
	for _, text := range pairs {
		c.out.BulkString(text)
	}
}

func configSet(n *Node, c *client, args [][]byte) {
	if len(args)%2 != 0 {
		c.out.Error(errSyntax)
		return
	}
	local := c.isLocal()
	next, inert, err := n.config.With(args[2:], local)
	if err != nil {
		writeResult(&c.out, err)
		return
	}
	if !n.endsStandingClaim(&next) {
		n.applyConfig(next, inert)
		c.out.OK()
		return
	}
	pairs, _ := cloneArgs(args[2:])
	c.later(func(_ context.Context, reply *resp.Writer) {
		if err := n.withdrawStandingClaim(); err != nil {
			writeResult(reply, config.SetError(string(pairs[0]), fmt.Errorf("the files would still be taken to hold every write: %w", err)))
			return
		}
		n.lock()
		defer n.unlock()
		next, inert, err := n.config.With(pairs, local) // other settings may have changed meanwhile
		if err == nil {
			n.applyConfig(next, inert)
		}
		writeResult(reply, err)
	})
}

func (n *Node) applyConfig(next Config, inert []string) {
	old := n.config
	for _, name := range inert {
		n.log.Warningf("CONFIG SET: %s has no effect in Redoubt", name)
	}
	n.config = next
	n.log.SetLevel(next.Log.Level)
	n.access.users.AllChannels = next.ACLPubSubDefault == config.AllChannels
	if next.RequirePass != old.RequirePass {
		n.access.users.RequirePass(next.RequirePass)
	}
	n.slowlog.trim(next.SlowlogMaxLen)
	n.reconfigured(&old)
}

func configRewrite(n *Node, c *client, _ [][]byte) {
	c.later(func(_ context.Context, reply *resp.Writer) {
		n.access.files.Lock()
		defer n.access.files.Unlock()
		n.lock()
		cfg := n.config
		cfg.Users = n.userDirectives()
		n.unlock()
		writeResult(reply, cfg.Rewrite())
	})
}

// userDirectives returns the users that belong in the configuration file. The default user is left out while
// requirepass describes it, so that editing that line still changes its password.
func (n *Node) userDirectives() (users [][]string) {
	implied := acl.NewUsers(false)
	implied.RequirePass(n.config.RequirePass)
	for _, user := range n.access.users.All() {
		if n.config.ACLFile == "" && user.String() != implied.Default.String() {
			users = append(users, slices.Insert(user.Rules(), 0, user.Name))
		}
	}
	return users
}

func configResetStat(n *Node, c *client, _ [][]byte) {
	s, d := &n.stats, &n.data.Stats
	s.counters, n.rates = newCounters(), rates{}
	s.bytesIn.Store(0)
	s.bytesOut.Store(0)
	s.replBytesIn.Store(0)
	s.replBytesOut.Store(0)
	d.Hits, d.Misses, d.Expired = 0, 0, 0
	clear(n.access.log.Denied[:])
	c.out.OK()
}
