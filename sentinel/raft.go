package sentinel

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/hashicorp/raft"

	"github.com/redoubt-kv/redoubt/cluster"
)

const (
	// electionTimeout trades the time without a leader against needless elections on a busy machine.
	electionTimeout = 400 * time.Millisecond
	raftIOTimeout   = 2 * time.Second
	snapshotsKept   = 2
)

var errNoLeader = errors.New("the sentinels have no leader; a majority of them must be running")

// group is this sentinel's part in a deployment. Raft and gossip address a peer by its ID alone; Sentinel.peers says
// where that is at the moment.
type group struct {
	deployment string
	raft       *raft.Raft
	transport  *raft.NetworkTransport
	streams    *streams
	gossip     *memberlist.Memberlist
	packets    *gossipTransport
}

func (s *Sentinel) raftConfig() *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = raft.ServerID(s.id)
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = electionTimeout, electionTimeout, electionTimeout
	c.CommitTimeout = electionTimeout / 2 // only a fallback: see Sentinel.commit
	c.SnapshotInterval, c.SnapshotThreshold, c.TrailingLogs = 10*time.Second, 1024, 256
	c.ShutdownOnRemove, c.BatchApplyCh = false, true
	c.LogOutput, c.LogLevel = &raftLog{log: s.log, warnedAt: map[string]time.Time{}}, "INFO"
	return c
}

func voters(ids ...cluster.SentinelID) (c raft.Configuration) {
	for _, id := range ids {
		c.Servers = append(c.Servers, raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(id)})
	}
	return c
}

// openGroup starts raft and gossip, once the disk names a deployment.
func (s *Sentinel) openGroup() (err error) {
	s.membership.Lock()
	defer s.membership.Unlock()
	if s.ctx.Err() != nil {
		return s.ctx.Err()
	}
	stored, config, store := s.disk.record(), s.raftConfig(), s.disk.store
	snapshots, err := raft.NewFileSnapshotStore(s.disk.dir, snapshotsKept, config.LogOutput)
	if err != nil {
		return err
	}
	g := &group{deployment: stored.Deployment, streams: newStreams(s, verbRaft)}
	g.transport = raft.NewNetworkTransport(g.streams, 2, raftIOTimeout, config.LogOutput)
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("cannot start raft in %s: %w", s.disk.dir, err), g.close())
		}
	}()
	if len(stored.Founders) > 0 {
		err = raft.BootstrapCluster(config, store, store, snapshots, g.transport, voters(stored.Founders...))
		if err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
			return err
		}
	}
	m := &machine{topology: &cluster.Topology{}, publish: s.install, halt: s.halt}
	if g.raft, err = raft.NewRaft(config, m, store, store, snapshots, resendingTransport{g.transport, s}); err != nil {
		return err
	}
	if err = s.startGossip(g, stored.GossipKey); err != nil {
		return err
	}
	s.group.Store(g)
	s.tasks.Go(func() { s.followLeadership(g) })
	return nil
}

func (g *group) close() (err error) {
	if g.gossip != nil {
		err = g.gossip.Shutdown()
	}
	if g.raft != nil {
		err = errors.Join(err, g.raft.Shutdown().Error())
	}
	return errors.Join(err, g.transport.Close())
}

func (g *group) members() (ids []cluster.SentinelID) {
	for _, server := range g.raft.GetConfiguration().Configuration().Servers {
		ids = append(ids, cluster.SentinelID(server.ID))
	}
	return ids
}

// leader returns the raft leader's ID, or "". A raft that is stuck in a write does not notice that it has been deposed.
func (s *Sentinel) leader() cluster.SentinelID {
	if g := s.group.Load(); g != nil && !g.streams.suspended() {
		_, id := g.raft.LeaderWithID()
		return cluster.SentinelID(id)
	}
	return ""
}

// wait returns a raft future's error. A future is never answered if it was queued as raft shut down, or the disk hangs.
func (s *Sentinel) wait(f raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- f.Error() }()
	select {
	case err := <-done:
		return err
	case <-s.group.Load().streams.life().Done():
		return cmp.Or(s.ctx.Err(), errSuspended)
	}
}

// recoverAlone rewrites raft's state with this sentinel as the only member.
func (s *Sentinel) recoverAlone() error {
	config, store := s.raftConfig(), s.disk.store
	snapshots, err := raft.NewFileSnapshotStore(s.disk.dir, snapshotsKept, config.LogOutput)
	if err != nil {
		return err
	}
	m := &machine{topology: &cluster.Topology{}, publish: func(*cluster.Topology) {}, halt: func(error) {}}
	_, transport := raft.NewInmemTransport(raft.ServerAddress(s.id))
	if err := raft.RecoverCluster(config, recovering{m}, store, store, snapshots, transport, voters(s.id)); err != nil {
		return fmt.Errorf("cannot recover from %s: %w", s.disk.dir, err)
	}
	s.log.Warningf("Recovered as the only sentinel. Erase the state of the others before starting them. " +
		"Each shard in sync mode now waits for all its members")
	return nil
}

// recovering adds cluster.Recover to the snapshot that a recovery ends with.
type recovering struct{ *machine }

func (r recovering) Snapshot() (raft.FSMSnapshot, error) {
	t, err := r.topology.Apply(cluster.Recover{})
	return snapshot{cluster.Format, t}, errors.Join(err, r.halted)
}
