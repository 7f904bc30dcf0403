package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/cluster/insync"
	"github.com/redoubt-kv/redoubt/internal/beat"
	"github.com/redoubt-kv/redoubt/node/config"
)

const (
	// A master has short deadlines to keep while it hands over, or a replica comes or goes.
	busyTick = 20 * time.Millisecond
	idleTick = 100 * time.Millisecond
	// submitTimeout is how long the agent waits for one of its own proposals before it thinks again.
	submitTimeout = time.Second
	// proposeTimeout is how long a client's command waits for the sentinels.
	proposeTimeout = 10 * time.Second
)

// agent ties a node to the sentinels: it registers, reports, and takes the role that the topology assigns. A node without
// the sentinels directive has none.
type agent struct {
	// These need no lock.
	client          *cluster.Client
	self            cluster.Member
	wake            chan struct{}
	published       atomic.Pointer[report] // read by the client's goroutines, so that a busy executor is not taken for dead
	watchdog        watchdog
	identityChanged chan struct{}

	claims     claims
	wholeSince cluster.Incarnation // 0 until the data files are loaded
	divergence divergence
	refusal    error         // why this run may never register, or nil
	installed  chan struct{} // closed and replaced with each topology
	submitting bool
	complaint  string

	role       insync.Role
	roleSince  time.Duration // when the node last became unable to serve
	shard      cluster.ShardID
	wasMaster  bool // clients may take it for the master
	lastMaster cluster.NodeID
	ejections  int // by its earlier reigns
	grants     insync.Grants
	reign      *reign        // nil unless it leads
	leaving    bool          // it is shutting down, and would rather not lead
	retired    bool          // it has stopped following, and takes no new role
	linkedAt   time.Duration // when it last led, or had its link up
	syncSince  time.Duration // when the full sync in progress was noticed, or 0
}

type report struct {
	status cluster.Status
	madeAt time.Duration // the executor's clock
	period time.Duration
	vitals vitals
}

// openAgent reads the node's identity, and starts its agent if it has sentinels. It runs before any other goroutine.
func (n *Node) openAgent() (err error) {
	cfg := &n.config
	n.topology = &cluster.Topology{}
	name := groupIdentityFile
	if cfg.ClusterEnabled {
		name = cfg.ClusterConfigFile
	} else if len(cfg.Sentinels) == 0 {
		return nil
	}
	if n.identity, err = openIdentity(cfg.Path(name)); err != nil {
		return err
	}
	stored := n.identity.get()
	if n.id = stored.ID; len(cfg.Sentinels) == 0 {
		return n.openAlone(stored)
	}
	if t := stored.Topology; t != nil && t.ShardOf(n.id) != nil && len(t.ShardOf(n.id).Slots) > 0 {
		n.log.Warningf("The slots that this node owned without sentinels are not carried over; assign them again")
	}
	tlsConfig, err := cfg.ClientTLS()
	if err != nil {
		return err
	}
	a := &agent{
		self: cluster.Member{ID: n.id, Incarnation: nextIncarnation(stored.Incarnation)}, lastMaster: stored.LastMaster,
		identityChanged: make(chan struct{}, 1),
		wake:            make(chan struct{}, 1), installed: make(chan struct{}), grants: insync.NewGrants(time.Since(n.started)),
	}
	a.watchdog.wake = make(chan struct{}, 1)
	a.claims.previous = stored
	a.claims.standing.Store(keepsEveryWrite(cfg))
	if err := n.identity.update(func(id *identity) error {
		id.Incarnation = a.self.Incarnation
		id.Topology = nil
		id.withdrawClaim()
		return nil
	}); err != nil {
		return err
	}
	a.client = cluster.NewClient(cluster.ClientConfig{
		Sentinels: cfg.Sentinels, User: cfg.SentinelUser, Password: cfg.SentinelPass, TLS: tlsConfig,
		Deployment: stored.Deployment, Logf: n.log.Warningf,
	})
	n.agent, n.repl.following = a, true
	n.log.SetRole('S')
	n.warnOfOverriddenSettings()
	n.log.Noticef("Node %s waits for the sentinels to give it a role", n.id)
	return nil
}

