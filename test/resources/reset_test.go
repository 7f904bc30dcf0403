package resources

import (
	"net"
	"syscall"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// expectResetClientsToBeFreed stops the process meanwhile, so that it finds the input and the reset together.
func expectResetClientsToBeFreed(t *testing.T, p *harness.Process, inputs ...string) {
	t.Helper()
	observer := p.Dial()
	observer.AwaitInfo("connected_clients", "1")
	var clients []*harness.Client
	for range inputs {
		c := p.Dial()
		c.Must("PING")
		clients = append(clients, c)
	}
	p.Signal(syscall.SIGSTOP)
	for i, c := range clients {
		if err := c.Conn.SendRaw([]byte(inputs[i])); err != nil {
			t.Fatal(err)
		}
		if err := c.Conn.Socket.(*net.TCPConn).SetLinger(0); err != nil {
			t.Fatal(err)
		}
		c.Conn.Close()
	}
	p.Signal(syscall.SIGCONT)
	observer.AwaitInfo("connected_clients", "1")
}

const halfARequest = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100\r\nabc"

func TestANodeFreesAClientThatResets(t *testing.T) {
	t.Parallel()
	expectResetClientsToBeFreed(t, harness.StartNode(t),
		halfARequest, "PING\r\n"+halfARequest, "GET", "\r\n", "CLIENT REPLY OFF\r\nPING\r\n", "BLPOP list 0\r\n")
}

func TestAProxyFreesAClientThatResets(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	d.StartCluster(1, 0)
	expectResetClientsToBeFreed(t, d.StartProxy(), halfARequest, "PING\r\n"+halfARequest, "GET", "\r\n", "BLPOP list 0\r\n")
}
