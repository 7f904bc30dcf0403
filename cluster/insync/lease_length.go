package insync

import (
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// A short lease shortens a failover, and each renewal holds reads for one round trip to the replicas. So a master uses the
// configured length while its replicas are near, and up to DefaultLease while they are far.
const (
	// A lease is set to leaseTrips round trips when it has become shorter than half of that, or longer than twice.
	leaseTrips = 16
	// The round trip is the shortest of the last tripsKept, since the others include queueing. It is known after tripsNeeded.
	tripsKept   = 16
	tripsNeeded = 4
)

// leaseLength chooses the length of a master's leases.
type leaseLength struct {
	configured time.Duration
	wanted     time.Duration
	// proposed is the shortest length proposed on the set's present version, which may commit at any time.
	proposed time.Duration
	renewal  debt
	trips    []time.Duration
}

func newLeaseLength(configured time.Duration, s *cluster.Shard) leaseLength {
	l := leaseLength{configured: configured, proposed: cluster.MaxLease}
	l.wanted = l.bounded(s.Lease)
	return l
}

func (l *leaseLength) bounded(length time.Duration) time.Duration {
	if l.configured == 0 {
		return 0
	}
	return max(l.configured, min(length, DefaultLease))
}

// usable never exceeds what the next master will wait out.
func (l *leaseLength) usable(s *cluster.Shard) time.Duration {
	return min(l.wanted, l.proposed, s.Lease)
}

func (l *leaseLength) measured() bool { return len(l.trips) >= tripsNeeded }

// committed takes the round trip of the renewal that has just committed, if one has.
func (l *leaseLength) committed(offset int64, now Time) {
	trip, paid := l.renewal.pay(offset, now)
	if !paid {
		return
	}
	if len(l.trips) == tripsKept {
		l.trips = slices.Delete(l.trips, 0, 1)
	}
	l.trips = append(l.trips, trip)
	ideal := leaseTrips * slices.Min(l.trips)
	if l.measured() && (ideal >= 2*l.wanted || ideal <= l.wanted/2 || ideal <= l.configured) {
		l.wanted = l.bounded(ideal.Round(time.Millisecond))
	}
}

// change returns the proposal that brings the topology's length into line with the wanted one, or nil.
func (l *leaseLength) change(s *cluster.Shard) *cluster.SetLease {
	if !l.measured() || l.wanted == s.Lease && l.proposed >= s.Lease {
		return nil
	}
	l.proposed = min(l.proposed, l.wanted)
	return &cluster.SetLease{Shard: s.ID, Epoch: s.Epoch, Version: s.InSyncVersion, Lease: l.wanted}
}
