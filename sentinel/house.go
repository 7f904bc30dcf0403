package sentinel

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/beat"
)

const (
	// absenceLimit is how long a spare sentinel or an unused node may be down before its record goes.
	absenceLimit = 30 * time.Second
	// fewestSentinels is the size below which the group never shrinks by itself.
	fewestSentinels = 3
)

// keepHouse does the leader's chores, which are not urgent and may wait for DNS.
func (s *Sentinel) keepHouse() {
	for s.sleep(beat.Until(calmTick)) {
		s.mu.Lock()
		var chores []cluster.Proposal
		var absent cluster.SentinelID
		leads := s.planner != nil
		if leads {
			chores, absent = s.chores(s.topology), s.spareAbsentee(s.topology)
		}
		t := s.topology
		s.mu.Unlock()
		if !leads {
			continue
		}
		// A membership change takes two entries, and a leader can fall between them.
		s.membership.Lock()
		members := s.group.Load().members()
		for _, m := range t.Sentinels {
			if !slices.Contains(members, m.ID) {
				_, _ = s.commit(cluster.RemoveSentinel{ID: m.ID}) // comes up again if it fails
			}
		}
		s.membership.Unlock()
		if absent != "" {
			_, _ = s.expel(absent, false) // likewise
		}
		for _, p := range chores {
			if _, err := s.commit(p); err != nil {
				s.log.Verbosef("%T: %v", p, err)
			}
		}
	}
}

func (s *Sentinel) spareAbsentee(t *cluster.Topology) cluster.SentinelID {
	for _, m := range t.Sentinels {
		if p := s.peers[m.ID]; p != nil && !p.alive && s.now()-p.since > absenceLimit && len(t.Sentinels) > fewestSentinels {
			p.since = s.now()
			return m.ID
		}
	}
	return ""
}

// chores finds groups for waiting nodes, records stock replicas, and drops what is long gone. The caller holds s.mu.
func (s *Sentinel) chores(t *cluster.Topology) (chores []cluster.Proposal) {
	for id, n := range t.Nodes {
		if sight := s.detector.Sight(id); sight.Down && s.now()-sight.DownAt > absenceLimit && t.Disposable(id) {
			chores = append(chores, cluster.DropNode{Member: n.Member()})
		} else if n.Shard == "" && s.reporting(n) {
			if p, ok := s.placement(t, n); ok {
				chores = append(chores, p)
			}
		}
	}
	for _, f := range cluster.KnownFeatures() {
		if !t.Enabled(f) && s.allKnow(f) {
			chores = append(chores, cluster.Enable{Feature: f})
		}
	}
	for _, shard := range t.Shards {
		if sight := s.detector.Sight(shard.Master); shard.Mesh == "" && !sight.Down {
			for _, addr := range sight.Followers {
				if s.stranger(t, addr) {
					chores = append(chores, cluster.AddStock{Shard: shard.ID, Addr: addr})
				}
			}
		}
	}
	return chores
}

// allKnow reports whether every member of the raft group can read a feature's entries. The caller holds s.mu.
func (s *Sentinel) allKnow(f cluster.Feature) bool {
	return !slices.ContainsFunc(s.group.Load().members(), func(id cluster.SentinelID) bool {
		return id != s.id && (s.peers[id] == nil || !slices.Contains(s.peers[id].features, f))
	})
}

// stranger reports whether addr is certainly no known node's.
func (s *Sentinel) stranger(t *cluster.Topology, addr cluster.Addr) bool {
	for _, n := range t.Nodes {
		if s.names.same(s, n.Addr, addr) || n.Addr.Port == addr.Port && s.names.pending(n.Addr.Host, addr.Host) {
			return false
		}
	}
	return addr.Valid()
}

const (
	lookupTimeout = 2 * time.Second
	lookupLife    = time.Second
	lookupsKept   = 4096
)

// resolver tells whether two addresses are one. It answers from its last lookups and makes new ones in the background,
// so a name that resolves slowly delays nothing else.
type resolver struct {
	mu      sync.Mutex
	lookups map[string]*lookup
}

type lookup struct {
	ips     []netip.Addr
	at      time.Time // zero until the first answer
	running bool
}

func (r *resolver) same(s *Sentinel, a, b cluster.Addr) bool {
	if a.Port != b.Port || a.Host == b.Host {
		return a == b
	}
	others := r.ips(s, b.Host)
	return slices.ContainsFunc(r.ips(s, a.Host), func(ip netip.Addr) bool { return slices.Contains(others, ip) })
}

func (r *resolver) pending(hosts ...string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.ContainsFunc(hosts, func(host string) bool { return r.lookups[host] != nil && r.lookups[host].at.IsZero() })
}

func (r *resolver) ips(s *Sentinel, host string) []netip.Addr {
	if ip, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{ip.Unmap()}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lookups == nil || len(r.lookups) > lookupsKept {
		r.lookups = map[string]*lookup{}
	}
	l := r.lookups[host]
	// An answer that nobody has kept fresh may be from before the addresses were dealt again.
	if l == nil || !l.running && time.Since(l.at) > lookupLife+2*lookupTimeout {
		l = &lookup{}
		r.lookups[host] = l
	}
	if !l.running && time.Since(l.at) > lookupLife {
		l.running = true
		s.tasks.Go(func() {
			ctx, cancel := context.WithTimeout(s.ctx, lookupTimeout)
			defer cancel()
			ips, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host) // a name that does not resolve matches nothing
			for i := range ips {
				ips[i] = ips[i].Unmap()
			}
			r.mu.Lock()
			defer r.mu.Unlock()
			l.ips, l.at, l.running = ips, time.Now(), false
		})
	}
	return l.ips
}
