// Package node is the storage node: listeners, connections, and the executor that runs commands.
//
// Each connection has a goroutine that reads, parses and writes. Commands run under one executor lock, taken once per
// batch, which guards every field of Node and client unless its comment says otherwise. No socket or disk I/O
// happens under it. Methods expect it to be held, except those whose comments say that they take it.
//
// Start, Close and Config are the API. The packages below this one are its parts, and change with it.
package node

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/metrics"
	"github.com/redoubt-kv/redoubt/internal/socket"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/config"
	"github.com/redoubt-kv/redoubt/node/disk"
	"github.com/redoubt-kv/redoubt/node/store"
)

// Config is a node's configuration. Get one from config.Default or config.Load.
type Config = config.Config

// Node is a running storage node.
type Node struct {
	// These are set by Start, and then need no lock.
	log       *conf.Logger
	layout    store.Layout
	routines  []routine // by spec.Command.ID
	yielder   *socket.Yielder
	runID     string
	started   time.Time
	listeners []net.Listener
	ctx       context.Context // ends when the node stops
	cancel    context.CancelFunc
	tasks     sync.WaitGroup // every goroutine that Close waits for
	closing   sync.Once
	done      chan struct{}
	id        cluster.NodeID // empty for a node that has neither sentinels nor cluster-enabled
	identity  *identityFile
	agent     *agent // nil without sentinels

	executor
	config  Config
	store   *store.Store
	data    command.Call // runs the commands on keys
	stats   stats
	loading bool // there is no data to serve yet

	clients      map[int64]*client
	lastClientID int64
	held         map[*client]struct{}
	pauses       pauses
	blocked      blocked
	watched      keyIndex[*client]
	channels     channels
	tracking     tracking
	upkeep       upkeep
	stopping     *stopping

	access   access
	scripts  scripts
	monitors []*client
	slowlog  slowlog
	spikes   spikes
	rates    rates

	metrics     *metrics.Server // nil without metrics-port
	commitWaits commitWaits

	cluster   *clusterState      // nil unless cluster-enabled
	inTransit map[keyID]struct{} // keys that MIGRATE is sending

	stream  stream
	gate    *gate   // holds replies until their offset commits; nil unless this is a master in sync mode
	journal journal // nil while there is no AOF
	repl    replicationState
	disk    persistence

	topology *cluster.Topology // never nil; it lacks this node until that has registered
}

// Start opens the node's listeners, loads its files, and begins serving. Clients get LOADING until it returns.
func Start(cfg Config) (*Node, error) { return start(cfg, disk.OS{}) }

func start(cfg Config, fsys disk.FS) (*Node, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	if cfg.ClusterEnabled {
		cfg.Databases = 1
	}
	log, err := cfg.OpenLog('M')
	if err != nil {
		return nil, err
	}
	yielder, err := socket.NewYielder()
	if err != nil {
		return nil, err
	}
	n := &Node{
		yielder: yielder,
		log:     log, config: cfg, layout: store.NewLayout(cfg.Databases, cfg.ClusterEnabled), routines: routines(),
		runID: cluster.NewID[string](), started: time.Now(), done: make(chan struct{}),
		clients: map[int64]*client{}, held: map[*client]struct{}{}, spikes: spikes{},
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.idle.L, n.disk.fs = &n.mu, fsys
	n.stats = newStats()
	n.data = command.Call{Config: &n.config, Host: (*host)(n)}
	n.repl = newReplicationState()
	n.adopt(store.New(n.layout))
	n.openScripts()
	if err := n.open(); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// open starts the node's parts. It takes the lock.
func (n *Node) open() error {
	n.lock()
	defer n.unlock()
	if err := n.openAccess(); err != nil {
		return err
	}
	if err := n.openAgent(); err != nil {
		return err
	}
	n.topologyChanged(nil)
	if err := n.listen(); err != nil {
		return err
	}
	if err := n.serveMetrics(); err != nil {
		return err
	}
	if n.agent != nil {
		n.tasks.Go(n.runAgent)
		n.tasks.Go(n.runWatchdog)
	}
	if err := n.restore(); n.ctx.Err() != nil {
		return nil // SHUTDOWN came during the load
	} else if err != nil {
		return err
	}
	n.startReplication()
	n.tasks.Go(n.runUpkeep)
	return nil
}

// adopt makes s the node's data, and frees what it had.
func (n *Node) adopt(s *store.Store) {
	old := n.store
	if old != nil {
		for db := range old.Databases() {
			n.replacing(old.DB(db), s.DB(db), db)
		}
		n.tracking.flushed = true
		s.Now, s.Hidden = old.Now, old.Hidden
		n.upkeep.garbage += old.Used()
		old.Close()
	}
	n.store, n.data.Store = s, s
	n.applyEvictionPolicy()
}

// reconfigured brings the node into line with a configuration that has just replaced old.
func (n *Node) reconfigured(old *Config) {
	n.applyEvictionPolicy()
	n.reconfigureReplication(old)
	n.reconfigurePersistence()
	n.reconfigureAgent(old)
}

// Addr is the address of the node's first listener.
func (n *Node) Addr() net.Addr { return n.listeners[0].Addr() }

// Done is closed when the node has stopped, whether by Close, SHUTDOWN or a signal.
func (n *Node) Done() <-chan struct{} { return n.done }

// Close stops the node at once, without saving or handing over, and waits for its goroutines.
func (n *Node) Close() error {
	n.closing.Do(func() {
		n.cancel()
		for _, l := range n.listeners {
			l.Close()
		}
		n.lock()
		if n.agent != nil {
			n.agent.reign, n.agent.retired = nil, true
			n.unlink()
		}
		for _, c := range n.clients {
			c.kill()
		}
		n.unlock()
		n.metrics.Close()
		n.tasks.Wait()
		n.disk.closeDirectory()
		n.closeAgent()
		n.store.Close()
		n.yielder.Close()
		n.log.Flush()
		close(n.done)
	})
	return nil
}
