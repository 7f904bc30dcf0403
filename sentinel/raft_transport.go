package sentinel

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/redoubt-kv/redoubt/cluster"
)

// resendPeriod spaces the attempts to send entries to a member that is away.
const resendPeriod = 100 * time.Millisecond

var errSuspended = errors.New("this sentinel stands aside from raft until its disk works")

// resendingTransport keeps the leader from backing off. Raft doubles its pause after each failure to send entries, up
// to 10 s, and a member that returns would be useless for that long.
type resendingTransport struct {
	*raft.NetworkTransport
	s *Sentinel
}

// AppendEntries returns a failure only once the request has lost its purpose. To raft, a resent one is merely late.
func (t resendingTransport) AppendEntries(id raft.ServerID, to raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	// Heartbeats have a short back-off of their own, and their failures are how raft reports a member that is away.
	isHeartbeat := request.PrevLogEntry == 0 && len(request.Entries) == 0 && request.LeaderCommitIndex == 0
	for {
		err := t.NetworkTransport.AppendEntries(id, to, request, response)
		if err == nil || isHeartbeat || !t.s.sleep(resendPeriod) {
			return err
		}
		g := t.s.group.Load()
		if g == nil || g.raft.State() != raft.Leader || g.raft.CurrentTerm() != request.Term || !slices.Contains(g.members(), cluster.SentinelID(id)) {
			return err
		}
	}
}

// streams carries one protocol's connections over the sentinel's port. Each begins as RESP, and so has passed TLS and AUTH.
type streams struct {
	s        *Sentinel
	verb     string
	incoming chan net.Conn
	ctx      context.Context
	cancel   context.CancelFunc

	mu        sync.Mutex
	active    context.Context // the life of the connections; it has ended while the streams are suspended
	endActive context.CancelFunc
}

func newStreams(s *Sentinel, verb string) *streams {
	l := &streams{s: s, verb: verb, incoming: make(chan net.Conn)}
	l.ctx, l.cancel = context.WithCancel(s.ctx)
	l.active, l.endActive = context.WithCancel(l.ctx)
	return l
}

// suspend closes every connection and refuses new ones, or ends that. It does not block.
func (l *streams) suspend(on bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if on {
		l.endActive()
	} else if l.active.Err() != nil {
		l.active, l.endActive = context.WithCancel(l.ctx)
	}
}

// life ends when the streams are suspended or closed.
func (l *streams) life() context.Context {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.active
}

func (l *streams) suspended() bool { return l.life().Err() != nil }

func (l *streams) Accept() (net.Conn, error) {
	select {
	case conn := <-l.incoming:
		return conn, nil
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *streams) Close() error   { l.cancel(); return nil }
func (l *streams) Addr() net.Addr { return idAddr(l.s.id) }

func (l *streams) Dial(to raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	if l.suspended() {
		return nil, errSuspended
	}
	conn, err := l.s.dialPeer(l.s.addressOf(cluster.SentinelID(to)))
	if err != nil {
		return nil, err
	}
	socket := l.bind(conn.Socket)
	if _, err := conn.Do(cluster.ControlCommand, l.verb, l.s.disk.record().Deployment, string(l.s.id), string(to)); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, socket.SetDeadline(time.Time{})
}

func (l *streams) deliver(socket net.Conn) {
	select {
	case l.incoming <- l.bind(socket):
	case <-l.ctx.Done():
	}
}

// bind ties a connection's life to that of the streams.
func (l *streams) bind(socket net.Conn) net.Conn {
	return boundConn{socket, context.AfterFunc(l.life(), func() { _ = socket.Close() })}
}

type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}

type idAddr cluster.SentinelID

func (idAddr) Network() string  { return "sentinel" }
func (a idAddr) String() string { return string(a) }