// openAlone gives a cluster node without sentinels a topology of its own, in which it is for ever the master.
func (n *Node) openAlone(stored identity) error {
	if stored.Deployment != "" {
		return errors.New(n.identity.path + " belongs to a node that has sentinels; give the sentinels directive, or remove the file")
	}
	profile := n.profile("127.0.0.1")
	profile.Incarnation = 1
	var err error
	n.topology, err = n.applyAlone(cluster.Register{Profile: profile})
	return err
}

func (n *Node) applyAlone(p cluster.Proposal) (t *cluster.Topology, err error) {
	err = n.identity.update(func(id *identity) (err error) {
		t, err = cmp.Or(id.Topology, &cluster.Topology{}).Apply(p)
		id.Topology = t
		return err
	})
	return t, err
}

// closeAgent runs when the node's goroutines have ended.
func (n *Node) closeAgent() {
	if n.agent != nil {
		n.agent.client.Close()
	}
	if n.identity != nil {
		_ = n.identity.lock.Close() // nothing was written to it
	}
}

// profile describes the node by its present configuration.
func (n *Node) profile(localHost string) cluster.Profile {
	cfg := &n.config
	p := cluster.Profile{
		ID: n.id, Clustered: cfg.ClusterEnabled, Mode: cluster.Async, MinReplicas: cfg.MinReplicasToWrite,
		Addr: cluster.Addr{Host: cfg.ReplicaAnnounceIP, Port: cfg.ReplicaAnnouncePort},
	}
	if cfg.ReplicationMode == config.Sync {
		p.Mode, p.Lease = cluster.Sync, cfg.ReadLease
	}
	if cfg.ClusterEnabled {
		p.Hostname, p.HumanName, p.DownAfter = cfg.ClusterAnnounceHostname, cfg.ClusterAnnounceHumanNodename, cfg.ClusterNodeTimeout
		p.Addr = cluster.Addr{Host: cmp.Or(cfg.ClusterAnnounceIP, p.Addr.Host), Port: cmp.Or(cfg.ClusterAnnouncePort, p.Addr.Port)}
		if cfg.TLS.Outgoing() {
			p.Addr.Port = cmp.Or(cfg.ClusterAnnounceTLSPort, p.Addr.Port)
		}
	} else {
		p.ReplicaOf, _ = cluster.ParseAddr(cfg.ReplicaOf) // zero if there is none
	}
	p.Addr = cluster.Addr{Host: cmp.Or(p.Addr.Host, boundHost(cfg.Bind, localHost)), Port: cmp.Or(p.Addr.Port, cfg.AnnouncedPort())}
	p.External, _ = cluster.ParseAddr(cfg.ExternalAnnounce) // likewise
	return p
}

// boundHost returns host if the node listens there, and otherwise the first address at which it does.
func boundHost(bind []string, host string) string {
	first := ""
	for _, b := range bind {
		switch b = strings.TrimPrefix(b, "-"); b {
		case host, "*", "0.0.0.0":
			return host
		case "::*", "::":
		default:
			first = cmp.Or(first, b)
		}
	}
	return cmp.Or(first, host)
}

func (a *agent) nudge() { signal(a.wake) }

