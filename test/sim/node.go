package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/cluster/insync"
)

// entry is one byte of a stream. No two are alike, so two streams that share one share all before it.
type entry struct {
	id    uint64
	epoch cluster.Epoch // of the last marker up to here
}

// node is a machine and its disk.
type node struct {
	*host
	w          *world
	profile    cluster.Profile
	always     bool // appendfsync always
	disk       []entry
	wholeSince cluster.Incarnation // 0 if the disk may lack acknowledged entries
	run        *run
}

// run is one incarnation's memory.
type run struct {
	*node
	self     cluster.Member
	topology *cluster.Topology
	watchAt  map[*sentinel]time.Duration
	role     insync.Role
	log      []entry
	grants   insync.Grants
	retryAt  time.Duration

	master    *insync.Master
	lease     insync.Lease
	followers []*link
	held      []request

	upstream *link
}

// link is a replica's connection to a master, bound to one epoch.
type link struct {
	master, replica *run
	epoch           cluster.Epoch
	down, up        stream
	sent            int
	openedAt        time.Duration
	synced          bool
	unfenced        bool // see NoFence
}

func (w *world) addNode(profile cluster.Profile) *node {
	n := &node{w: w, host: w.newHost(fmt.Sprint("n", len(w.nodes))), profile: profile}
	n.profile.Addr, n.profile.Clustered = cluster.Addr{Host: n.name, Port: 1}, true
	w.nodes = append(w.nodes, n)
	n.newIdentity()
	return n
}

func (n *node) newIdentity() {
	n.profile.ID = cluster.NodeID(fmt.Sprintf("%040x", len(n.w.byID)+1))
	n.w.byID[n.profile.ID] = n
	n.disk, n.wholeSince = nil, 0
}

func (n *node) start() {
	if n.run != nil {
		return
	}
	w := n.w
	if n.profile.Incarnation++; n.wholeSince == 0 {
		n.wholeSince = n.profile.Incarnation
	}
	r := &run{
		node: n, self: cluster.Member{ID: n.profile.ID, Incarnation: n.profile.Incarnation}, topology: &cluster.Topology{},
		watchAt: map[*sentinel]time.Duration{}, log: slices.Clone(n.disk), grants: insync.NewGrants(w.clock(n.host)),
	}
	n.run = r
	w.every(n.host, tickEvery, func() bool { return r.alive() && r.tick() })
	w.every(n.host, max(cluster.ReportPeriod(n.profile.DownAfter), 2*tickEvery), func() bool { return r.alive() && r.report() })
}

// stop ends the process. Only a clean stop or appendfsync always leaves the disk whole.
func (n *node) stop(clean bool) {
	r, w := n.run, n.w
	if r == nil {
		return
	}
	if n.disk = r.log; !clean && !n.always {
		n.disk, n.wholeSince = r.log[:w.rng.IntN(len(r.log)+1)], 0
	}
	n.run, n.pausedUntil = nil, 0
	if w.chance(75) { // otherwise the whole machine went, and nobody is told
		r.hangUp()
		for _, s := range w.sentinels {
			w.send(n.host, s.host, func() { s.detector.Gone(r.self) })
		}
	}
}

func (r *run) alive() bool           { return r.run == r }
func (r *run) now() time.Duration    { return r.w.clock(r.host) }
func (r *run) end() int64            { return int64(len(r.log)) }
func (r *run) shard() *cluster.Shard { return r.topology.ShardOf(r.self.ID) }

func (r *run) position() cluster.Position {
	if len(r.log) == 0 {
		return cluster.Position{}
	}
	return cluster.Position{Epoch: r.log[len(r.log)-1].epoch, Offset: r.end()}
}

func (r *run) report() bool {
	w := r.w
	status := cluster.Status{
		Member: r.self, Version: r.topology.Version, Epoch: r.role.Epoch, Position: r.position(),
		WholeSince: r.wholeSince, Priority: 100, WallClock: 1,
	}
	for _, s := range w.sentinels {
		w.send(r.host, s.host, func() {
			w.messages++
			s.detector.Report(status, w.clock(s.host))
			s.inform(r.node)
		})
	}
	return true
}

func (r *run) install(t *cluster.Topology) {
	if t.Version <= r.topology.Version {
		return
	}
	r.topology = t
	role := insync.RoleOf(t, r.self)
	if role == r.role {
		if r.master != nil {
			wasWritable := r.writable()
			if r.master.Install(t, r.end(), r.now()); wasWritable && !r.writable() {
				r.held = nil
			}
			r.release()
		}
		return
	}
	if r.role = role; r.w.Sabotage == NoFence && r.upstream != nil {
		r.upstream.unfenced, r.upstream = true, nil
	}
	r.hangUp()
	r.master, r.held, r.retryAt = nil, nil, 0
	if role.Duty == insync.Lead {
		notBefore := r.grants.ClearAt(r.shard())
		if r.w.Sabotage == NoLeaseWait {
			notBefore = 0
		}
		r.append()
		r.master, r.lease = insync.NewMaster(t, r.self, r.end(), notBefore, r.now()), insync.Lease{}
	}
	r.report()
	r.tick()
}

