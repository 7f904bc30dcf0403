package sentinel

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/health"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

const (
	peerDialTimeout = time.Second
	eagerRound      = 50 * time.Millisecond // between rounds of greetings while this sentinel is not part of a working group
	settledRound    = time.Second
	// strangerLife is how long the address of a silent sentinel that is not a member is remembered.
	strangerLife = time.Minute
)

// peer is what is known of another sentinel.
type peer struct {
	announced cluster.Addr  // what it says its address is
	seed      string        // the configured address at which it last answered, which is preferred
	packets   *net.UDPAddr  // where it last answered, resolved; nil until it has
	alive     bool          // according to gossip
	since     failover.Time // when alive last changed
	heardAt   failover.Time
	missed    bool                 // +sdown was published
	features  []cluster.Feature    // as of its last answer
	answers   bool                 // the last greeting, in either direction, got through
	state     health.SentinelState // as of that greeting
	fastAt    failover.Time        // when its latest fast write began
	opinions  opinionLink
}

// peer returns the entry for a sentinel, which it makes if need be. The caller holds s.mu.
func (s *Sentinel) peer(id cluster.SentinelID) *peer {
	if s.peers[id] == nil {
		s.peers[id] = &peer{since: s.now()}
	}
	return s.peers[id]
}

func (s *Sentinel) addressOf(id cluster.SentinelID) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.peers[id]; p != nil && (p.seed != "" || !p.announced.IsZero()) {
		return cmp.Or(p.seed, p.announced.String())
	}
	return ""
}

func (s *Sentinel) dialPeer(addr string) (*resp.Conn, error) {
	if addr == "" {
		return nil, errors.New("its address is not known yet")
	}
	login := s.config.Load().peerLogin()
	return resp.Dialer{TLS: s.tls, User: login.User, Password: login.Password, Timeout: peerDialTimeout}.Dial(s.ctx, addr)
}

// callPeer sends one control request, and waits for at most limit.
func (s *Sentinel) callPeer(addr string, limit time.Duration, verb string, args ...string) (resp.Reply, net.Conn, error) {
	conn, err := s.dialPeer(addr)
	if err != nil {
		return resp.Reply{}, nil, err
	}
	defer context.AfterFunc(s.ctx, func() { _ = conn.Close() })()
	defer func() { _ = conn.Close() }()
	conn.Timeout = limit
	reply, err := conn.Do(append([]string{cluster.ControlCommand, verb}, args...)...)
	if reason, ok := strings.CutPrefix(reply.Text, cluster.RefusedCode+" "); ok && err != nil {
		err = cluster.Refusal(reason)
	}
	return reply, conn.Socket, err
}

// greeting is what two sentinels tell each other.
type greeting struct {
	cluster.Sentinel
	Deployment string
	GossipKey  []byte               `json:",omitempty"` // only in the answer to a sentinel that has no deployment yet
	Features   []cluster.Feature    `json:",omitempty"` // those that its release knows
	Version    uint64               `json:",omitempty"` // of its topology
	State      health.SentinelState `json:",omitzero"`
	// SinceFastWrite is the age of the latest proof that its disk is fast. An earlier release is taken at its 0.
	SinceFastWrite time.Duration `json:",omitempty"`
}

// answer is a greeting as the caller received it.
type answer struct {
	greeting
	addr          string
	local, remote net.Addr
	err           error
}

func (s *Sentinel) greeting() greeting {
	deployment := s.disk.record().Deployment
	s.mu.Lock()
	defer s.mu.Unlock()
	self := cluster.Sentinel{ID: s.id, Addr: s.self.Addr, External: s.self.External}
	return greeting{
		Sentinel: self, Deployment: deployment, Features: cluster.KnownFeatures(), Version: s.topology.Version, State: s.ownState(),
		SinceFastWrite: s.disk.store.SinceFastWrite(),
	}
}

func (s *Sentinel) greet(addr string) answer {
	a := answer{addr: addr}
	mine, _ := json.Marshal(s.greeting()) // plain fields always encode
	reply, socket, err := s.callPeer(addr, peerDialTimeout, verbGreet, string(mine))
	if a.err = err; err == nil {
		a.local, a.remote, a.err = socket.LocalAddr(), socket.RemoteAddr(), json.Unmarshal([]byte(reply.Text), &a.greeting)
	}
	if a.err == nil && !cluster.ValidID(a.ID) {
		a.err = errors.New("it is not a Redoubt sentinel")
	}
	return a
}

