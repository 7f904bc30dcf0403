package node

import (
	"cmp"
	"runtime/debug"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/internal/beat"
	"github.com/redoubt-kv/redoubt/node/internal/headroom"
	"github.com/redoubt-kv/redoubt/node/store"
)

const (
	// Background work holds the lock for a slice, then rests, so it takes about a third of the executor at most.
	workSlice = 500 * time.Microsecond
	workRest  = time.Millisecond
	// Go heap is given back to the system once this much has been let go, and that is an eighth of what is in use.
	minGarbage = 4 << 20
)

// upkeep is the state of the node's background work.
type upkeep struct {
	expiryOff    bool // by DEBUG SET-ACTIVE-EXPIRE
	expiryDB     int
	expiryRested int // how many databases in a row were found to have few expired keys
	garbage      int
	lastSecond   time.Duration
	onTrial      int // connections past maxclients that may turn out to be replicas
	// shortOfMemory is kept up to date only while a replica is past its lag limit.
	shortOfMemory bool
}

// runUpkeep does the periodic work. It takes the lock.
func (n *Node) runUpkeep() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var nextTick time.Duration
	shortOfMemory := false
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-timer.C:
		}
		n.lock()
		n.upkeep.shortOfMemory = shortOfMemory
		ticks := n.clock >= nextTick
		if ticks {
			nextTick = time.Since(n.started) + beat.Until(time.Second/time.Duration(max(n.config.Hz, 1)))
			n.tick()
		}
		rest, collect := workRest, false
		if !n.workSlice() {
			rest, collect = nextTick-time.Since(n.started), n.shouldCollect()
		}
		measure := ticks && n.pastLagLimit()
		n.unlock()
		if ticks {
			shortOfMemory = measure && headroom.Bytes() < lagReserve
		}
		if collect {
			debug.FreeOSMemory()
		}
		timer.Reset(rest)
	}
}

// tick runs hz times a second.
func (n *Node) tick() {
	n.upkeep.expiryRested = 0
	n.sampleRates()
	n.endOperatorPause()
	n.tendReplication()
	n.tendCluster()
	n.tendPersistence()
	if n.clock-n.upkeep.lastSecond >= time.Second {
		n.upkeep.lastSecond = n.clock
		n.everySecond()
	}
}

func (n *Node) everySecond() {
	n.store.Trim()
	n.policeClients()
}

// workSlice does a slice of expiry, eviction and maintenance, and reports whether there is more to do.
func (n *Node) workSlice() bool {
	if n.overMemory() && n.makeRoom() && n.overMemory() && n.mayChangeData() {
		return true
	}
	for time.Since(n.started)-n.clock < workSlice {
		if expiring := n.expireSome(); !n.store.Maintain() && !expiring {
			return false
		}
	}
	return true
}

// expireSome sweeps a few keys. It stays with a database while more of them have expired than is tolerated.
func (n *Node) expireSome() (more bool) {
	u := &n.upkeep
	for ; u.expiryRested < n.store.Databases() && n.mayChangeData() && !u.expiryOff; u.expiryRested++ {
		if db := n.store.DB(u.expiryDB); db.Timed() > 0 {
			n.data.DBIndex = u.expiryDB
			seen, expired := db.SweepExpired(func(e store.Entry) {
				n.data.Expire(e)
				n.stream.endUnit()
			})
			if tolerated := 11 - n.config.ActiveExpireEffort; expired*100 > seen*tolerated {
				return true
			}
		}
		u.expiryDB = (u.expiryDB + 1) % n.store.Databases()
	}
	return false
}

func (n *Node) shouldCollect() bool {
	u := &n.upkeep
	m := n.store.Memory()
	if u.garbage += n.store.TakeGarbage(); u.garbage < max(minGarbage, (m.Tables+m.Objects)/8) {
		return false
	}
	u.garbage = 0
	return true
}

// policeClients applies timeout, the soft output limits and maxmemory-clients.
func (n *Node) policeClients() {
	var evictable []*client
	total := int64(0)
	for _, c := range n.clients {
		if c.origin != fromNetwork || c.isReplica() {
			continue
		}
		idle := time.Duration(n.store.Now-c.active) * time.Millisecond
		if n.config.Timeout > 0 && idle > n.config.Timeout && c.subscriptions == 0 && !c.monitoring && !c.suspended() {
			n.log.Verbosef("Closing the idle client at %s", c.conn.RemoteAddr())
			c.kill()
		}
		if !c.overSince.IsZero() {
			n.enforceOutputLimit(c, c.outbox.size())
		}
		if !c.noEvict && n.config.MaxMemoryClients.Of(n.config.MaxMemory) > 0 {
			evictable, total = append(evictable, c), total+int64(c.memory())
		}
	}
	slices.SortFunc(evictable, func(a, b *client) int { return cmp.Compare(b.memory(), a.memory()) })
	for _, c := range evictable {
		if total <= n.config.MaxMemoryClients.Of(n.config.MaxMemory) {
			return
		}
		n.log.Noticef("Closing the client at %s, the largest, to stay within maxmemory-clients", c.conn.RemoteAddr())
		total -= int64(c.memory())
		n.stats.evictedClients++
		c.kill()
	}
}

// enforceOutputLimit closes a client that has left too much unread.
func (n *Node) enforceOutputLimit(c *client, unread int) {
	limit := &n.config.ClientOutputBufferLimit[c.class()]
	if limit.Exceeded(unread, &c.overSince) && !c.killed.Load() {
		n.log.Warningf("Closing the client at %s: %d unread bytes exceed client-output-buffer-limit", c.conn.RemoteAddr(), unread)
		c.kill()
	}
}
