package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
)

const (
	dialTimeout  = time.Second
	replyTimeout = 3 * time.Second // on top of the time that a sentinel may hold a request on purpose
	minRetry     = 20 * time.Millisecond
	maxRetry     = 200 * time.Millisecond
	// healthTenure is how long one sentinel's opinion is preferred, so that two that differ do not alternate.
	healthTenure = 2 * WatchPeriod
)

// ClientConfig says how to reach the sentinels.
type ClientConfig struct {
	Sentinels      []string // host:port; the others are learned from the topology
	User, Password string
	TLS            *tls.Config
	// Deployment is the only one to accept. If it is empty, the first to answer is kept.
	Deployment string
	// Logf, if set, is told when a sentinel stops or starts answering.
	Logf func(format string, args ...any)
}

// Client follows the topology on all sentinels at once and keeps the newest, even when none answers. It is safe for
// concurrent use.
type Client struct {
	config ClientConfig
	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu         sync.Mutex
	topology   *Topology
	changed    chan struct{} // closed and replaced when the topology or the health changes
	health     Health
	healthFrom string
	healthAt   time.Time
	links      map[string]*link
	preferred  string // the sentinel that last took a proposal
	localHost  string
	status     func() (Status, time.Duration)
}

// link is the client's tie to one sentinel.
type link struct {
	addr    string
	ctx     context.Context
	cancel  context.CancelFunc
	report  chan struct{}
	err     error      // why the last watch failed; guarded by Client.mu
	heardAt time.Time  // when it last took a report; guarded by Client.mu
	idle    *resp.Conn // kept between proposals; guarded by Client.mu
}

// NewClient starts to watch. It does not wait for an answer.
func NewClient(config ClientConfig) *Client {
	c := &Client{config: config, changed: make(chan struct{}), links: map[string]*link{}}
	c.topology = &Topology{Deployment: config.Deployment}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.relink()
	return c
}

// Close ends the client's connections and waits for its goroutines.
func (c *Client) Close() {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.tasks.Wait()
}

// Topology returns the newest topology seen. Its Version is 0 until a sentinel has answered.
func (c *Client) Topology() *Topology {
	t, _ := c.Watch()
	return t
}

// Watch returns the newest topology, and a channel that is closed when it or Down changes.
func (c *Client) Watch() (*Topology, <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.topology, c.changed
}

// Down reports whether the sentinels, when last heard, could not reach a node.
func (c *Client) Down(id NodeID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, found := slices.BinarySearch(c.health.Down, id)
	return found
}

// MajorityHeardAt returns the latest time since which a majority of the sentinels has each taken a report, or zero.
func (c *Client) MajorityHeardAt() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	var times []time.Time
	for _, s := range c.topology.Sentinels {
		if l := c.links[s.Addr.String()]; l != nil {
			times = append(times, l.heardAt)
		}
	}
	if len(times) == 0 {
		return time.Time{}
	}
	slices.SortFunc(times, time.Time.Compare)
	return times[(len(times)-1)/2]
}

// LocalHost returns this machine's IP address on its way to the sentinels, once Topology has a version.
func (c *Client) LocalHost() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.localHost
}

// Await returns the first topology from a sentinel that satisfies ok, which may be nil to accept any.
func (c *Client) Await(ctx context.Context, ok func(*Topology) bool) (*Topology, error) {
	for {
		t, changed := c.Watch()
		if t.Version > 0 && (ok == nil || ok(t)) {
			return t, nil
		}
		select {
		case <-changed:
		case <-c.ctx.Done():
			return t, net.ErrClosed
		case <-ctx.Done():
			return t, errors.Join(ctx.Err(), c.Err())
		}
	}
}

// Err says why no sentinel can be watched. It is nil while any can.
func (c *Client) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var reasons []string
	for _, l := range c.links {
		if l.err == nil {
			return nil
		}
		reasons = append(reasons, fmt.Sprintf("%s: %v", l.addr, l.err))
	}
	slices.Sort(reasons)
	return fmt.Errorf("no sentinel answers (%s)", strings.Join(reasons, "; "))
}

