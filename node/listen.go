package node

import (
	"net"
	"time"

	"github.com/redoubt-kv/redoubt/internal/conf"
)

func (n *Node) listen() error {
	if err := n.config.FitMaxClients(n.config.ReservedDescriptors(), n.log); err != nil {
		return err
	}
	inside, err := n.config.Listen()
	if n.listeners = inside; err != nil {
		return err
	}
	outside, err := n.config.ListenTCP(n.config.ExternalPort)
	if n.listeners = append(n.listeners, outside...); err != nil {
		return err
	}
	admission := conf.NewAdmission(n.log)
	for i, l := range n.listeners {
		n.log.Noticef("Listening on %s", l.Addr())
		n.tasks.Go(func() { n.accept(l, i >= len(inside), admission) })
	}
	return nil
}

func (n *Node) accept(l net.Listener, external bool, admission *conf.Admission) {
	admission.Accept(l, func(conn net.Conn) { n.tasks.Go(func() { n.serve(conn, external, admission) }) })
}

// serve runs a connection from start to end. It takes the lock.
func (n *Node) serve(conn net.Conn, external bool, admission *conf.Admission) {
	c := newClient(n, conn, external)
	n.mu.Lock()
	onTrial := n.atMaxClients() && n.mayTry()
	refusal, keepAlive := n.welcome(c, onTrial), n.config.TCPKeepAlive
	n.mu.Unlock()
	if refusal != "" {
		admission.Refuse(conn, refusal)
		return
	}
	admission.Admit()
	c.keepAlive(keepAlive)
	if onTrial {
		c.runTrial()
	}
	c.run()
	c.outbox.finish()
	n.mu.Lock()
	delete(n.clients, c.id)
	n.mu.Unlock()
	conn.Close()
}

// welcome registers a new client, or returns why it is turned away.
func (n *Node) welcome(c *client, onTrial bool) (refusal string) {
	if n.ctx.Err() != nil {
		return "ERR the server is shutting down"
	}
	if n.atMaxClients() && !onTrial {
		n.stats.rejectedConnections++
		return errMaxClients
	}
	if n.shutsOut(c) {
		n.stats.rejectedConnections++
		return conf.ProtectedModeError
	}
	if onTrial {
		n.upkeep.onTrial++
	}
	n.stats.connections++
	n.greet(c)
	n.register(c)
	c.adoptLimits()
	return ""
}

func (n *Node) register(c *client) {
	n.lastClientID++
	c.id, c.created = n.lastClientID, time.Now()
	c.active = c.created.UnixMilli()
	n.clients[c.id] = c
}