// signal wakes whoever waits on a channel that has room for one, unless that is already due.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// runAgent keeps the node's role in line with the topology, and reports to the sentinels. It takes the lock.
func (n *Node) runAgent() {
	a := n.agent
	timer := time.NewTimer(idleTick)
	defer timer.Stop()
	for joined := false; ; {
		t, changed := a.client.Watch()
		joining := !joined && t.Version > 0
		var err error
		if joining {
			err = n.joinDeployment(t)
			joined = err == nil
		}
		n.lock()
		if err != nil {
			n.complain(err)
		} else {
			n.tendAgent(t)
		}
		now := n.status()
		before := a.published.Swap(now)
		a.watchdog.killable.Store(false)
		wait := n.nextAgentTick()
		n.unlock()
		if joining && joined {
			a.client.StartReporting(n.currentReport)
		} else if before != nil && now.isNews(before) {
			a.client.ReportNow()
		}
		if before != nil && before.vitals.sickness.Cause != now.vitals.sickness.Cause {
			signal(a.watchdog.wake)
		}
		timer.Reset(wait)
		select {
		case <-n.ctx.Done():
			return
		case <-changed:
		case <-a.wake:
		case <-timer.C:
		}
	}
}

// joinDeployment stores what must be on disk before the node acts on its first topology. It takes the lock.
func (n *Node) joinDeployment(t *cluster.Topology) error {
	if err := n.checkLastRun(t); err != nil {
		return err
	}
	return n.identity.update(func(id *identity) error {
		id.Deployment = t.Deployment // so that a restart cannot take the node to another
		return nil
	})
}

func (n *Node) nextAgentTick() time.Duration {
	r := n.agent.reign
	if r == nil || r.handover == nil && r.master.Steady() {
		return beat.Until(idleTick)
	}
	if untilOpen := r.master.OpensAt() - n.clock; untilOpen > 0 {
		return min(untilOpen, busyTick)
	}
	return beat.Until(busyTick)
}

func (r *report) isNews(before *report) bool {
	s, old := &r.status, &before.status
	return s.Version != old.Version || s.Loading != old.Loading || s.Linked != old.Linked || s.Stopping != old.Stopping ||
		s.WholeSince != old.WholeSince
}

// currentReport is what the sentinels are sent. It needs no lock.
func (n *Node) currentReport() (cluster.Status, time.Duration) {
	r := n.agent.published.Load()
	status := r.status
	status.Sickness = n.sickness()
	status.Busy = time.Since(n.started)-r.madeAt >= minStall
	status.WallClock = time.Now().UnixMilli()
	return status, r.period
}

func (n *Node) tendAgent(t *cluster.Topology) {
	a, old := n.agent, n.topology
	if t.Version == 0 || n.ctx.Err() != nil {
		return
	}
	n.topology = t
	if n.takeRole(t != old) || t != old {
		n.topologyChanged(old)
		n.releaseHeld()
		close(a.installed)
		a.installed = make(chan struct{})
	}
	profile := n.profile(a.client.LocalHost())
	profile.Incarnation = a.self.Incarnation
	switch known := t.Nodes[n.id]; {
	case a.refusal != nil:
	case known != nil && known.Incarnation > a.self.Incarnation:
		n.giveUpIdentity()
	case known == nil || known.Profile != profile:
		n.submit(cluster.Register{Profile: profile})
	}
	if a.reign != nil {
		n.tendReign()
	} else if a.role.Duty == insync.Follow {
		n.tendFollowing()
	}
}

// submit sends one of the agent's own proposals, unless another is on its way. The next tick repeats it if it is still due.
func (n *Node) submit(p cluster.Proposal) {
	a := n.agent
	if a.submitting {
		return
	}
	a.submitting = true
	n.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(n.ctx, submitTimeout)
		defer cancel()
		_, err := a.client.Commit(ctx, p)
		n.lock()
		defer n.unlock()
		_, registering := p.(cluster.Register)
		if a.submitting = false; err == nil {
			a.complaint = ""
			a.nudge()
		} else if errors.Is(err, cluster.ErrRunsTwice) && n.topology.Nodes[n.id] != nil {
			n.giveUpIdentity()
		} else if n.ctx.Err() == nil && (registering || !errors.Is(err, cluster.ErrStale)) {
			n.complain(err)
		}
	})
}

