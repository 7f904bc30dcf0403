package node

import (
	"cmp"
	"strconv"
	"strings"
	"time"
)

func (n *Node) infoReplication(r *infoText) {
	repl := &n.repl
	n.flushWholeUnits()
	if repl.isMaster() {
		r.text("role", "master")
	} else {
		n.infoLink(r)
	}
	r.count("connected_slaves", len(repl.replicas))
	if n.config.MinReplicasToWrite > 0 && n.config.MinReplicasMaxLag > 0 {
		r.count("min_slaves_good_slaves", n.goodReplicas())
	}
	for i, rep := range repl.replicas {
		state, lag := "send_bulk", time.Duration(0)
		if rep.online {
			state, lag = "online", n.clock-rep.ackedAt
		}
		r.format("slave"+strconv.Itoa(i), "ip=%s,port=%d,state=%s,offset=%d,lag=%d", rep.addr.Host, rep.addr.Port, state, rep.acked, lag/time.Second)
	}
	r.text("master_failover_state", n.failoverState())
	r.text("master_replid", repl.id)
	r.text("master_replid2", cmp.Or(repl.formerID, strings.Repeat("0", len(repl.id))))
	r.total("master_repl_offset", repl.offset)
	formerEnd, first, length := int64(-1), int64(0), int64(0)
	if repl.formerID != "" {
		formerEnd = repl.formerEnd + 1
	}
	if repl.backlog != nil {
		start, end := repl.backlog.Span()
		first, length = start+1, end-start
	}
	r.total("second_repl_offset", formerEnd)
	r.flag("repl_backlog_active", repl.backlog != nil)
	r.count("repl_backlog_size", n.config.ReplBacklogSize)
	r.total("repl_backlog_first_byte_offset", first)
	r.total("repl_backlog_histlen", length)

	r.text("replication_mode", n.config.ReplicationMode.String())
	r.total("epoch", int64(repl.epoch))
	if n.inSyncMode() {
		r.count("in_sync_replicas", n.reign().master.InSyncReplicas())
		r.total("commit_offset", n.commitOffset())
	}
	n.infoHealth(r)
}

// commitOffset is how much of the stream the in-sync set holds. It needs inSyncMode.
func (n *Node) commitOffset() int64 { return max(0, min(n.reign().master.Limit(), n.repl.offset)) }

func (n *Node) failoverState() string {
	switch {
	case n.repl.failover != nil && n.repl.following:
		return "failover-in-progress"
	case n.repl.failover != nil || n.reign() != nil && n.reign().handover != nil:
		return "waiting-for-sync"
	}
	return "no-failover"
}

func (n *Node) infoLink(r *infoText) {
	master, l := n.repl.masterAddr(), cmp.Or(n.repl.link, &link{})
	r.text("role", "slave")
	r.text("master_host", master.Host)
	r.count("master_port", master.Port)
	if l.state == linkConnected {
		r.text("master_link_status", "up")
		r.seconds("master_last_io_seconds_ago", n.clock-l.heardAt)
	} else {
		r.text("master_link_status", "down")
		r.count("master_last_io_seconds_ago", -1)
	}
	r.flag("master_sync_in_progress", l.state == linkSyncing)
	r.total("slave_read_repl_offset", n.repl.offset)
	r.total("slave_repl_offset", n.repl.offset)
	if l.state != linkConnected {
		down := -time.Second
		if l.downSince != 0 {
			down = n.clock - l.downSince
		}
		r.seconds("master_link_down_since_seconds", down)
	}
	r.count("slave_priority", n.config.ReplicaPriority)
	r.flag("slave_read_only", n.refusesWrites())
	r.flag("replica_announced", n.config.ReplicaAnnounced)
}
