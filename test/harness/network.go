package harness

import (
	"bytes"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"time"
)

// Network can cut processes off from each other without privileges. Each process announces the port of a relay in front
// of it, and a relay holds back, as a lost route would, whatever is sent across a cut. Connections from the test itself
// are never cut. It needs Linux to tell whose a connection is.
type Network struct {
	t testing.TB

	mu     sync.Mutex
	healed sync.Cond
	fronts map[*Process]int
	cuts   map[[2]*Process]bool // from, to
	resets map[[2]*Process]bool // client, server
	delays map[[2]*Process]time.Duration
	open   map[*relayed]bool
	noUDP  bool
	closed bool
}

func newNetwork(t testing.TB) *Network {
	n := &Network{
		t: t, fronts: map[*Process]int{}, cuts: map[[2]*Process]bool{}, resets: map[[2]*Process]bool{},
		delays: map[[2]*Process]time.Duration{}, open: map[*relayed]bool{},
	}
	n.healed.L = &n.mu
	t.Cleanup(func() {
		n.mu.Lock()
		n.closed = true
		n.mu.Unlock()
		n.Heal()
	})
	return n
}

// CutOneWay holds back what from sends to each of to.
func (n *Network) CutOneWay(from *Process, to ...*Process) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range to {
		n.cuts[[2]*Process{from, p}] = from != p
	}
}

// Cut holds back everything between p and each of others.
func (n *Network) Cut(p *Process, others ...*Process) {
	n.CutOneWay(p, others...)
	for _, other := range others {
		n.CutOneWay(other, p)
	}
}

// Reject closes every connection between p and each of others, and each new one, as a firewall that sends resets does. To
// the others, p looks like a process that has ended.
func (n *Network) Reject(p *Process, others ...*Process) {
	n.mu.Lock()
	for _, other := range others {
		n.resets[[2]*Process{p, other}] = p != other
		n.resets[[2]*Process{other, p}] = p != other
	}
	open := slices.Collect(maps.Keys(n.open))
	n.mu.Unlock()
	for _, r := range open {
		if r.rejected() {
			_ = r.near.Close() // which ends its relay
		}
	}
}

// Delay makes everything between p and each of others take oneWay longer, in both directions. Order and throughput are kept.
func (n *Network) Delay(oneWay time.Duration, p *Process, others ...*Process) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, other := range others {
		if other != p {
			n.delays[[2]*Process{p, other}] = oneWay
			n.delays[[2]*Process{other, p}] = oneWay
		}
	}
}

// BlockUDP drops every datagram, as a firewall that was opened only for TCP does.
func (n *Network) BlockUDP() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.noUDP = true
}

// Heal ends every cut, rejection, delay and block, and delivers what was held back.
func (n *Network) Heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.cuts)
	clear(n.resets)
	clear(n.delays)
	n.noUDP = false
	n.healed.Broadcast()
}

// front starts a relay for p, and returns its port.
func (n *Network) front(p *Process) int {
	port := Port(n.t)
	listener, err := net.Listen("tcp", Loopback(port))
	if err != nil {
		n.t.Fatal(err)
	}
	packets, err := net.ListenPacket("udp", Loopback(port))
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { _, _ = listener.Close(), packets.Close() })
	if _, err := socketInode(listener.Addr().(*net.TCPAddr), &net.TCPAddr{IP: net.IPv4zero}); err != nil {
		n.t.Skipf("needs Linux's sock_diag: %v", err)
	}
	n.mu.Lock()
	n.fronts[p] = port
	n.mu.Unlock()
	go n.relayPackets(packets, p)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go (&relayed{net: n, near: conn, server: p}).run()
		}
	}()
	return port
}

func (n *Network) relayPackets(packets net.PacketConn, to *Process) {
	buf := make([]byte, 64<<10)
	for {
		size, from, err := packets.ReadFrom(buf)
		if err != nil {
			return
		}
		delay, open := n.packetRoute(from.(*net.UDPAddr).Port, to)
		if !open {
			continue
		}
		packet := bytes.Clone(buf[:size])
		time.AfterFunc(delay, func() {
			_, _ = packets.WriteTo(packet, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: to.Port}) // UDP may lose it
		})
	}
}

func (n *Network) packetRoute(fromPort int, to *Process) (delay time.Duration, open bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	route := [2]*Process{nil, to}
	for p := range n.fronts {
		if p.Port == fromPort {
			route[0] = p
		}
	}
	return n.delays[route], !n.noUDP && !n.cuts[route]
}

// relayed is one connection through a relay.
type relayed struct {
	net    *Network
	near   net.Conn
	server *Process

	identify sync.Once
	client   *Process // nil for the test itself
}

func (r *relayed) run() {
	defer func() { _ = r.near.Close() }()
	r.net.setOpen(r, true)
	defer r.net.setOpen(r, false)
	if r.rejected() {
		return
	}
	r.awaitRoute(true)
	far, err := net.Dial("tcp", r.server.Addr)
	if err != nil {
		r.awaitRoute(false)
		return
	}
	var both sync.WaitGroup
	both.Go(func() { r.pump(far, r.near, true) })
	r.pump(r.near, far, false)
	both.Wait()
}

func (n *Network) setOpen(r *relayed, open bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if open {
		n.open[r] = true
	} else {
		delete(n.open, r)
	}
}

func (r *relayed) rejected() bool {
	n := r.net
	n.mu.Lock()
	none := len(n.resets) == 0
	n.mu.Unlock()
	if none {
		return false
	}
	r.identify.Do(func() { r.client = n.owner(r.near) })
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.resets[[2]*Process{r.client, r.server}]
}

func (r *relayed) pump(to, from net.Conn, inbound bool) {
	defer func() { _ = to.Close() }()
	line := delayLine{to: to}
	defer line.drain()
	buf := make([]byte, 16<<10)
	for {
		size, err := from.Read(buf)
		delay := r.awaitRoute(inbound)
		if err != nil || line.send(buf[:size], delay) != nil {
			return
		}
	}
}

// awaitRoute waits while one direction is cut, and returns its delay.
func (r *relayed) awaitRoute(inbound bool) time.Duration {
	n := r.net
	n.mu.Lock()
	whole := len(n.cuts) == 0 && len(n.delays) == 0
	n.mu.Unlock()
	if whole {
		return 0
	}
	r.identify.Do(func() { r.client = n.owner(r.near) })
	n.mu.Lock()
	defer n.mu.Unlock()
	route := [2]*Process{r.server, r.client}
	if inbound {
		route = [2]*Process{r.client, r.server}
	}
	for n.cuts[route] && !n.closed {
		n.healed.Wait()
	}
	return n.delays[route]
}

// owner returns the process that holds the other end of conn, or nil.
func (n *Network) owner(conn net.Conn) *Process {
	inode, err := socketInode(conn.RemoteAddr().(*net.TCPAddr), conn.LocalAddr().(*net.TCPAddr))
	if err != nil {
		return nil // it has been closed
	}
	n.mu.Lock()
	processes := slices.Collect(maps.Keys(n.fronts))
	n.mu.Unlock()
	socket := fmt.Sprintf("socket:[%d]", inode)
	for _, p := range processes {
		dir := fmt.Sprintf("/proc/%d/fd/", p.pid.Load())
		files, _ := os.ReadDir(dir) // it may not be running
		for _, file := range files {
			if target, _ := os.Readlink(dir + file.Name()); target == socket {
				return p
			}
		}
	}
	return nil
}
