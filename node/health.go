package node

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/beat"
	"github.com/redoubt-kv/redoubt/node/aof"
)

const (
	// stockBusyThreshold is the default busy-reply-threshold. A script that can be killed gets at least this long, so that
	// a lower threshold leaves an operator time for SCRIPT KILL.
	stockBusyThreshold = 5 * time.Second
	// An fsync that no reply waits for may take backgroundSyncFactor times as long as one that does.
	backgroundSyncFactor = 5
	// A tick that is late by minStall shows that the process was not running. starvedStalls of them in a row, which add up
	// to down-after, mean that it is starved. That ends after starvedMemory without one.
	minStall      = 250 * time.Millisecond
	starvedStalls = 3
	starvedMemory = 3 * time.Second
)

// vitals is what the watchdog needs from under the lock. The agent publishes it at each tick.
type vitals struct {
	downAfter     time.Duration
	busyThreshold time.Duration
	log           *aof.Log         // nil while the AOF is off
	sickness      cluster.Sickness // what can only be seen under the lock
}

// watchdog judges the node by its progress. It never takes the executor lock, since a stuck executor is one of the things
// that it looks for.
type watchdog struct {
	verdict atomic.Pointer[cluster.Sickness]
	// killable is set while the executor is held by a script that has not written.
	killable atomic.Bool
	wake     chan struct{}

	// The rest belongs to its goroutine.
	seen     *report
	stuckFor time.Duration // for how long of the process's own running time seen has been the latest report
	stalls   stallRun
}

// stallRun is the latest stalls of the process that came in a row: each followed the last sooner than it lasted.
type stallRun struct {
	count   int
	total   time.Duration
	endedAt time.Time
}

func (r *stallRun) add(stall time.Duration, now time.Time) {
	if ran := now.Sub(r.endedAt) - stall; ran > stall {
		*r = stallRun{}
	}
	r.count++
	r.total += stall
	r.endedAt = now
}

func (r *stallRun) starved(downAfter time.Duration, now time.Time) bool {
	return r.count >= starvedStalls && r.total >= downAfter && now.Sub(r.endedAt) < starvedMemory
}

// sickness returns what is wrong with the node. It needs no lock.
func (n *Node) sickness() cluster.Sickness {
	if n.agent != nil {
		if verdict := n.agent.watchdog.verdict.Load(); verdict != nil {
			return *verdict
		}
	}
	return cluster.Sickness{}
}

func (n *Node) vitals() vitals {
	v := vitals{
		downAfter: n.downAfter(), busyThreshold: cmp.Or(n.config.BusyReplyThreshold, stockBusyThreshold),
	}
	if n.disk.log != nil {
		v.log = n.disk.log.Log
	}
	if err := n.diskFailure(); err != nil {
		v.sickness = cluster.Sickness{Cause: cluster.DiskFailed, Detail: err.Error()}
	} else if n.agent.divergence.active() {
		v.sickness = cluster.Sickness{Cause: cluster.Diverged, Detail: n.agent.divergence.reason}
	}
	return v
}

func (n *Node) downAfter() time.Duration {
	if s := n.topology.ShardOf(n.id); s != nil {
		return s.DownAfter
	}
	return cluster.DefaultSettings().DownAfter
}

// runWatchdog keeps the node's verdict on itself up to date, and has each change reported at once. It needs no lock.
func (n *Node) runWatchdog() {
	a := n.agent
	w := &a.watchdog
	timer := time.NewTimer(idleTick)
	defer timer.Stop()
	for last := time.Now(); ; timer.Reset(beat.Until(idleTick)) {
		select {
		case <-n.ctx.Done():
			return
		case <-timer.C:
		case <-w.wake:
		}
		now := time.Now()
		gap := now.Sub(last)
		last = now
		latest := a.published.Load()
		if latest == nil {
			continue
		}
		before := n.sickness()
		verdict := w.examine(latest, before, gap, now)
		w.verdict.Store(&verdict)
		if verdict.Cause == before.Cause {
			continue
		}
		a.client.ReportNow()
		if verdict.IsZero() {
			n.log.Noticef("This node is well again")
		} else {
			n.log.Warningf("This node is sick (%s): %s", verdict.Cause, verdict.Detail)
		}
	}
}

// examine returns the verdict after a gap since the last one.
func (w *watchdog) examine(latest *report, before cluster.Sickness, gap time.Duration, now time.Time) cluster.Sickness {
	v := &latest.vitals
	stalled := gap-idleTick >= minStall
	if stalled {
		w.stalls.add(gap-idleTick, now)
	}
	if latest != w.seen {
		w.seen = latest
		w.stuckFor = 0
	} else if !stalled {
		w.stuckFor += gap
	}
	if w.stalls.starved(v.downAfter, now) {
		return cluster.Sickness{Cause: cluster.Starved, Detail: fmt.Sprintf("the process has been stopped %d times in a row, for %v in all",
			w.stalls.count, w.stalls.total.Round(idleTick))}
	}
	if stalled { // a write that was under way has not had time to return
		return before
	}
	stuckLimit := v.downAfter + v.busyThreshold
	if w.killable.Load() {
		stuckLimit = v.downAfter + max(v.busyThreshold, stockBusyThreshold)
	}
	if w.stuckFor >= stuckLimit {
		return cluster.Sickness{Cause: cluster.Stuck, Detail: fmt.Sprintf("one command has run for %v", w.stuckFor.Round(idleTick))}
	}
	var write, sync time.Duration
	if v.log != nil {
		write, sync = v.log.Pending(now)
	}
	waiting := func(cause cluster.Cause) cluster.Sickness {
		return cluster.Sickness{Cause: cause, Detail: fmt.Sprintf("the AOF has been waiting for the disk for %v", max(write, sync).Round(idleTick))}
	}
	switch stall := max(write, sync/backgroundSyncFactor); {
	case stall >= v.downAfter:
		return waiting(cluster.DiskHung)
	case stall >= v.downAfter/2 && v.sickness.IsZero():
		return waiting(cluster.DiskSlow)
	}
	return v.sickness
}

func (n *Node) infoHealth(r *infoText) {
	if n.agent == nil {
		return
	}
	r.text("sickness", string(cmp.Or(n.sickness().Cause, "none")))
	if n.inSyncMode() {
		r.count("in_sync_ejections", n.ejections())
		r.total("read_lease_ms", n.reign().lease.Length.Milliseconds())
	}
}
