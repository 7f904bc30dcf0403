package chaos

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// How long a shard may go without a commit while it has a healthy member in sync, min-replicas-to-write more healthy
// nodes, and a majority of the sentinels.
const (
	generalBound = downAfter + 2*time.Second
	// ejectionBound applies to one sick replica beside a healthy one. A master that waits for down-after cannot meet it.
	ejectionBound = 600 * time.Millisecond
	// noBound applies while a fault has taken away what the shard needs.
	noBound = time.Duration(math.MaxInt64)
)

const (
	tick = 5 * time.Millisecond
	// A tick counts for no more than maxTick. The rest is time in which this process, or the machine, did not run.
	maxTick = 4 * tick
)

// liveness watches how long each shard goes without a commit.
type liveness struct {
	leastBound time.Duration // a shorter one is raised to this

	mu      sync.Mutex
	elapsed time.Duration // stalls excluded
	shards  [shards]progress
	longest time.Duration // of this round's gaps under a bound
	misses  []string
}

type progress struct {
	lastCommit time.Duration
	bound      time.Duration
	reported   bool // the present gap is among the misses
}

func newLiveness(timed bool) *liveness {
	l := &liveness{}
	if !timed {
		l.leastBound = harness.Patience
	}
	for shard := range l.shards {
		l.shards[shard].bound = noBound
	}
	return l
}

func (l *liveness) run(ctx context.Context) {
	for last := time.Now(); ctx.Err() == nil; {
		time.Sleep(tick)
		now := time.Now()
		l.advance(now.Sub(last))
		last = now
	}
}

func (l *liveness) advance(by time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.elapsed += min(by, maxTick)
	for shard := range l.shards {
		p := &l.shards[shard]
		if p.bound == noBound {
			p.lastCommit = l.elapsed // so that a bound counts from when it is set
		}
		gap := l.elapsed - p.lastCommit
		l.longest = max(l.longest, gap)
		if gap > p.bound && !p.reported {
			p.reported = true
			l.misses = append(l.misses, fmt.Sprintf("shard %d committed nothing for %v, until %s", shard, p.bound, timestamp()))
		}
	}
}

func (l *liveness) now() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.elapsed
}

func (l *liveness) committed(shard int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shards[shard].lastCommit = l.elapsed
	l.shards[shard].reported = false
}

func (l *liveness) setBound(shard int, bound time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shards[shard].bound = max(bound, l.leastBound)
}

func (l *liveness) setBounds(bound time.Duration) {
	for shard := range shards {
		l.setBound(shard, bound)
	}
}

// expect waits for something to happen, and records a miss if it does not within bound.
func (l *liveness) expect(what string, bound time.Duration, happened func() bool) bool {
	bound = max(bound, l.leastBound)
	for began := l.now(); !happened(); time.Sleep(tick) {
		if l.now()-began > bound {
			l.mu.Lock()
			l.misses = append(l.misses, fmt.Sprintf("waited %v for %s, until %s", bound, what, timestamp()))
			l.mu.Unlock()
			return false
		}
	}
	return true
}

// endRound returns what was seen since the last call.
func (l *liveness) endRound() (longest time.Duration, misses []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	longest, misses = l.longest, l.misses
	l.longest = 0
	l.misses = nil
	return longest, misses
}

// timestamp is for finding a moment in the servers' logs.
func timestamp() string { return time.Now().Format("15:04:05.000") }
