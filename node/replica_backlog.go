package node

import (
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/node/config"
)

// The more data a node has, the longer it takes to restart and the more a full sync costs. So the backlog grows with the data,
// unless repl-backlog-size has been set below its default.
const (
	// standingShare of the data's size is always kept, for what a replica was sent and had not yet stored when it stopped.
	standingShare = 64
	// absentShare is kept while a replica is away.
	absentShare = 4
	// maxAbsences is more replicas than a master has. The latest to leave is the last to be given up, so older ones matter little.
	maxAbsences = 64
	// minFreedBacklog keeps the ordinary swings of a replica's lag from forcing collections.
	minFreedBacklog = 32 << 20
)

// absence is a replica that may come back and resume.
type absence struct {
	name  string
	left  int64 // the offset when it left
	since time.Duration
}

// name is the same for a replica's successive connections.
func (r *replica) name() string {
	if r.member.ID != "" {
		return string(r.member.ID)
	}
	return r.addr.String()
}

// expectBack keeps the stream for a replica, from the oldest byte that is still held.
func (n *Node) expectBack(name string) {
	r := &n.repl
	if r.backlog == nil {
		return
	}
	n.endAbsence(name)
	if len(r.absent) == maxAbsences {
		r.absent = slices.Delete(r.absent, 0, 1)
	}
	r.absent = append(r.absent, absence{name: name, left: r.offset, since: n.clock})
	r.backlog.Resize(n.backlogSize())
}

// expectFormerPeers is for a node that becomes a master. Its master, which has most likely stopped, returns as a replica.
func (n *Node) expectFormerPeers(master cluster.Addr) {
	s := n.topology.ShardOf(n.id)
	if s == nil {
		n.expectBack(master.String())
		return
	}
	for _, id := range s.Members {
		if id != n.id {
			n.expectBack(string(id))
		}
	}
}

func (n *Node) endAbsence(name string) {
	n.repl.absent = slices.DeleteFunc(n.repl.absent, func(a absence) bool { return a.name == name })
}

// backlogSize is how much of the stream to keep now.
func (n *Node) backlogSize() int {
	configured := n.config.ReplBacklogSize
	if configured < config.DefaultReplBacklogSize {
		return configured
	}
	size := n.store.Used() / standingShare
	if len(n.repl.absent) > 0 {
		size = n.store.Used() / absentShare
	}
	if limit := n.config.ClientOutputBufferLimit[conf.ClassReplica].Hard; limit > 0 {
		size = min(size, int(limit))
	}
	return max(configured, size)
}

// tendBacklog gives up on the replicas that can no longer resume, and frees what was kept for them. It runs hz times a second.
func (n *Node) tendBacklog() {
	r := &n.repl
	if r.backlog == nil {
		r.absent = nil
		return
	}
	start, _ := r.backlog.Span()
	ttl := n.config.ReplBacklogTTL
	r.absent = slices.DeleteFunc(r.absent, func(a absence) bool { return a.left < start || ttl > 0 && n.clock-a.since > ttl })
	r.backlog.Resize(n.backlogSize())
	extra := n.extraBacklog()
	r.peakExtra = max(r.peakExtra, extra)
	if freed := r.peakExtra - extra; freed > max(extra, minFreedBacklog) {
		n.upkeep.garbage += int(freed)
		r.peakExtra = extra
	}
}

// extraBacklog is how much of the stream is held beyond repl-backlog-size, for replicas that lag or are away.
func (n *Node) extraBacklog() int64 {
	if n.repl.backlog == nil {
		return 0
	}
	return int64(n.repl.backlog.HeldBeyond(n.config.ReplBacklogSize))
}