func (r *run) propose(p cluster.Proposal) {
	if r.now() >= r.retryAt {
		r.retryAt = r.now() + retryEvery
		r.w.propose(r.host, p, nil)
	}
}

func (r *run) tick() bool {
	switch {
	case !r.topology.Current(r.self):
		r.propose(cluster.Register{Profile: r.profile})
	case r.master != nil:
		d := r.master.Tick(r.end(), r.now())
		if d.RevokeLease {
			r.lease.Revoke()
		}
		r.lease.Resize(r.master.LeaseLength())
		if d.Probe {
			r.probe()
		}
		if d.Proposal != nil {
			r.propose(*d.Proposal)
		} else if d.SetLease != nil {
			r.propose(*d.SetLease)
		} else if s := r.shard(); s.Phase == cluster.Handover && r.master.Drained(s.Successor, r.end()) {
			r.propose(cluster.Fence{Shard: s.ID, Epoch: s.Epoch})
		}
		r.release()
	case r.role.Duty != insync.Follow:
	case r.upstream == nil:
		r.connect()
	case !r.upstream.master.alive() && r.w.chance(10), !r.upstream.synced && r.w.now-r.upstream.openedAt > 2*downAfter:
		r.hangUp() // repl-timeout
	}
	return true
}

func (r *run) append() {
	r.w.seq++
	r.log = append(r.log, entry{r.w.seq, r.role.Epoch})
	for _, l := range r.followers {
		l.feed()
	}
}

// probe appends an entry whose round trip the master measures.
func (r *run) probe() {
	r.append()
	r.master.Probed(r.end(), r.now())
}

// hangUp closes the node's replication links.
func (r *run) hangUp() {
	for _, l := range r.followers {
		l.refuse()
	}
	if l := r.upstream; l != nil {
		l.up.send(func() { l.master.dropFollower(l) })
	}
	r.followers, r.upstream = nil, nil
}

func (r *run) dropFollower(l *link) {
	if i := slices.Index(r.followers, l); i >= 0 && r.alive() {
		r.followers = slices.Delete(r.followers, i, i+1)
		r.master.Detach(l.replica.self, r.now())
	}
}

func (l *link) refuse() {
	l.down.send(func() {
		if l.open() {
			l.replica.upstream = nil
		}
	})
}

// open reports whether the replica still reads the link.
func (l *link) open() bool { return l.replica.alive() && l.replica.upstream == l }

func (r *run) connect() {
	w, m := r.w, r.w.byID[r.shard().Master].run
	if m == nil {
		return
	}
	l := &link{master: m, replica: r, epoch: r.role.Epoch, openedAt: w.now}
	l.down, l.up = stream{w: w, from: m.host, to: r.host}, stream{w: w, from: r.host, to: m.host}
	r.upstream = l
	has := r.log[:len(r.log):len(r.log)]
	l.up.send(func() { l.accept(has) })
}

// accept is the master's side of PSYNC.
func (l *link) accept(has []entry) {
	m, r, w := l.master, l.replica, l.master.w
	if !m.alive() || m.role != (insync.Role{Duty: insync.Lead, Epoch: l.epoch}) {
		l.refuse()
		return
	}
	for _, old := range slices.Clone(m.followers) {
		if old.replica.self == r.self {
			m.dropFollower(old)
			old.refuse()
		}
	}
	m.followers = append(m.followers, l)
	m.master.Attach(r.self, m.now())
	if n := len(has); n > 0 && n <= len(m.log) && m.log[n-1] == has[n-1] && !w.chance(15) {
		l.sent = n
		l.down.send(func() { l.synced = true; l.ack() })
		l.feed()
		return
	}
	l.sent = -1
	l.down.send(func() {
		if !l.open() {
			return
		}
		if w.Sabotage == NoLeave || w.Sabotage == AsyncMode {
			l.discard()
		} else {
			w.propose(r.host, cluster.LeaveInSync{Shard: r.shard().ID, Epoch: l.epoch, Node: r.self.ID}, l.discard)
		}
	})
}

// discard empties the replica, which then asks for the whole stream.
func (l *link) discard() {
	if l.open() {
		l.replica.log, l.synced = nil, true
		l.up.send(func() { l.sent = 0; l.feed() })
	}
}

func (l *link) feed() {
	if l.sent < 0 || !l.master.alive() || !slices.Contains(l.master.followers, l) {
		return
	}
	entries := l.master.log[l.sent:]
	l.sent = len(l.master.log)
	end := l.master.end()
	l.down.send(func() {
		if l.open() {
			l.replica.log = append(l.replica.log, entries...)
			l.ack()
		} else if l.unfenced && l.replica.alive() {
			l.sendAck(end)
		}
	})
}

func (l *link) ack() {
	if l.open() {
		l.sendAck(l.replica.end())
	}
}

func (l *link) sendAck(offset int64) {
	r, m := l.replica, l.master
	r.grants.Grant(l.epoch, r.now())
	l.up.send(func() {
		if m.alive() && slices.Contains(m.followers, l) {
			m.master.AckAt(r.self, offset, m.now())
			m.release()
		}
	})
}
