package insync

import (
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// A lease has no messages of its own. The master asks for one by appending to its stream, and every acknowledgement is a
// grant. Since a reply waits for the stream's end to commit, it leaves only after every in-sync replica has acknowledged
// bytes that did not exist when the lease began. Each of them, if promoted, first waits out its last acknowledgement.

// DefaultLease is the longest lease that a master chooses by itself, which it does when its replicas are far away.
const DefaultLease = 250 * time.Millisecond

// Lease is a master's read lease, timed on a clock that counts suspension.
type Lease struct {
	Length time.Duration
	until  Time
}

// Renew is called after executing a batch. If it reports true the lease had run out: the caller must append to the stream
// before it lets anything else execute, and the batch's replies must wait for what it appended.
func (l *Lease) Renew(now Time) bool {
	if now < l.until {
		return false
	}
	l.until = now + l.Length
	return true
}

// Resize changes the length. A lease that was taken at a greater length ends.
func (l *Lease) Resize(length time.Duration) {
	if length < l.Length {
		l.Revoke()
	}
	l.Length = length
}

// Revoke ends the lease.
func (l *Lease) Revoke() { l.until = 0 }

// Grants is a node's record of the leases that it may have granted.
type Grants struct {
	epoch           cluster.Epoch
	latest, earlier Time // the last grant in epoch, and in any before
}

// NewGrants returns the record of a node that has just started, whose previous run may have granted until now.
func NewGrants(now Time) Grants { return Grants{latest: now, earlier: now} }

// Grant is called for each acknowledgement, after what it acknowledges was received and before it is sent.
func (g *Grants) Grant(epoch cluster.Epoch, now Time) {
	if epoch != g.epoch {
		g.epoch, g.earlier = epoch, g.latest
	}
	g.latest = now
}

// ClearAt returns when a node promoted in s may serve. The extra tenth covers clocks that run at different rates.
func (g *Grants) ClearAt(s *cluster.Shard) Time {
	last := g.latest
	if s.Released == g.epoch {
		last = g.earlier
	}
	return last + s.Lease + s.Lease/10
}
