// Package sentinel is the control plane: a member of the raft group that holds the topology, watches the nodes, runs
// failovers, and answers Redis Sentinel's commands. The decisions are in package failover; this package is their I/O.
//
// Sentinel.mu guards all that changes. No socket, disk or raft call is made under it.
package sentinel

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/health"
	"github.com/redoubt-kv/redoubt/internal/metrics"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

const (
	// historyLength is how many versions back a watcher can be and still get changes rather than the whole topology.
	historyLength = 128
	// closeLimit is how long Close waits for work that a hung disk can hold for ever.
	closeLimit = 10 * time.Second
)

// Sentinel is a running sentinel.
type Sentinel struct {
	id      cluster.SentinelID
	log     *conf.Logger
	tls     *tls.Config // for dialling; nil for plain TCP
	started time.Time
	disk    *disk
	names   resolver
	scripts *scriptRunner
	config  atomic.Pointer[Config] // replaced whole
	group   atomic.Pointer[group]  // nil until the deployment is known
	metrics *metrics.Server
	sockets []*net.UDPConn

	admission *conf.Admission

	ctx       context.Context
	cancel    context.CancelFunc
	tasks     sync.WaitGroup
	listeners []io.Closer
	closeOnce sync.Once
	closeErr  error
	halted    atomic.Pointer[error] // why it stopped by itself
	wake      chan struct{}         // runs the next tick at once
	probeNow  chan struct{}         // likewise the next probe of the disk

	configuring sync.Mutex // serializes changes to config
	membership  sync.Mutex // serializes changes to the raft configuration; taken before mu

	mu       sync.Mutex
	topology *cluster.Topology
	history  []*cluster.Topology
	changed  chan struct{} // closed and replaced when the topology, the health or ready changes
	// ready is set once the topology has caught up with the leader's. Until then it is a replay, not news.
	ready    bool
	detector *failover.Detector
	planner  *failover.Planner // nil unless this sentinel leads and has applied the whole log
	watching
	leading
	standing
	clocks     map[cluster.NodeID]*health.ClockMeter
	peers      map[cluster.SentinelID]*peer
	self       cluster.Sentinel // what the others are told
	probes     map[cluster.NodeID]*probe
	sessions   map[*session]struct{}
	listening  map[*session]struct{} // the sessions with subscriptions
	sessionIDs int64
	timeline   []happening
	promotions int
}

// Start opens the sentinel's ports and state. It returns without waiting for the other sentinels.
func Start(config Config) (_ *Sentinel, err error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	s := &Sentinel{
		started: time.Now(), wake: make(chan struct{}, 1), topology: &cluster.Topology{}, changed: make(chan struct{}),
		probeNow: make(chan struct{}, 1),
		peers:    map[cluster.SentinelID]*peer{}, probes: map[cluster.NodeID]*probe{},
		sessions: map[*session]struct{}{}, listening: map[*session]struct{}{}, clocks: map[cluster.NodeID]*health.ClockMeter{},
	}
	s.detector, s.knocking = failover.NewDetector(s.now()), map[cluster.NodeID]bool{}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}()
	if s.log, err = config.OpenLog('X'); err != nil {
		return nil, err
	}
	s.admission = conf.NewAdmission(s.log)
	if err := config.FitMaxClients(conf.ReservedWithLinks(), s.log); err != nil {
		return nil, err
	}
	if s.tls, err = config.ClientTLS(); err != nil {
		return nil, err
	}
	inside, outside, err := s.listen(&config)
	if err != nil {
		return nil, err
	}
	if s.disk, err = openDisk(s.ctx, config.stateDir(), s.halt); err != nil {
		return nil, err
	}
	stored := s.disk.record()
	s.id = stored.ID
	if err := config.override(stored.Overrides); err != nil {
		return nil, err
	}
	s.config.Store(&config)
	s.scripts = newScriptRunner(s)
	for _, p := range stored.Peers {
		s.peer(p.ID).announced = p.Addr
	}
	if config.Recover {
		if err := s.recoverAlone(); err != nil {
			return nil, err
		}
	}
	if stored.Deployment != "" {
		if err := s.openGroup(); err != nil {
			return nil, err
		}
	}
	if err := s.serveMetrics(); err != nil {
		return nil, err
	}
	s.log.Noticef("Sentinel ID is %s, port %d", s.id, config.AnnouncedPort())
	if len(config.Sentinels) == 0 && stored.Deployment == "" {
		s.log.Warningf("No sentinels directive: this sentinel forms a group of one, and will not find others by itself")
	}
	for _, l := range inside {
		s.tasks.Go(func() { s.accept(l, false) })
	}
	for _, l := range outside {
		s.tasks.Go(func() { s.accept(l, true) })
	}
	for _, socket := range s.sockets {
		s.tasks.Go(func() { s.receivePackets(socket) })
	}
	s.tasks.Go(s.keepMembership)
	s.tasks.Go(s.keepTicking)
	s.tasks.Go(s.keepHouse)
	s.tasks.Go(s.keepProbingDisk)
	s.tasks.Go(s.keepReviewing)
	return s, nil
}

