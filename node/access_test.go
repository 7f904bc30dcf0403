package node

import (
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/config"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// remoteConn is one end of a pipe that says it comes from another host.
type remoteConn struct{ net.Conn }

func (remoteConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1), Port: 1} }

// oneConnection is a listener that closes after one connection.
type oneConnection struct {
	net.Listener
	conn net.Conn
}

func (l *oneConnection) Accept() (net.Conn, error) {
	conn := l.conn
	if conn == nil {
		return nil, net.ErrClosed
	}
	l.conn = nil
	return conn, nil
}

func TestProtectedModeShutsOutOtherHostsUntilThereIsAPassword(t *testing.T) {
	cfg := config.Default()
	cfg.Bind, cfg.Port, cfg.Dir, cfg.Save, cfg.Log.Output = []string{"127.0.0.1"}, harness.Port(t), t.TempDir(), nil, io.Discard
	cfg.EnableDebugCommand = config.GateLocal
	n, err := Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = n.Close() }()
	connect := func() *resp.Conn {
		ours, theirs := net.Pipe()
		n.accept(&oneConnection{conn: remoteConn{theirs}}, false, conf.NewAdmission(n.log))
		return resp.NewConn(ours, time.Minute)
	}
	if reply, _ := connect().Receive(); !strings.HasPrefix(reply.Text, "DENIED") {
		t.Errorf("with no password: %v", reply)
	}
	harness.Dial(t, n.Addr().String()).Must("CONFIG", "SET", "requirepass", "p")
	remote := connect()
	if _, err := remote.Do("AUTH", "p"); err != nil {
		t.Errorf("with a password: %v", err)
	}
	if reply, _ := remote.Do("DEBUG", "SLEEP", "0"); !strings.Contains(reply.Text, "not allowed") {
		t.Errorf("DEBUG from another host: %v", reply)
	}
}
