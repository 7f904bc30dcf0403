package sentinel

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/hashicorp/raft"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
)

const (
	maxPacket   = 64 << 10
	packetQueue = 64
	// nowhere is the address that every member advertises to memberlist. The transport goes by name, so a member that
	// moves is no conflict; its real address travels as metadata.
	nowhere = "0.0.0.0:1"
)

func (s *Sentinel) listenPackets(listeners []net.Listener, port int) error {
	for _, l := range listeners {
		addr, ok := l.Addr().(*net.TCPAddr)
		if !ok || addr.Port != port {
			continue
		}
		network := "udp6"
		if addr.IP.To4() != nil {
			network = "udp4"
		}
		socket, err := net.ListenUDP(network, &net.UDPAddr{IP: addr.IP, Port: port, Zone: addr.Zone})
		if err != nil {
			return fmt.Errorf("cannot use UDP port %d: %w", port, err)
		}
		s.sockets, s.listeners = append(s.sockets, socket), append(s.listeners, socket)
	}
	return nil
}

func (s *Sentinel) receivePackets(socket *net.UDPConn) {
	buf := make([]byte, maxPacket)
	for {
		n, from, err := socket.ReadFrom(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if g := s.group.Load(); g != nil && n > 0 {
			select {
			case g.packets.received <- &memberlist.Packet{Buf: bytes.Clone(buf[:n]), From: from, Timestamp: time.Now()}:
			default:
			}
		}
	}
}

func (s *Sentinel) startGossip(g *group, key []byte) (err error) {
	g.packets = &gossipTransport{s, newStreams(s, verbGossip), make(chan *memberlist.Packet, packetQueue)}
	c := memberlist.DefaultLANConfig()
	c.Name, c.Label, c.SecretKey, c.RequireNodeNames = string(s.id), g.deployment, key, true
	c.Transport, c.Delegate, c.Events = g.packets, gossiper{s}, gossiper{s}
	c.TCPTimeout, c.SuspicionMult, c.SuspicionMaxTimeoutMult = raftIOTimeout, 3, 2
	c.GossipInterval = c.ProbeInterval // it spreads only news of members, which probes carry too
	c.EnableCompression, c.LogOutput = false, s.log.Writer(conf.Debug)
	g.gossip, err = memberlist.Create(c)
	return err
}

type gossipTransport struct {
	s        *Sentinel
	streams  *streams
	received chan *memberlist.Packet
}

var errNoName = errors.New("a peer is addressed by its ID")

func (t *gossipTransport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return net.IPv4zero.To4(), 1, nil
}
func (t *gossipTransport) PacketCh() <-chan *memberlist.Packet       { return t.received }
func (t *gossipTransport) StreamCh() <-chan net.Conn                 { return t.streams.incoming }
func (t *gossipTransport) Shutdown() error                           { return t.streams.Close() }
func (t *gossipTransport) WriteTo([]byte, string) (time.Time, error) { return time.Time{}, errNoName }
func (t *gossipTransport) DialTimeout(string, time.Duration) (net.Conn, error) {
	return nil, errNoName
}

func (t *gossipTransport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return t.streams.Dial(raft.ServerAddress(to.Name), timeout)
}

func (t *gossipTransport) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	var addr *net.UDPAddr
	t.s.mu.Lock()
	if p := t.s.peers[cluster.SentinelID(to.Name)]; p != nil {
		addr = p.packets
	}
	t.s.mu.Unlock()
	err := errors.New("no route to it is known")
	for _, socket := range t.s.sockets {
		if addr != nil && err != nil {
			_, err = socket.WriteToUDP(packet, addr) // the first socket that has a route takes it
		}
	}
	return time.Now(), err
}

// gossiper receives memberlist's calls.
type gossiper struct{ s *Sentinel }

func (gossiper) GetBroadcasts(int, int) [][]byte { return nil }
func (gossiper) LocalState(bool) []byte          { return nil }
func (gossiper) MergeRemoteState([]byte, bool)   {}

func (g gossiper) NodeMeta(int) []byte {
	g.s.mu.Lock()
	defer g.s.mu.Unlock()
	return []byte(g.s.self.Addr.String())
}

func (g gossiper) NotifyJoin(n *memberlist.Node)   { g.notify(n, true) }
func (g gossiper) NotifyUpdate(n *memberlist.Node) { g.notify(n, true) }
func (g gossiper) NotifyLeave(n *memberlist.Node)  { g.notify(n, false) }

func (g gossiper) notify(n *memberlist.Node, alive bool) {
	s, id := g.s, cluster.SentinelID(n.Name)
	if id == s.id {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.peer(id)
	if addr, err := cluster.ParseAddr(string(n.Meta)); err == nil && alive && p.packets == nil {
		p.announced = addr
	}
	if p.alive != alive {
		s.announcePeer(id, p, alive)
		p.alive, p.since = alive, s.now()
	}
}
