package chaos

import (
	"context"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
)

const (
	// replyTimeout is short, so that a client stuck on a master that is cut off soon tries another node.
	replyTimeout = 600 * time.Millisecond
	thinkTime    = 4 * time.Millisecond
	maxRedirects = 4
)

type outcome uint8

const (
	answered outcome = iota
	refused          // certainly not executed
	unknown
)

// client follows redirects, which are refusals, and never sends again what may have run. It stays with a node for as long
// as that answers, which is how it catches one that should not.
type client struct {
	w        *World
	id       int
	rng      *rand.Rand
	routes   [tagCount]string
	conns    map[string]*resp.Conn
	timeout  time.Duration
	lastAddr string // where the last request went
}

func (w *World) newClient(id int, seed uint64) *client {
	return &client{w: w, id: id, rng: rand.New(rand.NewPCG(seed, uint64(id+1))), conns: map[string]*resp.Conn{}, timeout: replyTimeout}
}

func (w *World) startClients(seed uint64) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var all sync.WaitGroup
	for id, r := range roles() {
		all.Go(func() { w.newClient(id, seed).run(ctx, r) })
	}
	for _, p := range w.Nodes {
		all.Go(func() { w.probe(ctx, p) })
	}
	all.Go(func() { w.liveness.run(ctx) })
	all.Go(func() { w.watchAnnouncements(ctx) })
	return func() {
		cancel()
		all.Wait()
	}
}

func (c *client) run(ctx context.Context, r role) {
	defer c.hangUp()
	var heard *news
	for ; ctx.Err() == nil; time.Sleep(thinkTime) {
		if r != reader && c.w.quiet.Load() {
			continue
		}
		if latest := c.w.news.Load(); latest != heard && c.id < latest.writers {
			heard, c.routes = latest, latest.routes
		}
		c.w.round.RLock()
		h := c.w.history
		c.perform(h, c.choose(h, r))
		c.w.round.RUnlock()
	}
}

func (c *client) hangUp() {
	for _, conn := range c.conns {
		_ = conn.Close()
	}
}

// send runs commands as one request, and returns the last reply.
func (c *client) send(tag int, commands [][]string) (resp.Reply, outcome) {
	if c.routes[tag] == "" {
		entries := c.w.entriesFor(tag)
		c.routes[tag] = entries[c.rng.IntN(len(entries))]
	}
	addr, asking := c.routes[tag], false
	for range maxRedirects {
		reply, result := c.exchange(addr, asking, commands)
		words := strings.Fields(reply.Text)
		if result != refused || len(words) != 3 || words[0] != "MOVED" && words[0] != "ASK" {
			if result != answered {
				c.routes[tag] = ""
			}
			return reply, result
		}
		if addr, asking = words[2], words[0] == "ASK"; !asking {
			c.routes[tag] = addr
		}
	}
	c.routes[tag] = ""
	return resp.Reply{}, refused
}

// connect returns nil if the server is down or, in a group, is not the master: a replica would answer reads.
func (c *client) connect(addr string) *resp.Conn {
	if conn := c.conns[addr]; conn != nil {
		return conn
	}
	conn, err := resp.Dial(addr, c.timeout)
	if err != nil {
		return nil
	}
	// A relay accepts connections for a node that is down, and what is sent on one of those is known not to have run.
	usable := false
	if c.w.config.Groups {
		reply, _ := conn.Do("ROLE") // a failure leaves it empty
		usable = len(reply.Items) > 0 && reply.Items[0].Text == "master"
	} else {
		reply, err := conn.Do("PING")
		usable = err == nil || reply.Kind == resp.Error
	}
	if !usable {
		_ = conn.Close()
		return nil
	}
	c.conns[addr] = conn
	return conn
}

func (c *client) exchange(addr string, asking bool, commands [][]string) (last resp.Reply, result outcome) {
	conn := c.connect(addr)
	if conn == nil {
		return last, refused
	}
	c.lastAddr = addr
	if asking {
		commands = append([][]string{{"ASKING"}}, commands...)
	}
	var request []byte
	for _, args := range commands {
		request = resp.AppendCommand(request, args...)
	}
	err := conn.SendRaw(request)
	var firstError resp.Reply
	for i := 0; err == nil && i < len(commands); i++ {
		if last, err = conn.Receive(); last.Kind == resp.Error {
			if err = nil; firstError.Kind != resp.Error {
				firstError = last
			}
		}
	}
	switch {
	case err != nil:
		_ = conn.Close()
		delete(c.conns, addr)
		return resp.Reply{}, unknown
	case firstError.Kind != resp.Error:
		return last, answered
	}
	for _, code := range []string{"NOREPLICAS", "READONLY", "MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "MISCONF", "BUSY", "UNBLOCKED"} {
		if strings.Contains(firstError.Text, code+" ") {
			return firstError, refused
		}
	}
	return firstError, unknown
}