// giveUpIdentity is for a process that shares its ID with another. It stays without a role, and does not try again: by the
// time that the other has gone, this one's data is out of date.
func (n *Node) giveUpIdentity() {
	a := n.agent
	a.refusal = fmt.Errorf("refused: the node at %s runs with the same identity, so one of the two directories is a copy. "+
		"To run both, stop this one and remove %s", n.topology.Nodes[n.id].Addr, n.identity.path)
	n.log.Warningf("This node is %v", a.refusal)
	n.tasks.Go(a.client.Close)
}

func (n *Node) complain(err error) {
	if a := n.agent; a.complaint != err.Error() {
		a.complaint = err.Error()
		n.log.Warningf("Cannot tell the sentinels: %v", err)
	}
}

// neverLinked is the link-down time of a replica that holds nothing of its shard's, which rules it out in async mode.
const neverLinked = 1000 * time.Hour

func (n *Node) status() *report {
	a := n.agent
	n.flushStream()
	r := &report{madeAt: n.clock, period: cluster.ReportPeriod(n.downAfter()), vitals: n.vitals(), status: cluster.Status{
		Member: a.self, Version: n.topology.Version, Epoch: a.role.Epoch, WholeSince: a.wholeSince, RunID: n.runID,
		Priority: n.priority(), Loading: a.wholeSince == 0 || n.repl.dropped.active, Stopping: a.leaving, Unlisted: !n.config.ReplicaAnnounced,
		Position: n.position(), LastMaster: a.lastMaster, Volatile: !n.config.AppendOnly && len(n.config.Save) == 0,
	}}
	r.status.OutOfMemory = n.full && n.overMemory()
	r.status.ClusterDown = n.cluster != nil && n.cluster.down
	if a.divergence.active() {
		r.status.WholeSince = 0
	}
	if a.reign != nil {
		r.status.Committed = a.reign.committedWrite
	}
	if r.status.Linked = n.repl.following && !n.repl.isStale(); r.status.Linked || a.reign != nil {
		a.linkedAt = n.clock
	}
	if r.status.LinkDown = n.clock - a.linkedAt; n.repl.backlog == nil && n.repl.offset == 0 {
		r.status.LinkDown = neverLinked
	}
	for _, rep := range n.repl.replicas {
		if rep.member.ID == "" && rep.addr.Valid() && a.reign != nil {
			r.status.Followers = append(r.status.Followers, rep.addr)
		}
	}
	return r
}

func (n *Node) priority() int {
	if n.config.ClusterEnabled && n.config.ClusterReplicaNoFailover {
		return 0
	}
	return n.config.ReplicaPriority
}

// propose changes the topology, and returns it once this node and every other that can be reached have installed the
// change. A cluster.Refusal means that nothing changed; after any other error the outcome is unknown. It takes the lock.
func (n *Node) propose(ctx context.Context, p cluster.Proposal) (*cluster.Topology, error) {
	if n.agent == nil {
		t, err := n.applyAlone(p)
		n.lock()
		defer n.unlock()
		if old := n.topology; err == nil && t.Version > old.Version {
			n.topology = t
			n.topologyChanged(old)
		}
		return n.topology, err
	}
	ctx, cancel := context.WithTimeout(ctx, proposeTimeout)
	defer cancel()
	t, err := n.agent.client.Propose(ctx, p)
	if err != nil {
		return nil, err
	}
	return t, n.awaitTopology(ctx, func() bool { return n.topology.Version >= t.Version })
}

// awaitTopology waits until ok holds, which it checks under the lock after each topology. It takes the lock.
func (n *Node) awaitTopology(ctx context.Context, ok func() bool) error {
	for {
		n.lock()
		done, installed := ok(), n.agent.installed
		n.unlock()
		if done {
			return nil
		}
		select {
		case <-installed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// isDown reports whether the sentinels cannot reach a node. It needs no lock.
func (n *Node) isDown(id cluster.NodeID) bool {
	return n.agent != nil && id != n.id && n.agent.client.Down(id)
}
