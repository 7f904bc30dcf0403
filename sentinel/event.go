package sentinel

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

// Every sentinel derives its events from the changes of the topology, so a client may subscribe to any of them. The
// functions in this file are called under Sentinel.mu.

const (
	notice  = conf.Notice
	warning = conf.Warning // such an event also runs the notification script

	timelineLength = 200
	// impasseLimit is how long a shard may lack a master before the operator is told why.
	impasseLimit = 2 * time.Second
)

// happening is a line of the timeline.
type happening struct {
	At                   time.Time
	Shard, Channel, Text string
}

// announce logs and publishes an event. text renders it for clients inside or outside the nodes' network.
func (s *Sentinel) announce(level conf.Level, channel, shard string, text func(external bool) string) {
	inside, outside := text(false), text(true)
	s.log.Logf(level, "%s %s", channel, inside)
	s.timeline = append(s.timeline[max(0, len(s.timeline)-timelineLength+1):], happening{time.Now(), shard, channel, inside})
	for c := range s.listening {
		if c.external {
			c.publish(channel, outside)
		} else {
			c.publish(channel, inside)
		}
	}
	if g := s.config.Load().group(shard); g != nil && level == warning {
		s.scripts.enqueue(g.Scripts.Notification, channel, inside)
	}
}

func spaced(a cluster.Addr) string { return a.Host + " " + strconv.Itoa(a.Port) }

// instance is Redis Sentinel's way to name a server in an event.
func instance(t *cluster.Topology, shard *cluster.Shard, id cluster.NodeID, external bool) string {
	master := shard.Name + " " + spaced(t.Nodes[shard.Master].Endpoint(external))
	if id == shard.Master {
		return "master " + master
	}
	addr := t.Nodes[id].Endpoint(external)
	return fmt.Sprintf("slave %s %s @ %s", addr, spaced(addr), master)
}

func (s *Sentinel) announceNode(level conf.Level, channel string, t *cluster.Topology, id cluster.NodeID, suffix string) {
	if shard := t.ShardOf(id); shard != nil {
		s.announce(level, channel, shard.Name, func(external bool) string { return instance(t, shard, id, external) + suffix })
	}
}

// announceSickness tells of a change in what a node finds wrong with itself.
func (s *Sentinel) announceSickness(id cluster.NodeID, before cluster.Sickness) {
	now := s.detector.Sight(id).Sickness
	if now.Cause == before.Cause {
		return
	}
	if !before.IsZero() {
		s.announceNode(warning, "-sick", s.topology, id, " #"+string(before.Cause))
	}
	if !now.IsZero() {
		s.announceNode(warning, "+sick", s.topology, id, " #"+now.String())
	}
	s.nudge()
}

// announceSentinel speaks of a sentinel once for each group, as Redis does, and only once for all of a cluster's shards.
func (s *Sentinel) announceSentinel(level conf.Level, channel string, t *cluster.Topology, m cluster.Sentinel) {
	for i, shard := range t.SortedShards() {
		if shard.Mesh == "" || i == 0 {
			s.announce(level, channel, shard.Name, func(external bool) string {
				master := t.Nodes[shard.Master].Endpoint(external)
				return fmt.Sprintf("sentinel %s %s @ %s %s", m.ID, spaced(m.Endpoint(external)), shard.Name, spaced(master))
			})
		}
	}
}

func (s *Sentinel) announcePeer(id cluster.SentinelID, p *peer, alive bool) {
	for _, m := range s.topology.Sentinels {
		if m.ID == id && !alive {
			s.announceSentinel(warning, "+sdown", s.topology, m)
		} else if m.ID == id && p.missed {
			s.announceSentinel(warning, "-sdown", s.topology, m)
		}
	}
	p.missed = !alive
}

func (s *Sentinel) announceChanges(old, t *cluster.Topology) {
	for id, was := range old.Shards {
		if t.Shards[id] == nil && was.Mesh == "" {
			s.announceNode(warning, "-monitor", old, was.Master, "")
		}
	}
	for id, shard := range t.Shards {
		if was := old.Shards[id]; was == nil && shard.Mesh == "" {
			s.announceNode(warning, "+monitor", t, shard.Master, fmt.Sprint(" quorum ", t.Quorum(shard)))
		} else if was != nil {
			s.announceShard(old, was, t, shard)
		}
	}
	for id, n := range t.Nodes {
		if was := old.Nodes[id]; was != nil && was.Incarnation != n.Incarnation {
			s.announceNode(notice, "+reboot", t, id, "")
		}
	}
	for _, m := range t.Sentinels {
		if m.ID != s.id && !isMember(old, m.ID) {
			s.announceSentinel(notice, "+sentinel", t, m)
		}
	}
}

