package chaos

import (
	"context"
	"maps"
	"sync"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// ledger is the outcome of every addition to a set.
type ledger struct {
	mu       sync.Mutex
	outcomes [tagCount]map[int64]outcome
}

func (l *ledger) note(tag int, value int64, result outcome) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.outcomes[tag] == nil {
		l.outcomes[tag] = map[int64]outcome{}
	}
	l.outcomes[tag][value] = result
}

func (l *ledger) snapshot(tag int) map[int64]outcome {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.outcomes[tag])
}

// audit compares the sets with the ledger. Clients may go on meanwhile, since a set only grows.
func (w *World) audit() {
	lost, phantoms := 0, 0
	for tag := range tagCount {
		missing, extra := w.auditSet(tag)
		lost += missing
		phantoms += extra
	}
	w.report.LostWrites += lost
	if lost+phantoms > 0 {
		w.anomaly("the sets lack %d acknowledged members, and have %d that were refused", lost, phantoms)
	}
}

// auditSet counts each lost member only once in a run.
func (w *World) auditSet(tag int) (lost, phantoms int) {
	outcomes := w.ledger.snapshot(tag)
	members := w.readSet(tag)
	for value, result := range outcomes {
		if result == answered && !members[value] {
			lost++
			w.ledger.note(tag, value, unknown)
		} else if result == refused && members[value] {
			phantoms++
		}
	}
	return lost, phantoms
}

// readSet takes one command, since a cursor would not survive a failover.
func (w *World) readSet(tag int) map[int64]bool {
	members := map[int64]bool{}
	for _, member := range w.query(tag, "SMEMBERS", key{shape: set, tag: tag}.name()).Items {
		members[number(member)] = true
	}
	return members
}

// query repeats a read until it is answered.
func (w *World) query(tag int, command ...string) (reply resp.Reply) {
	c := w.newClient(0, 0)
	defer c.hangUp()
	c.timeout = generalBound // the reply may be large
	harness.Await(w.T, "an answer to "+command[0], func() bool {
		var result outcome
		reply, result = c.send(tag, [][]string{command})
		return result == answered
	})
	return reply
}

// watchAnnouncements notes each promotion that announces a possible loss, since the next one overwrites the flag.
func (w *World) watchAnnouncements(ctx context.Context) {
	for ctx.Err() == nil {
		t, changed := w.Client.Watch()
		for shard, id := range w.shardIDs {
			if s := t.Shards[id]; s.Lossy {
				w.lossyEpochs[shard].Store(uint64(s.MasterEpoch))
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// excuseLosses forgives what a shard has lost so far, and leaves its keys out of this round's checks.
func (w *World) excuseLosses(shard int) {
	for tag := range tagCount {
		if w.shardOfTag(tag) == shard {
			lost, _ := w.auditSet(tag) // the next audit finds the phantoms
			w.report.AnnouncedLosses += lost
			w.history.excused[tag] = true
		}
	}
}