func (s *Sentinel) listen(config *Config) (inside, outside []net.Listener, err error) {
	if inside, err = config.Listen(); err != nil {
		return nil, nil, err
	}
	if config.TLS.Outgoing() {
		outside, err = config.ListenTLS(config.ExternalPort)
	} else {
		outside, err = config.ListenTCP(config.ExternalPort)
	}
	for _, l := range append(outside, inside...) {
		s.listeners = append(s.listeners, l)
	}
	if err != nil {
		return nil, nil, err
	}
	return inside, outside, s.listenPackets(inside, config.AnnouncedPort())
}

// Close stops the sentinel. It stays a member of its group.
func (s *Sentinel) Close() error {
	s.closeOnce.Do(func() {
		s.cancel()
		s.metrics.Close()
		for _, l := range s.listeners {
			_ = l.Close()
		}
		released := make(chan error, 1)
		go func() { released <- s.release() }()
		select {
		case s.closeErr = <-released:
		case <-time.After(closeLimit):
			s.closeErr = fmt.Errorf("stopped without closing the raft log, after waiting %v for the disk", closeLimit)
		}
		if cause := s.halted.Load(); cause != nil {
			s.closeErr = errors.Join(*cause, s.closeErr)
		}
		s.log.Flush()
	})
	return s.closeErr
}

// release waits for the sentinel's goroutines, and closes its files.
func (s *Sentinel) release() (err error) {
	s.membership.Lock() // a group that is opening has finished, and no other will
	g := s.group.Load()
	s.membership.Unlock()
	if g != nil {
		err = g.close()
	}
	s.tasks.Wait()
	if s.disk != nil {
		err = errors.Join(err, s.disk.store.Close())
	}
	return err
}

// halt stops a sentinel that cannot safely go on. Close returns the cause.
func (s *Sentinel) halt(cause error) {
	if s.halted.CompareAndSwap(nil, &cause) {
		s.log.Warningf("Stopping: %v", cause)
	}
	s.cancel()
}

// Done is closed when the sentinel begins to stop, which SHUTDOWN can ask for.
func (s *Sentinel) Done() <-chan struct{} { return s.ctx.Done() }

// now is never 0, which stands for "never".
func (s *Sentinel) now() failover.Time { return time.Since(s.started) + 1 }

func (s *Sentinel) current() *cluster.Topology {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.topology
}

// install publishes the topology that raft has just produced.
func (s *Sentinel) install(t *cluster.Topology) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.topology
	s.topology = t
	maps.DeleteFunc(s.clocks, func(id cluster.NodeID, _ *health.ClockMeter) bool { return t.Nodes[id] == nil })
	s.history = append(s.history[max(0, len(s.history)-historyLength+1):], t)
	if s.ready {
		s.announceChanges(old, t)
	}
	s.broadcast()
	s.nudge()
}

// broadcast wakes every watcher. The caller holds s.mu.
func (s *Sentinel) broadcast() {
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *Sentinel) nudge() { signal(s.wake) }

// signal wakes whoever waits on a channel that has room for one, unless that is already due.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// await waits, for at most limit, until ok holds. ok is called under s.mu.
func (s *Sentinel) await(limit time.Duration, ok func() bool) bool {
	timeout := time.After(limit)
	for {
		s.mu.Lock()
		done, changed := ok(), s.changed
		s.mu.Unlock()
		if done {
			return true
		}
		select {
		case <-changed:
		case <-timeout:
			return false
		case <-s.ctx.Done():
			return false
		}
	}
}

// sleep reports false if the sentinel stops first.
func (s *Sentinel) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-s.ctx.Done():
		return false
	}
}
