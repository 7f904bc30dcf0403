package insync

import (
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// The set changes through raft, so none of these times can affect safety. They decide how long a shard stalls.
const (
	// lagLimit is how far past its usual delay a replica may hold up bytes that enough others already have.
	lagLimit = 150 * time.Millisecond
	// maxUsualDelay is the most that is put down to distance. A replica that is further behind than this does not join.
	maxUsualDelay = 400 * time.Millisecond
	// applyLimit is how much longer a replica is waited for while it says that it is applying one long command, and
	// applyingLife how long each such report counts.
	applyLimit   = 15 * time.Second
	applyingLife = 3 * ApplyingPeriod
	// reconnectGrace is how long a replica whose link closed keeps its place when it cannot be spared.
	reconnectGrace = 250 * time.Millisecond
	// joinPatience is how long writes may stall for a replica that is closing the last gap, on top of its usual delay.
	joinPatience = 250 * time.Millisecond

	// An ejected replica must keep up for firstProbation before it rejoins. That doubles with each ejection, up to
	// longestProbation, until it has stayed in the set for forgiveAfter.
	firstProbation   = 2 * time.Second
	longestProbation = 64 * time.Second
	forgiveAfter     = 30 * time.Second
)

// ApplyingPeriod is how often a replica that is applying one long command says so.
const ApplyingPeriod = 50 * time.Millisecond

// standing is how far a replica is from the in-sync set. Commits wait for every replica that is not outside, so that one
// which is catching up cannot fall behind again before it joins.
type standing uint8

const (
	outside  standing = iota
	closing           // catching up with a commit offset that waits for it
	proposed          // named in a proposal that may yet commit
	inside
)

// debt is a part of the stream that has yet to be acknowledged, and since when. Only an acknowledgement of all of it ends
// it, so neither a trickle of progress nor a new connection makes it younger.
type debt struct {
	open   bool
	offset int64
	since  Time
}

// incur opens the debt, unless an older one is open.
func (d *debt) incur(offset int64, now Time) {
	if !d.open {
		*d = debt{true, offset, now}
	}
}

// pay ends the debt if acked covers it, and returns how old it was.
func (d *debt) pay(acked int64, now Time) (age time.Duration, paid bool) {
	if !d.open || acked < d.offset {
		return 0, false
	}
	d.open = false
	return now - d.since, true
}

// excuse leaves out of the debt's age a time in which the master itself was not running.
func (d *debt) excuse(stall time.Duration, now Time) { d.since = min(d.since+stall, now) }

// replica is what a master knows of one run of a replica.
type replica struct {
	cluster.Member
	standing standing
	since    Time // when it got that standing
	ended    bool // the topology knows a later run, or none
	late     bool // as of the last tick
	leftOut  bool // of a proposal on the set's present version, for being late

	linked     bool
	detachedAt Time  // when its link closed; 0 if it is linked or never was
	acked      int64 // on the present or last link; -1 for nothing
	applyingAt Time  // when it last said that it was applying one long command

	owed   debt          // the stream's end at some tick
	behind debt          // what enough other replicas had at some moment; only while it is inside or proposed
	usual  time.Duration // a moving average of how long it takes to acknowledge

	keptUp      bool // while outside: it paid its last debt in time
	keptUpSince Time
	ejections   int // recent ones, which set its probation
}

func (r *replica) setStanding(s standing, now Time) {
	r.standing = s
	r.since = now
	r.late = false
	r.keptUp = false
	r.behind = debt{}
	if s == outside {
		r.owed = debt{}
	}
}

func (r *replica) ack(offset int64, now Time) {
	r.acked = offset
	age, paid := r.owed.pay(offset, now)
	if r.standing == outside {
		if paid {
			r.noteDelayOutside(age, now)
		}
		return
	}
	// One that is not behind may still be far, which will show as soon as a nearer one joins.
	if r.behind.open {
		age, paid = r.behind.pay(offset, now)
	}
	if paid {
		r.noteDelay(age)
	}
}

// noteDelay moves the usual delay a little, so that a replica which suddenly slows down is late before it is usual.
func (r *replica) noteDelay(delay time.Duration) {
	const weight = 16
	r.usual += (min(delay, r.usual+lagLimit, maxUsualDelay) - r.usual) / weight
}

func (r *replica) noteDelayOutside(delay time.Duration, now Time) {
	if r.ejections == 0 {
		r.usual = min(delay, maxUsualDelay)
	}
	inTime := delay <= min(r.usual+lagLimit, maxUsualDelay)
	if inTime && !r.keptUp {
		r.keptUpSince = now
	}
	r.keptUp = inTime
	if delay <= maxUsualDelay { // it may have moved further away for good
		r.noteDelay(delay)
	}
}

// mayJoin reports whether a replica outside the set has kept up for long enough. A set that is short of replicas cannot be
// stalled any further, and waives the probation.
func (r *replica) mayJoin(setIsShort bool, now Time) bool {
	if !r.keptUp || r.owed.open && now-r.owed.since > maxUsualDelay {
		return false
	}
	if r.ejections == 0 || setIsShort {
		return true
	}
	return now-r.keptUpSince >= min(firstProbation<<min(r.ejections-1, 8), longestProbation)
}

// overdue reports whether a debt is older than limit.
func (r *replica) overdue(d debt, limit time.Duration, now Time) bool {
	if r.applyingAt != 0 && now-r.applyingAt <= applyingLife {
		limit += applyLimit
	}
	return d.open && now-d.since >= limit
}

// lost reports whether the replica is given up even if the set cannot spare it.
func (r *replica) lost(downAfter time.Duration, now Time) bool {
	return r.ended || r.detachedAt != 0 && now-r.detachedAt >= min(reconnectGrace, downAfter) || r.overdue(r.owed, downAfter, now)
}