// greetAll greets the configured addresses, whose answers come first, and those of every known peer.
func (s *Sentinel) greetAll() []answer {
	addrs := slices.Clone(s.config.Load().Sentinels)
	s.mu.Lock()
	for _, member := range s.topology.Sentinels {
		if p := s.peer(member.ID); p.announced.IsZero() {
			p.announced = member.Addr
		}
	}
	delete(s.peers, s.id)
	for id, p := range s.peers {
		if s.ready && !p.alive && s.now()-p.since > strangerLife && !isMember(s.topology, id) {
			delete(s.peers, id)
		} else if addr := p.announced.String(); p.seed == "" && !p.announced.IsZero() && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	s.mu.Unlock()
	answers := make([]answer, len(addrs))
	var all sync.WaitGroup
	for i, addr := range addrs {
		all.Go(func() {
			answers[i] = s.greet(addr)
			s.noteAnswer(answers[i])
		})
	}
	all.Wait()
	return answers
}

func (s *Sentinel) noteAnswer(a answer) {
	mine := s.disk.record().Deployment
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, p := range s.peers {
		if cmp.Or(p.seed, p.announced.String()) == a.addr && (a.err != nil || a.ID != id) {
			p.answers = false
		}
		if p.seed == a.addr {
			p.seed = ""
		}
	}
	if a.err != nil || a.ID == s.id || mine != "" && a.Deployment != "" && a.Deployment != mine {
		return
	}
	p := s.peer(a.ID)
	p.heardAt = s.now()
	p.features = a.Features
	s.noteState(p, a.greeting)
	if slices.Contains(s.config.Load().Sentinels, a.addr) {
		p.seed = a.addr
	}
	if a.Addr.Valid() {
		p.announced = a.Addr
	}
	if tcp, ok := a.remote.(*net.TCPAddr); ok {
		p.packets = &net.UDPAddr{IP: tcp.IP, Port: tcp.Port, Zone: tcp.Zone}
	}
}

// noteState takes what a peer says of itself. The caller holds s.mu.
func (s *Sentinel) noteState(p *peer, g greeting) {
	p.answers = true
	if g.State.Sickness.Cause == cluster.DiskSlow && !g.State.Aside {
		signal(s.probeNow) // it is waiting to hear that this disk is better
	}
	p.state = g.State
	p.fastAt = s.now() - g.SinceFastWrite
	s.noteVersion(g.Version)
}

func isMember(t *cluster.Topology, id cluster.SentinelID) bool {
	return slices.ContainsFunc(t.Sentinels, func(m cluster.Sentinel) bool { return m.ID == id })
}

// locate works out this sentinel's own address: the announced one, else the configured one that it answered at, else
// the one that its peers see.
func (s *Sentinel) locate(answers []answer) cluster.Sentinel {
	config := s.config.Load()
	s.mu.Lock()
	defer s.mu.Unlock()
	addr := cluster.Addr{Host: s.self.Addr.Host, Port: config.AnnouncedPort()}
	if i := slices.IndexFunc(answers, func(a answer) bool { return a.err == nil && a.ID == s.id }); i >= 0 {
		addr, _ = cluster.ParseAddr(answers[i].addr)
	} else if !s.self.Addr.IsZero() {
		addr = s.self.Addr
	} else if i := slices.IndexFunc(answers, func(a answer) bool { return a.err == nil }); i >= 0 {
		addr.Host, _, _ = net.SplitHostPort(answers[i].local.String())
	} else if len(answers) == 0 {
		if addr.Host = "127.0.0.1"; len(config.Bind) > 0 && !strings.ContainsAny(config.Bind[0], "*-") && !net.ParseIP(config.Bind[0]).IsUnspecified() {
			addr.Host = config.Bind[0]
		}
	}
	addr = cluster.Addr{Host: cmp.Or(config.AnnounceIP, addr.Host), Port: cmp.Or(config.AnnouncePort, addr.Port)}
	if addr.Valid() {
		external, _ := cluster.ParseAddr(config.ExternalAnnounce)
		s.self = cluster.Sentinel{ID: s.id, Addr: addr, External: external}
	}
	return s.self
}

// keepMembership finds the other sentinels, founds or joins their group, and keeps this one's place and address in it.
func (s *Sentinel) keepMembership() {
	complaint, complainAt := "", s.now()+2*settledRound
	for {
		answers, delay := s.greetAll(), eagerRound
		self := s.locate(answers)
		err := s.enter(answers)
		if err == nil {
			err = s.takePlace(self, answers)
		}
		if err == nil {
			complaint, complainAt, delay = "", s.now()+2*settledRound, settledRound
		} else if s.now() > complainAt {
			if delay = settledRound / 4; err.Error() != complaint && s.ctx.Err() == nil {
				complaint = err.Error()
				s.log.Warningf("%s", complaint)
			}
		}
		if !s.sleep(delay) {
			return
		}
	}
}

// enter settles which deployment this sentinel belongs to. A group is founded only when every configured sentinel says
// that it has none, so one that lost its disk can never start a second.
func (s *Sentinel) enter(answers []answer) error {
	if s.group.Load() != nil {
		return nil
	}
	var found *answer
	var silent []string
	founders := []cluster.SentinelID{s.id}
	for _, a := range answers[:len(s.config.Load().Sentinels)] {
		switch {
		case a.err != nil:
			silent = append(silent, fmt.Sprintf("%s (%v)", a.addr, a.err))
		case a.ID == s.id:
		case a.Deployment == "":
			founders = append(founders, a.ID)
		case found != nil && found.Deployment != a.Deployment:
			return fmt.Errorf("sentinels %s and %s belong to different deployments", found.addr, a.addr)
		default:
			found = &a
		}
	}
	slices.Sort(founders)
	var err error
	switch {
	case s.disk.record().Deployment != "":
	case found != nil:
		err = s.disk.update(func(r *record) { r.Deployment, r.GossipKey = found.Deployment, found.GossipKey })
	case len(silent) > 0:
		return fmt.Errorf("a new group needs all its founding sentinels; waiting for %s", strings.Join(silent, ", "))
	case founders[0] != s.id:
		return fmt.Errorf("waiting for sentinel %s to found the group", founders[0])
	default:
		key := make([]byte, 32)
		_, _ = rand.Read(key) // documented never to fail
		err = s.disk.update(func(r *record) {
			r.Deployment, r.GossipKey, r.Founders = cluster.NewID[string](), key, slices.Compact(founders)
		})
	}
	if err != nil {
		return err
	}
	return s.openGroup()
}

// takePlace makes sure that this sentinel is a member under its present address, and has caught up.
func (s *Sentinel) takePlace(self cluster.Sentinel, answers []answer) error {
	g := s.group.Load()
	if g.streams.suspended() {
		return nil
	}
	var ours []answer
	for _, a := range answers {
		if a.err == nil && a.ID != s.id && a.Deployment == g.deployment {
			ours = append(ours, a)
		}
	}
	s.mu.Lock()
	t, ready := s.topology, s.ready
	apart := slices.DeleteFunc(slices.Clone(ours), func(a answer) bool { return s.peer(a.ID).alive })
	s.mu.Unlock()
	for _, a := range apart {
		_, _ = g.gossip.Join([]string{string(a.ID) + "/" + nowhere}) // tried again in the next round
	}
	if !ready || !slices.Contains(t.Sentinels, self) || s.leader() == "" {
		version, err := s.askToJoin(self, ours)
		if err != nil {
			return fmt.Errorf("cannot take a place among the sentinels: %w", err)
		}
		if !s.await(raftIOTimeout, func() bool { return s.topology.Version >= version }) {
			return errors.New("waiting for the raft log")
		}
		if err := s.declareGroups(); err != nil {
			return err
		}
		s.mu.Lock()
		t, s.ready = s.topology, true
		s.broadcast()
		s.mu.Unlock()
		if !ready {
			s.tasks.Go(func() { s.greetAll() }) // or the others would show it as starting until the next round
			s.log.Noticef("Ready: one of %d sentinels of deployment %s", len(g.members()), g.deployment)
		}
	}
	if slices.Equal(s.disk.record().Peers, t.Sentinels) {
		return nil
	}
	return s.disk.update(func(r *record) { r.Peers = t.Sentinels })
}

func (s *Sentinel) askToJoin(self cluster.Sentinel, peers []answer) (uint64, error) {
	if s.leader() == s.id {
		return s.admit(self)
	}
	mine, _ := json.Marshal(self) // plain fields always encode
	err := errNoLeader
	for _, a := range peers {
		var reply resp.Reply
		if reply, _, err = s.callPeer(a.addr, 2*raftIOTimeout, verbAdmit, a.Deployment, string(mine)); err == nil {
			return uint64(reply.Int), nil
		}
	}
	return 0, err
}

// declareGroups proposes the config file's groups, and whatever has been edited in them since they were last proposed.
func (s *Sentinel) declareGroups() error {
	groups := slices.DeleteFunc(slices.Clone(s.config.Load().Groups), func(g Group) bool { return g.Addr.IsZero() })
	before := Config{Groups: s.disk.record().Declared}
	if slices.Equal(groups, before.Groups) {
		return nil
	}
	for _, g := range groups {
		var p cluster.Proposal = cluster.Monitor{Name: g.Name, Addr: g.Addr, Settings: g.Settings, Login: g.Login, Declared: true}
		if was, shard := before.group(g.Name), s.current().Named(g.Name); was != nil && shard != nil {
			p = g.changes(shard.ID, *was)
		}
		var refusal cluster.Refusal
		if err := s.proposeAndSee(p); errors.As(err, &refusal) {
			s.log.Warningf("Cannot monitor %s: %v", g.Name, err)
		} else if err != nil {
			return err
		}
		if n := max(len(s.config.Load().Sentinels), len(s.group.Load().members())); g.Settings.Quorum > n {
			s.log.Warningf("%s needs a quorum of %d among %d sentinels, so it cannot fail over; list them all in the sentinels directive",
				g.Name, g.Settings.Quorum, n)
		}
	}
	return s.disk.update(func(r *record) { r.Declared = groups })
}
