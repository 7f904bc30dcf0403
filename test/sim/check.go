package sim

import (
	"slices"

	"github.com/redoubt-kv/redoubt/cluster"
)

// history is what clients have been shown of one shard.
type history struct {
	shown   int64         // the longest stream that any reply depended on
	last    entry         // its final entry
	written int64         // how much of it is acknowledged writes
	epoch   cluster.Epoch // the latest in which a write was acknowledged
	// excusedBefore is the epoch of the last promotion that was announced as lossy.
	excusedBefore cluster.Epoch
	served        int
}

// request is a command that has executed, and whose reply waits for offset to commit.
type request struct {
	write  bool
	offset int64
	before history // as it stood when the command was sent
}

func (w *world) historyOf(id cluster.ShardID) *history {
	if w.history[id] == nil {
		w.history[id] = &history{}
	}
	return w.history[id]
}

func (h history) heldBy(log []entry) bool {
	return h.shown == 0 || int64(len(log)) >= h.shown && log[h.shown-1] == h.last
}

func (r *run) writable() bool { return r.master.InSyncReplicas() >= r.profile.MinReplicas }

// serve executes a client's command on any node that takes itself for a master. No fault ever separates the two.
func (r *run) serve(write bool) {
	if r.master == nil || !r.master.Serving() || r.shard().Phase != cluster.Serving || write && !r.writable() {
		return
	}
	if write {
		r.append()
	}
	if !r.master.Alone() && r.w.Sabotage != NoLease && r.lease.Renew(r.now()) {
		r.probe()
	}
	r.held = append(r.held, request{write, r.end(), *r.w.historyOf(r.shard().ID)})
	r.release()
}

func (r *run) release() {
	for len(r.held) > 0 && r.held[0].offset <= r.master.Limit() {
		r.checkReply(r.held[0])
		r.held = r.held[1:]
	}
}

// checkReply demands linearizability: all that replies show is one growing stream, and each shows at least what had been
// shown when its command was sent.
func (r *run) checkReply(q request) {
	w, h, log := r.w, r.w.historyOf(r.shard().ID), r.log[:q.offset]
	if r.role.Epoch < h.excusedBefore {
		return
	}
	h.served++
	if q.write {
		w.Writes++
	} else {
		w.Reads++
	}
	switch {
	case q.before.excusedBefore == h.excusedBefore && q.before.written > q.offset:
		w.failf("%s showed offset %d after a write at %d was acknowledged", r.name, q.offset, q.before.written)
	case q.before.excusedBefore == h.excusedBefore && !q.before.heldBy(log):
		w.failf("%s gave a stale reply: it lacks offset %d, which a client had seen", r.name, q.before.shown)
	case q.offset >= h.shown && !h.heldBy(log):
		w.failf("two masters committed different entries at offset %d", h.shown)
	case q.offset > h.shown:
		h.shown, h.last = q.offset, log[q.offset-1]
	}
	if q.write {
		h.written, h.epoch = max(h.written, q.offset), max(h.epoch, r.role.Epoch)
		// A reply may be slow to leave, but what it acknowledges must be with whoever has been promoted since.
		if s := w.topology.ShardOf(r.self.ID); s != nil && s.MasterEpoch > r.role.Epoch && s.HasMaster() && w.Sabotage != AsyncMode {
			if next := w.byID[s.Master].run; next != nil && s.Leads(next.self) && !next.holds(log) {
				w.failf("%s acknowledged offset %d, which its successor %s lacks", r.name, q.offset, next.name)
			}
		}
	}
}

func (r *run) holds(log []entry) bool {
	return history{shown: int64(len(log)), last: log[len(log)-1]}.heldBy(r.log)
}

// checkPromotion demands that a new master has all that was shown, and that loss is announced only when no member of the
// in-sync set could have vouched for its data.
func (w *world) checkPromotion(before *cluster.Topology, p cluster.Promote) {
	w.Promotions++
	h, s := w.historyOf(p.Shard), before.Shards[p.Shard]
	if !p.Lossy {
		if r := w.byID[p.Master.ID].run; r != nil && r.self == p.Master && !h.heldBy(r.log) {
			w.failf("%s was promoted without committed offset %d", r.name, h.shown)
		}
		return
	}
	w.Lossy++
	if slices.ContainsFunc(s.InSync, func(m cluster.Member) bool { r := w.byID[m.ID].run; return r != nil && r.self == m }) {
		w.failf("a promotion gave up data while a member of the in-sync set was running")
	}
	*h = history{excusedBefore: p.Epoch, served: h.served}
}
