package conf

import (
	"crypto/tls"
	"errors"
	"net"
	"time"
)

const (
	// These bound the descriptors of connections that maxclients does not count.
	maxUndecided   = 4
	maxTLSRefusals = 4
	// acceptPause keeps a listener from spinning while the process is out of file descriptors.
	acceptPause = 50 * time.Millisecond
	// refusalTimeout bounds the attempt to tell a client why it is turned away.
	refusalTimeout = time.Second
)

// Admission accepts a role's connections no faster than the role admits or refuses them, so that a flood waits in the
// kernel's queue and cannot use up the reserved descriptors. It is safe for concurrent use.
type Admission struct {
	log         *Logger
	undecided   chan struct{}
	tlsRefusals chan struct{}
}

// NewAdmission returns an Admission for all of a role's listeners.
func NewAdmission(log *Logger) *Admission {
	return &Admission{log: log, undecided: make(chan struct{}, maxUndecided), tlsRefusals: make(chan struct{}, maxTLSRefusals)}
}

// Accept passes on connections until the listener is closed. Each must soon lead to one call of Admit or Refuse.
func (a *Admission) Accept(l net.Listener, accepted func(net.Conn)) {
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			a.log.Warningf("Cannot accept a connection: %v", err)
			time.Sleep(acceptPause)
			continue
		}
		a.undecided <- struct{}{}
		accepted(conn)
	}
}

// Admit says that the role now counts a connection among its own.
func (a *Admission) Admit() { <-a.undecided }

// Refuse sends an error reply and closes the connection. Over TLS that waits for the client's handshake, so only a few
// clients at a time are told why.
func (a *Admission) Refuse(conn net.Conn, reason string) {
	if _, secure := conn.(*tls.Conn); !secure {
		SendRefusal(conn, reason)
		<-a.undecided
		return
	}
	select {
	case a.tlsRefusals <- struct{}{}:
		<-a.undecided
		SendRefusal(conn, reason)
		<-a.tlsRefusals
	default:
		_ = conn.Close()
		<-a.undecided
	}
}

// SendRefusal tries briefly to send an error reply, and closes the connection either way.
func SendRefusal(conn net.Conn, reason string) {
	if conn.SetDeadline(time.Now().Add(refusalTimeout)) == nil {
		_, _ = conn.Write([]byte("-" + reason + "\r\n"))
	}
	_ = conn.Close()
}
