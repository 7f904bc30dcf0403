// Package proxy presents a cluster, or one named group, as a single Redis. It stores nothing.
//
// A session is one client, served by one goroutine. It gathers the requests that have arrived into a batch, hands each
// node's share to a link as a parcel, waits for all of them, retries what was refused, and writes the replies in
// order. A link is a pipelined connection to a node, which many sessions share unless they need one to themselves.
// Replies are framed and copied, never decoded. There is no global lock: each type's comment says what guards it.
//
// Start, Close and Config are the API.
package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/metrics"
)

// Proxy is a running proxy.
type Proxy struct {
	// These are set by Start.
	config    Config
	log       *conf.Logger
	tls       *tls.Config // for nodes and sentinels; nil for plain TCP
	sentinels *cluster.Client
	listeners []net.Listener
	admission *conf.Admission
	metrics   *metrics.Server
	handlers  []handler // by spec.Command.ID; nil for a command that goes where its keys are
	runID     string
	started   time.Time
	ctx       context.Context // ends when the proxy stops
	cancel    context.CancelFunc
	tasks     sync.WaitGroup
	closing   sync.Once

	routes     atomic.Pointer[routes]
	lastAccess atomic.Pointer[accessFinding]
	hot        hotKeys
	stats      stats

	mu       sync.Mutex
	sessions map[int64]*session
	lastID   int64
	shared   map[laneKey]*sharedLane
	links    map[*link]struct{}
}

// Start opens the proxy's listeners and begins serving. The sentinels need not be up yet.
func Start(cfg Config) (*Proxy, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	p := &Proxy{
		config: cfg, handlers: handlers(), runID: cluster.NewID[string](), started: time.Now(),
		sessions: map[int64]*session{}, shared: map[laneKey]*sharedLane{}, links: map[*link]struct{}{},
	}
	var err error
	if p.log, err = cfg.OpenLog('P'); err != nil {
		return nil, err
	}
	p.admission = conf.NewAdmission(p.log)
	if err := p.config.FitMaxClients(conf.ReservedWithLinks(), p.log); err != nil {
		p.log.Flush()
		return nil, err
	}
	if p.tls, err = cfg.ClientTLS(); err != nil {
		p.log.Flush()
		return nil, err
	}
	if p.listeners, err = cfg.Listen(); err != nil {
		p.log.Flush()
		return nil, err
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.routes.Store(newRoutes(nil, nil, ""))
	p.sentinels = cluster.NewClient(cluster.ClientConfig{
		Sentinels: cfg.Sentinels, User: cfg.SentinelUser, Password: cfg.SentinelPass, TLS: p.tls, Logf: p.log.Noticef,
	})
	if p.metrics, err = metrics.Serve(&p.config.Service, metrics.Source{Collect: p.collect, Ready: p.ready, Problems: p.problems}); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.tasks.Go(p.watch)
	for _, l := range p.listeners {
		p.log.Noticef("Listening on %s", l.Addr())
		p.tasks.Go(func() { p.accept(l) })
	}
	return p, nil
}

// Addr is the address of the proxy's first listener.
func (p *Proxy) Addr() net.Addr { return p.listeners[0].Addr() }

// Close drops every connection and waits for the proxy's goroutines.
func (p *Proxy) Close() error {
	p.closing.Do(func() {
		p.cancel()
		for _, l := range p.listeners {
			_ = l.Close()
		}
		p.metrics.Close()
		p.tasks.Wait()
		p.sentinels.Close()
		p.log.Flush()
	})
	return nil
}

func (p *Proxy) accept(l net.Listener) {
	p.admission.Accept(l, func(conn net.Conn) { p.tasks.Go(func() { p.serve(conn) }) })
}

func (p *Proxy) serve(conn net.Conn) {
	s := p.register(conn)
	if s == nil {
		p.stats.rejected.Add(1)
		p.admission.Refuse(conn, "ERR max number of clients reached")
		return
	}
	p.admission.Admit()
	p.runSession(s, conn)
}

func (p *Proxy) runSession(s *session, conn net.Conn) {
	defer func() { _ = conn.Close() }()
	s.run()
	p.mu.Lock()
	delete(p.sessions, s.id)
	p.mu.Unlock()
}

// register returns nil when there are maxclients already.
func (p *Proxy) register(conn net.Conn) *session {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.sessions) >= p.config.MaxClients {
		return nil
	}
	p.lastID++
	p.stats.accepted.Add(1)
	s := newSession(p, p.lastID, conn)
	p.sessions[s.id] = s
	return s
}
