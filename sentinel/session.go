package sentinel

import (
	"context"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/glob"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

const (
	maxRequest       = 1 << 20
	flushAt          = 64 << 10
	writeTimeout     = 10 * time.Second
	messageQueue     = 4096 // a subscriber that falls further behind is disconnected
	maxSubscriptions = 1024
)

// session is one connection.
type session struct {
	s        *Sentinel
	id       int64
	socket   net.Conn
	external bool
	opened   time.Time

	topology *cluster.Topology // what the running SENTINEL subcommand sees
	loggedIn bool
	closing  bool
	handover *streams       // takes the socket once the reply has been written
	reporter cluster.Member // the node that reports on this connection

	writing sync.Mutex // guards w; taken before Sentinel.mu
	w       resp.Writer

	// Sentinel.mu guards these.
	name               string
	channels, patterns map[string]struct{}
	messages           chan message // nil until the first subscription
}

type message struct {
	pattern       *string
	channel, text string
}

func (s *Sentinel) accept(l net.Listener, external bool) {
	s.admission.Accept(l, func(socket net.Conn) { s.tasks.Go(func() { s.serve(socket, external) }) })
}

// register reports whether there is room for a session.
func (s *Sentinel) register(c *session, maxClients int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sessionIDs++
	if len(s.sessions) >= maxClients {
		return false
	}
	c.id = s.sessionIDs
	s.sessions[c] = struct{}{}
	return true
}

func (s *Sentinel) serve(socket net.Conn, external bool) {
	config := s.config.Load()
	c := &session{s: s, socket: socket, external: external, opened: time.Now(), loggedIn: config.passwordless()}
	if !s.register(c, config.MaxClients) {
		s.admission.Refuse(socket, "ERR max number of clients reached")
		return
	}
	s.admission.Admit()
	release := context.AfterFunc(s.ctx, func() { _ = socket.Close() })
	if config.ProtectedMode && c.loggedIn && !conf.IsLocal(socket.RemoteAddr()) {
		c.w.Error(conf.ProtectedModeError)
	} else {
		c.converse(config.Timeout)
	}
	c.writing.Lock()
	err := c.flush()
	c.writing.Unlock()
	s.mu.Lock()
	delete(s.sessions, c)
	delete(s.listening, c)
	if c.messages != nil {
		close(c.messages)
	}
	s.mu.Unlock()
	if release(); err == nil && c.handover != nil && socket.SetDeadline(time.Time{}) == nil {
		c.handover.deliver(socket)
		return
	}
	_ = socket.Close()
	if c.reporter.ID != "" && s.ctx.Err() == nil {
		s.hungUp(c.reporter)
	}
}

func (c *session) converse(idle time.Duration) {
	parser := resp.Parser{MaxBulk: maxRequest, MaxQuery: maxRequest}
	for !c.closing {
		var deadline time.Time
		if idle > 0 && c.subscriptions() == 0 {
			deadline = time.Now().Add(idle)
		}
		_ = c.socket.SetReadDeadline(deadline) // a dead socket fails the read too
		n, err := c.socket.Read(parser.Space())
		if parser.Filled(n); err != nil || c.runBuffered(&parser) != nil {
			return
		}
	}
}

func (c *session) runBuffered(parser *resp.Parser) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	for !c.closing {
		parser.Guest = !c.loggedIn
		args, err := parser.Next()
		if err != nil {
			c.w.Error("ERR " + err.Error())
			return err
		}
		if args == nil {
			break
		}
		if c.dispatch(args); len(c.w.Buf) > flushAt {
			if err := c.flush(); err != nil {
				return err
			}
		}
	}
	return c.flush()
}

func (c *session) flush() error {
	if len(c.w.Buf) == 0 {
		return nil
	}
	_ = c.socket.SetDeadline(time.Now().Add(writeTimeout)) // a dead socket fails the write too
	_, err := c.socket.Write(c.w.Buf)
	_ = c.socket.SetDeadline(time.Time{})
	if c.w.Buf = c.w.Buf[:0]; cap(c.w.Buf) > flushAt {
		c.w.Buf = nil
	}
	return err
}

func (c *session) subscriptions() int {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	return len(c.channels) + len(c.patterns)
}

// publish queues an event for a subscriber. The caller holds Sentinel.mu.
func (c *session) publish(channel, text string) {
	queue := func(m message) {
		select {
		case c.messages <- m:
		default:
			delete(c.s.listening, c)
			go func() { _ = c.socket.Close() }() // closing a TLS socket can block
		}
	}
	if _, ok := c.channels[channel]; ok {
		queue(message{nil, channel, text})
	}
	for pattern := range c.patterns {
		if glob.Match(pattern, channel, false) {
			queue(message{&pattern, channel, text})
		}
	}
}

// closeSubscribers sends the clients that wait for events to a sentinel that will have them. The caller holds s.mu.
func (s *Sentinel) closeSubscribers() {
	for c := range s.listening {
		go func() { _ = c.socket.Close() }() // closing a TLS socket can block
	}
}

func (c *session) deliverMessages(messages <-chan message) {
	for m := range messages {
		c.writing.Lock()
		if m.pattern == nil {
			c.w.Push(3)
			c.w.BulkString("message")
		} else {
			c.w.Push(4)
			c.w.BulkString("pmessage")
			c.w.BulkString(*m.pattern)
		}
		c.w.BulkString(m.channel)
		c.w.BulkString(m.text)
		if c.flush() != nil {
			_ = c.socket.Close()
		}
		c.writing.Unlock()
	}
}

// subscribe runs SUBSCRIBE, PSUBSCRIBE and their opposites. verb is the command in lower case.
func (c *session) subscribe(verb string, names []string) {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	if c.s.aside {
		c.closing = true
		return
	}
	if c.messages == nil {
		c.channels, c.patterns, c.messages = map[string]struct{}{}, map[string]struct{}{}, make(chan message, messageQueue)
		c.s.listening[c] = struct{}{}
		c.s.tasks.Go(func() { c.deliverMessages(c.messages) })
	}
	set, adding := c.channels, verb == "subscribe" || verb == "psubscribe"
	if verb[0] == 'p' {
		set = c.patterns
	}
	if adding && len(set)+len(names) > maxSubscriptions {
		c.w.Error("ERR too many subscriptions")
		return
	}
	confirm := func(name func()) {
		c.w.Push(3)
		c.w.BulkString(verb)
		name()
		c.w.Int(int64(len(c.channels) + len(c.patterns)))
	}
	if len(names) == 0 {
		if names = slices.Sorted(maps.Keys(set)); len(names) == 0 {
			confirm(c.w.Null)
		}
	}
	for _, name := range names {
		if set[name] = struct{}{}; !adding {
			delete(set, name)
		}
		confirm(func() { c.w.BulkString(name) })
	}
}
