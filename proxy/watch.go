package proxy

import (
	"maps"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

const (
	upkeepPeriod = 100 * time.Millisecond
	// strandedGrace is how long a former master that is still up has to answer what it was sent.
	strandedGrace = 2 * time.Second
)

// watch keeps the routes current, and does the periodic work.
func (p *Proxy) watch() {
	ticker := time.NewTicker(upkeepPeriod)
	defer ticker.Stop()
	outages := map[cluster.ShardID]time.Time{} // since when each shard has not been healthy
	for {
		topology, changed := p.sentinels.Watch()
		informed := p.sentinels.Err() == nil
		// An opinion that no sentinel can revise must not keep a node out of use for ever.
		next := newRoutes(topology, func(id cluster.NodeID) bool { return informed && p.sentinels.Down(id) }, p.config.Group)
		outages = p.publish(next, outages)
		for current := true; current; {
			p.closeStrandedLinks(next)
			select {
			case <-p.ctx.Done():
				return
			case <-changed:
				current = false
			case <-ticker.C:
				p.dropUnusedLanes()
				p.closeIdleSessions()
				p.hot.age(time.Now())
				current = informed == (p.sentinels.Err() == nil) &&
					!slices.ContainsFunc(next.shards, func(s *shard) bool { return s.givenUp != p.overdue(outages[s.ID]) })
			}
		}
	}
}

func (p *Proxy) overdue(outage time.Time) bool {
	return !outage.IsZero() && time.Since(outage) > p.config.FailoverWait
}

// publish puts next into use, and returns the outages that go on.
func (p *Proxy) publish(next *routes, outages map[cluster.ShardID]time.Time) map[cluster.ShardID]time.Time {
	old, ongoing := p.routes.Load(), map[cluster.ShardID]time.Time{}
	for _, s := range next.shards {
		if !s.healthy {
			if ongoing[s.ID] = outages[s.ID]; ongoing[s.ID].IsZero() {
				ongoing[s.ID] = time.Now()
			}
		}
		s.givenUp = p.overdue(ongoing[s.ID])
		switch before := old.named(s.ID); {
		case s.master != "" && (before == nil || before.master != s.master):
			p.log.Noticef("The master of %s is %s", s.Name, s.master)
		case s.givenUp && before != nil && !before.givenUp:
			p.log.Warningf("%s has had no working master for %v; its requests now fail at once", s.Name, p.config.FailoverWait)
		}
	}
	p.routes.Store(next)
	close(old.replaced)
	return ongoing
}

// closeStrandedLinks ends the links to nodes that should get no more requests. This is what frees a request from a
// master that has gone silent.
func (p *Proxy) closeStrandedLinks(r *routes) {
	p.mu.Lock()
	links := slices.Collect(maps.Keys(p.links))
	p.mu.Unlock()
	for _, l := range links {
		m, known := r.members[l.addr]
		if known && (m.leads && !m.shard.givenUp || l.options.replica && !m.down) {
			l.strandedSince = time.Time{}
			continue
		}
		if l.strandedSince.IsZero() {
			l.strandedSince = time.Now()
		}
		if m.down || time.Since(l.strandedSince) > strandedGrace {
			l.close()
		} else {
			l.closeIfIdle()
		}
	}
}

func (p *Proxy) closeIdleSessions() {
	if p.config.Timeout == 0 {
		return
	}
	for _, s := range p.allSessions() {
		if since := s.idleSince.Load(); since != 0 && time.Since(p.started)-time.Duration(since) > p.config.Timeout {
			s.cancel()
		}
	}
}

func (p *Proxy) allSessions() []*session {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Values(p.sessions))
}
