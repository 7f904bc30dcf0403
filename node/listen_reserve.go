package node

import (
	"time"

	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
)

// Clients that fill maxclients must not keep the shard's own replicas out, or it could take no writes. So while a member is
// missing, a master takes a few more connections on trial. One stays if it opens as a replica does, with AUTH and then its
// introduction. Any other gets the usual refusal, and none of its commands runs.

const (
	errMaxClients = "ERR max number of clients reached"

	maxOnTrial = 8
	// trialTimeout is far more than two round trips to a replica take.
	trialTimeout = time.Second
	// maxTrialRequest has room for an introduction, or a user's name and password.
	maxTrialRequest = 4 << 10
)

// atMaxClients counts the links to other nodes too, as Redis counts its cluster bus.
func (n *Node) atMaxClients() bool {
	connections := len(n.clients) - n.upkeep.onTrial
	if n.cluster != nil {
		connections += len(n.cluster.relay.peers)
	}
	return connections >= n.config.MaxClients
}

// mayTry reports whether a connection past maxclients can be taken on trial.
func (n *Node) mayTry() bool {
	s := n.topology.ShardOf(n.id)
	if s == nil || n.reign() == nil || n.upkeep.onTrial >= maxOnTrial {
		return false
	}
	for _, id := range s.Replicas() {
		if !n.topology.Nodes[id].Stock && n.attachedMember(id) == nil {
			return true
		}
	}
	return false
}

// runTrial refuses and ends the client unless it shows itself to be a member. It takes the lock.
func (c *client) runTrial() {
	n := c.node
	timer := time.AfterFunc(trialTimeout, func() { _ = c.conn.SetReadDeadline(time.Unix(1, 0)) })
	args := c.readOpening()
	if len(args) > 1 && command.Is(args[0], "auth") {
		c.runOpening(args)
		args = c.readOpening()
	}
	if len(args) == 3 && command.Is(args[0], "replconf") && command.Is(args[1], memberOption) {
		c.runOpening(args)
	}
	inTime := timer.Stop()
	n.mu.Lock()
	passed := inTime && c.replica != nil && c.replica.member.ID != ""
	n.mu.Unlock()
	if !passed {
		conf.SendRefusal(c.conn, errMaxClients)
		c.ended = true
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.upkeep.onTrial--
	if !passed {
		n.stats.rejectedConnections++
	}
}

// readOpening returns the next request, or nil. A replica waits for each reply, so nothing of its own can follow.
func (c *client) readOpening() [][]byte {
	parser := resp.Parser{MaxBulk: maxTrialRequest, MaxQuery: maxTrialRequest}
	for {
		size, err := c.conn.Read(parser.Space())
		if err != nil {
			return nil
		}
		parser.Filled(size)
		args, err := parser.Next()
		if args != nil || err != nil {
			return args
		}
	}
}

// runOpening takes the lock.
func (c *client) runOpening(args [][]byte) {
	for request := resp.AppendCommand(nil, args...); len(request) > 0; {
		size := copy(c.Space(), request)
		request = request[size:]
		c.Received(size)
	}
}
