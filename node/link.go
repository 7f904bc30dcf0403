package node

import (
	"context"
	"errors"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/replication"
)

// A replica dials again soon at first, since a new master may be a moment late, and then less often.
const (
	firstRedial = 20 * time.Millisecond
	lastRedial  = time.Second
	dialTimeout = 5 * time.Second
)

var errUnlinked = errors.New("no longer following this master")

type linkState uint8

const (
	linkIdle linkState = iota
	linkConnecting
	linkSyncing
	linkConnected
)

func (s linkState) String() string {
	return [...]string{"connect", "connecting", "sync", "connected"}[s]
}

// link is a replica's connection to its master. Its goroutine takes the lock for each step, and changes nothing once
// the link is no longer the node's.
type link struct {
	node   *Node
	addr   string
	ctx    context.Context
	cancel context.CancelFunc

	introduction string // how a registered replica names itself to a registered master
	prompt       bool   // the master waits for acknowledgements

	state     linkState
	heardAt   time.Duration // the executor's clock when the master last sent something
	downSince time.Duration // 0 if it has never been up
}

func (n *Node) newLink(addr string) *link {
	l := &link{node: n, addr: addr}
	l.ctx, l.cancel = context.WithCancel(n.ctx)
	return l
}

// step runs f under the lock, unless the link has been replaced.
func (l *link) step(f func() error) error {
	l.node.lock()
	defer l.node.unlock()
	if l.node.repl.link != l {
		return errUnlinked
	}
	return f()
}

func (l *link) run() {
	n, pause, reported := l.node, firstRedial, ""
	for {
		err := l.attempt()
		if l.step(func() error {
			if l.state == linkConnected {
				l.downSince, pause, reported = n.clock, firstRedial, ""
			}
			l.state = linkIdle
			n.endFailover(err)
			return l.ctx.Err()
		}) != nil {
			return
		}
		if err.Error() != reported {
			reported = err.Error()
			n.log.Warningf("Replicating from %s: %v", l.addr, err)
		}
		select {
		case <-l.ctx.Done():
			return
		case <-time.After(pause):
			pause = min(2*pause, lastRedial)
		}
	}
}

// attempt connects, synchronises, and follows the stream until it breaks.
func (l *link) attempt() error {
	n := l.node
	var cfg Config
	var request replication.Request
	if err := l.step(func() error {
		if err := n.cannotAcknowledge(); err != nil {
			return err
		}
		l.state, cfg = linkConnecting, n.config
		h := n.repl.storable()
		request = replication.Request{Port: cfg.ReplicaAnnouncePort, IP: cfg.ReplicaAnnounceIP, ID: h.id, Offset: h.offset, Failover: n.repl.failover != nil}
		return nil
	}); err != nil {
		return err
	}
	if request.Port == 0 {
		request.Port = cfg.AnnouncedPort()
	}
	conn, err := dialNode(l.ctx, &cfg, l.addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(l.ctx, func() { conn.Close() })()
	conn.Timeout = cfg.ReplTimeout
	if err := l.introduce(conn); err != nil {
		return err
	}
	grant, err := replication.Handshake(conn, request)
	if err != nil {
		return err
	}
	if grant.Full {
		err = l.loadSnapshot(conn, grant, &cfg)
	} else {
		err = l.step(func() error { return l.resume(grant) })
	}
	if err != nil {
		return err
	}
	return l.follow(conn)
}

// dialNode connects to another node with the credentials that replication uses.
func dialNode(ctx context.Context, cfg *Config, addr string) (*resp.Conn, error) {
	tlsConfig, err := cfg.ClientTLS()
	if err != nil {
		return nil, err
	}
	return resp.Dialer{TLS: tlsConfig, User: cfg.MasterUser, Password: cfg.MasterAuth, Timeout: dialTimeout}.Dial(ctx, addr)
}

func (l *link) resume(grant replication.Grant) error {
	n := l.node
	if n.repl.backlog == nil || n.repl.offset != grant.Offset {
		return errors.New("this node's data changed during the handshake")
	}
	if grant.ID != n.repl.id {
		n.renameHistory(grant.ID)
	}
	n.endFailover(nil)
	n.log.Noticef("Resumed the stream of %s at offset %d", l.addr, grant.Offset)
	return nil
}