// relink keeps one link to each configured or known sentinel. The caller holds c.mu.
func (c *Client) relink() {
	wanted := slices.Clone(c.config.Sentinels)
	for _, s := range c.topology.Sentinels {
		wanted = append(wanted, s.Addr.String())
	}
	for addr, l := range c.links {
		if !slices.Contains(wanted, addr) {
			l.cancel()
			delete(c.links, addr)
		}
	}
	for _, addr := range wanted {
		if c.links[addr] == nil && c.ctx.Err() == nil {
			l := &link{addr: addr, report: make(chan struct{}, 1), err: errors.New("not reached yet")}
			l.ctx, l.cancel = context.WithCancel(c.ctx)
			c.links[addr] = l
			c.tasks.Go(func() { c.keepWatching(l) })
			c.tasks.Go(func() { c.keepReporting(l) })
		}
	}
}

func (c *Client) dial(ctx context.Context, addr string) (*resp.Conn, error) {
	conn, err := resp.Dialer{TLS: c.config.TLS, User: c.config.User, Password: c.config.Password, Timeout: dialTimeout}.Dial(ctx, addr)
	if err == nil {
		conn.Timeout = WatchPeriod + replyTimeout
	}
	return conn, err
}

// redial runs session on one connection after another until the link ends.
func (c *Client) redial(l *link, session func(*resp.Conn) error, failed func(error)) {
	for delay := minRetry; ; delay = min(2*delay, maxRetry) {
		conn, err := c.dial(l.ctx, l.addr)
		if err == nil {
			began := time.Now()
			stop := context.AfterFunc(l.ctx, func() { _ = conn.Close() })
			err = session(conn)
			stop()
			_ = conn.Close()
			if time.Since(began) > maxRetry {
				delay = minRetry
			}
		}
		if l.ctx.Err() == nil {
			failed(err)
		}
		if !sleep(l.ctx, delay) {
			return
		}
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (c *Client) keepWatching(l *link) {
	c.redial(l, func(conn *resp.Conn) error { return c.watch(l, conn) }, func(err error) {
		c.mu.Lock()
		var refused resp.ServerError
		news := l.err == nil || errors.As(err, &refused) && err.Error() != l.err.Error()
		l.err = err
		c.mu.Unlock()
		if news && c.config.Logf != nil {
			c.config.Logf("Cannot watch sentinel %s: %v", l.addr, err)
		}
	})
	c.keepIdle(l, nil)
}

func (c *Client) watch(l *link, conn *resp.Conn) error {
	var health Health
	for {
		base := c.Topology()
		reply, err := conn.Do(ControlCommand, VerbWatch, base.Deployment, strconv.FormatUint(base.Version, 10), health.Tag)
		if err != nil {
			return err
		}
		u, err := decodeUpdate(reply.Text)
		if err != nil {
			return err
		}
		if u.Health != nil {
			health = *u.Health
		}
		next := base
		if u.Changes != nil && u.Changes.Version > c.Topology().Version {
			if next, err = u.patch(base); err != nil {
				return err
			}
		}
		if err := c.accept(l, conn, next, health); err != nil {
			return err
		}
	}
}

func (c *Client) accept(l *link, conn *resp.Conn, t *Topology, health Health) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if mine := c.topology.Deployment; mine != "" && t.Version > 0 && t.Deployment != mine {
		return fmt.Errorf("it belongs to deployment %s, not %s", t.Deployment, mine)
	}
	l.err = nil
	if c.localHost == "" {
		c.localHost, _, _ = net.SplitHostPort(conn.Socket.LocalAddr().String())
	}
	news := t.Version > c.topology.Version
	if news {
		c.topology = t
		c.relink()
	}
	if c.healthFrom == l.addr || time.Since(c.healthAt) > healthTenure {
		news = news || !slices.Equal(health.Down, c.health.Down)
		c.health, c.healthFrom, c.healthAt = health, l.addr, time.Now()
	}
	if news {
		close(c.changed)
		c.changed = make(chan struct{})
	}
	return nil
}