func (s *Sentinel) announceShard(old *cluster.Topology, was *cluster.Shard, t *cluster.Topology, shard *cluster.Shard) {
	from, to := old.Nodes[was.Master], t.Nodes[shard.Master]
	if was == shard && from == to {
		return
	}
	if shard.Epoch != was.Epoch && !shard.HasMaster() {
		s.announce(warning, "+new-epoch", shard.Name, func(bool) string { return fmt.Sprint(shard.Epoch) })
	}
	if was.Phase == cluster.Serving && shard.Phase != cluster.Serving {
		s.announceNode(warning, "+try-failover", t, shard.Master, "")
		if s.planner != nil {
			s.announceNode(warning, "+elected-leader", t, shard.Master, "")
		}
		s.announceNode(warning, "+failover-state-select-slave", t, shard.Master, "")
	}
	if was.Phase == cluster.Handover && shard.Phase == cluster.Serving {
		s.announceNode(warning, "-failover-abort-slave-timeout", t, shard.Master, "")
	}
	promoted := !was.HasMaster() && shard.HasMaster()
	if promoted {
		if s.promotions++; from.ID != to.ID {
			s.announceNode(warning, "+selected-slave", old, to.ID, "")
			s.announceNode(warning, "+promoted-slave", old, to.ID, "")
			s.announceNode(warning, "+failover-state-reconf-slaves", old, from.ID, "")
		}
		s.announceNode(warning, "+failover-end", old, from.ID, "")
		if shard.Lossy && shard.HoldsData() {
			s.announceNode(warning, "+possible-data-loss", t, to.ID, "")
		}
	}
	// Clients follow this event alone, so it also covers a master that comes back at another address.
	if promoted && from.ID != to.ID || !from.Stock && (from.Addr != to.Addr || from.External != to.External) {
		s.announceSwitch(shard, from, to)
	}
	for _, id := range shard.Replicas() {
		if promoted && from.ID != to.ID || !slices.Contains(was.Members, id) {
			s.announceNode(notice, "+slave", t, id, "")
		}
		before, wasIn := was.InSyncEntry(id)
		if after, isIn := shard.InSyncEntry(id); isIn && after != before {
			s.announceNode(notice, "+in-sync", t, id, "")
		} else if wasIn && !isIn && shard.Mode == cluster.Sync {
			s.announceNode(warning, "-in-sync", t, id, "")
		}
	}
}

func (s *Sentinel) announceSwitch(shard *cluster.Shard, from, to *cluster.Node) {
	s.announce(warning, "+switch-master", shard.Name, func(external bool) string {
		return shard.Name + " " + spaced(from.Endpoint(external)) + " " + spaced(to.Endpoint(external))
	})
	if g := s.config.Load().group(shard.Name); g != nil {
		role := "observer"
		if s.planner != nil {
			role = "leader"
		}
		s.scripts.enqueue(g.Scripts.Reconfig, shard.Name, role, "start",
			from.Addr.Host, strconv.Itoa(from.Addr.Port), to.Addr.Host, strconv.Itoa(to.Addr.Port))
	}
}

// failedOverLately reports whether a shard's master changed within its failover-timeout.
func (s *Sentinel) failedOverLately(shard *cluster.Shard) bool {
	return slices.ContainsFunc(s.timeline, func(h happening) bool {
		return h.Shard == shard.Name && h.Channel == "+switch-master" && time.Since(h.At) < shard.FailoverTimeout
	})
}

// announceTrouble tells of ODOWN, and of shards that cannot fail over by themselves.
func (s *Sentinel) announceTrouble(t *cluster.Topology, now failover.Time) {
	odown, stuck := map[cluster.ShardID]cluster.NodeID{}, map[cluster.ShardID]*impasse{}
	for id, shard := range t.Shards {
		down := s.detector.ObjectivelyDown(t, shard)
		if down {
			if odown[id] = shard.Master; s.odown[id] != shard.Master {
				votes := s.detector.Votes(t, t.Nodes[shard.Master])
				s.announceNode(warning, "+odown", t, shard.Master, fmt.Sprintf(" #quorum %d/%d", votes, t.Quorum(shard)))
			}
		} else if s.odown[id] == shard.Master {
			s.announceNode(warning, "-odown", t, shard.Master, "")
		}
		if !down && shard.HasMaster() {
			continue
		}
		stuck[id] = s.stuck[id]
		if stuck[id] == nil || stuck[id].epoch != shard.Epoch {
			stuck[id] = &impasse{since: now, epoch: shard.Epoch}
		}
		if why := s.obstacle(t, shard); now-stuck[id].since > impasseLimit && why != stuck[id].told && why != "" {
			stuck[id].told = why
			s.announceNode(warning, "-failover-abort-no-good-slave", t, shard.Master, "")
			s.log.Warningf("%s has no master: %s. To go on and risk losing writes: SENTINEL FAILOVER %s FORCE", shard.Name, why, shard.Name)
		}
	}
	s.odown, s.stuck = odown, stuck
}

// obstacle says why a shard that needs a master is not getting one, or returns "".
func (s *Sentinel) obstacle(t *cluster.Topology, shard *cluster.Shard) string {
	if awaited := s.awaited(t, shard); awaited != "" {
		return "waiting for " + awaited
	}
	if _, ok := s.detector.Successor(t, shard, s.now()); !ok {
		return "no replica is fit to take over"
	}
	return ""
}

func (s *Sentinel) awaited(t *cluster.Topology, shard *cluster.Shard) string {
	var addrs []string
	for _, id := range s.detector.Awaited(t, shard) {
		addrs = append(addrs, t.Nodes[id].Addr.String())
	}
	return strings.Join(addrs, ",")
}
