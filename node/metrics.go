package node

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/metrics"
	"github.com/redoubt-kv/redoubt/internal/spec"
)

// commitWaits is how long batches have been held at the gate. It has its own lock, which only a batch that has had to
// wait takes.
type commitWaits struct {
	mu    sync.Mutex
	times metrics.Histogram
}

func (w *commitWaits) observe(began time.Time) {
	took := time.Since(began)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.times.Add(took, 1)
}

func (n *Node) serveMetrics() (err error) {
	n.metrics, err = metrics.Serve(&n.config.Service, metrics.Source{Collect: n.collectMetrics, Ready: n.readiness})
	return err
}

// readiness returns why the node should get no clients. Unless the node is sick it takes the lock, even from a busy script.
func (n *Node) readiness() error {
	if sickness := n.sickness(); !sickness.IsZero() {
		return errors.New(sickness.String())
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch a := n.agent; {
	case n.loading:
		return errors.New("loading")
	case n.stopping != nil || n.ctx.Err() != nil:
		return errors.New("stopping")
	case a != nil && a.refusal != nil:
		return a.refusal
	case a != nil && !n.ready():
		return errors.New("waiting for a role from the sentinels")
	case n.diskFailure() != nil:
		return fmt.Errorf("%s: %w", cluster.DiskFailed, n.diskFailure())
	case n.repl.isStale():
		return errors.New("not linked to its master")
	case n.writeRefusal() == errNoReplicas:
		return errors.New("takes no writes: it has fewer replicas than min-replicas-to-write")
	case n.reign() != nil && a.reign.isolation.closed:
		return errors.New("cut off from its replicas and the sentinels")
	}
	if s := n.topology.ShardOf(n.id); n.agent != nil && s != nil && s.Mode == cluster.Sync && !s.IsInSync(n.agent.self) {
		return errors.New("not in the in-sync set")
	}
	return nil
}

// collectMetrics takes the lock, even from a busy script.
func (n *Node) collectMetrics(m *metrics.Sink) {
	sickness := n.sickness()
	for _, cause := range cluster.Causes() {
		m.Flag("sick", "Whether a node that has sentinels finds itself sick, by cause.", sickness.Cause == cause, "cause", string(cause))
	}
	m.Counter("log_lines_dropped_total", "Log lines dropped because the output was blocked.", float64(n.log.Dropped()))
	if sickness.Cause == cluster.Stuck {
		return // The lock may never come free.
	}
	n.lockForClient()
	defer n.mu.Unlock()
	if n.ctx.Err() != nil {
		return // The store may be gone.
	}
	n.collectCommands(m)
	n.collectKeyspace(m)
	n.collectPersistence(m)
	n.collectReplication(m)
}

func (n *Node) collectCommands(m *metrics.Sink) {
	s := &n.stats
	m.Gauge("connected_clients", "Open client connections.", float64(len(n.clients)-len(n.repl.replicas)))
	m.Gauge("blocked_clients", "Clients in a blocking command.", float64(n.blocked.clients))
	m.Flag("script_busy", "Whether a script has run past busy-reply-threshold.", n.busy != nil)
	m.Counter("connections_total", "Connections accepted.", float64(s.connections))
	m.Counter("rejected_connections_total", "Connections turned away.", float64(s.rejectedConnections))
	m.Counter("network_received_bytes_total", "Bytes read from clients.", float64(s.bytesIn.Load()))
	m.Counter("network_sent_bytes_total", "Bytes written to clients.", float64(s.bytesOut.Load()))
	m.Counter("error_replies_total", "Error replies.", float64(s.errorReplies))
	for _, cmd := range spec.All() {
		c := &s.commands[cmd.ID]
		if c.calls > 0 {
			m.Counter("commands_total", "Commands run.", float64(c.calls), "command", cmd.Name)
		}
		if c.latency != nil {
			m.Histogram("command_duration_seconds", "Time that commands took to run, without any wait for a commit.", c.latency, "command", cmd.Name)
		}
	}
}

func (n *Node) collectKeyspace(m *metrics.Sink) {
	m.Gauge("memory_used_bytes", "Memory that counts toward maxmemory.", float64(n.usedMemory()))
	m.Gauge("memory_max_bytes", "maxmemory; 0 for no limit.", float64(n.config.MaxMemory))
	m.Counter("evicted_keys_total", "Keys evicted by maxmemory.", float64(n.stats.evictedKeys))
	m.Counter("expired_keys_total", "Keys deleted at their expiry time.", float64(n.data.Stats.Expired))
	m.Counter("keyspace_hits_total", "Reads that found their key.", float64(n.data.Stats.Hits))
	m.Counter("keyspace_misses_total", "Reads that did not find their key.", float64(n.data.Stats.Misses))
	for i := range n.store.Databases() {
		if keys := n.store.DB(i).Len(); keys > 0 || i == 0 {
			m.Gauge("keys", "Keys in a database.", float64(keys), "db", strconv.Itoa(i))
		}
	}
	if n.cluster != nil {
		m.Gauge("slot_moves", "Atomic slot moves that this node takes part in.", float64(len(n.cluster.moves.active)))
	}
}

func (n *Node) collectPersistence(m *metrics.Sink) {
	p := &n.disk
	m.Flag("loading", "Whether the node is loading its data.", n.loading)
	m.Gauge("rdb_unsaved_changes", "Changes since the last snapshot.", float64(n.data.Stats.Changes-p.savedChanges))
	m.Gauge("rdb_last_save_timestamp_seconds", "When a snapshot last succeeded, or the node started.", float64(p.savedAt/1000))
	m.Flag("rdb_save_in_progress", "Whether a snapshot is being written.", p.save.running())
	m.Flag("rdb_save_failed", "Whether the last snapshot failed.", p.save.err != nil)
	m.Flag("aof_enabled", "Whether the AOF is on.", p.log != nil)
	m.Flag("aof_rewrite_in_progress", "Whether the AOF is being rewritten.", p.rewrite.running())
	m.Flag("aof_rewrite_failed", "Whether the last rewrite failed.", p.rewrite.err != nil)
	m.Flag("aof_write_failed", "Whether the AOF cannot be written, so that writes are refused.", p.log != nil && p.log.failure != nil)
	if p.log != nil {
		m.Gauge("aof_size_bytes", "The size of the AOF's files.", float64(p.log.earlierSize+p.log.Status().Size))
	}
}

func (n *Node) collectReplication(m *metrics.Sink) {
	r := &n.repl
	m.Flag("master", "Whether the node is a master.", r.isMaster())
	m.Gauge("replication_offset_bytes", "The node's place in the replication stream.", float64(r.offset))
	m.Counter("full_syncs_total", "Snapshots sent to replicas.", float64(n.stats.fullSyncs))
	if !r.isMaster() {
		m.Flag("master_link_up", "Whether this replica is receiving its master's stream.", !r.isStale())
		return
	}
	var lag int64
	for _, rep := range r.replicas {
		if rep.online && !rep.silent {
			lag = max(lag, r.offset-rep.acked)
		}
	}
	m.Gauge("connected_replicas", "Replicas attached to this master.", float64(len(r.replicas)))
	m.Gauge("replication_lag_bytes", "How far the slowest replica's acknowledgements are behind.", float64(lag))
	m.Gauge("min_replicas_to_write", "min-replicas-to-write.", float64(n.config.MinReplicasToWrite))
	if n.inSyncMode() {
		m.Gauge("in_sync_replicas", "Replicas whose acknowledgement a commit needs.", float64(n.reign().master.InSyncReplicas()))
		m.Counter("in_sync_ejections_total", "Running replicas that this node has dropped from the set.", float64(n.ejections()))
		m.Gauge("uncommitted_bytes", "The part of the stream that has not committed.", float64(r.offset-n.commitOffset()))
		n.commitWaits.mu.Lock()
		defer n.commitWaits.mu.Unlock()
		m.Histogram("commit_wait_seconds", "Time that batches of replies were held for a commit or a lease.", &n.commitWaits.times)
	}
}
