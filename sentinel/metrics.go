package sentinel

import (
	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/health"
	"github.com/redoubt-kv/redoubt/internal/metrics"
)

func (s *Sentinel) serveMetrics() (err error) {
	source := metrics.Source{Collect: s.collect, Ready: s.readiness, Problems: func() []string { return s.healthReport().Problems.Briefs() }}
	if source.Pages, err = s.pages(); err == nil {
		s.metrics, err = metrics.Serve(&s.config.Load().Service, source)
	}
	return err
}

func (s *Sentinel) readiness() error {
	leader := s.leader()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.unavailable(); err != nil {
		return err
	}
	if leader == "" {
		return errNoLeader
	}
	return nil
}

func collectDiagnosis(m *metrics.Sink, r health.Report) {
	const levels = "0 if ok, 1 if degraded, 2 if failing."
	m.Gauge("health", "The deployment as this sentinel sees it: "+levels, float64(r.Problems.Level().Rank()))
	for _, p := range r.Problems {
		m.Gauge("problem", "1 for each problem that this sentinel sees.", 1,
			"level", string(p.Level), "shard", p.Shard, "part", string(p.Part), "addr", p.Addr, "cause", string(p.Cause))
	}
	for _, shard := range r.Evidence.Topology.Shards {
		m.Gauge("shard_health", "The shard as this sentinel sees it: "+levels, float64(r.Problems.Of(shard.Name).Level().Rank()), "shard", shard.Name)
		m.Gauge("shard_clock_skew_seconds", "The largest difference between the clocks of the shard's nodes.", r.Evidence.Skew(shard).Seconds(), "shard", shard.Name)
	}
}

func (s *Sentinel) collect(m *metrics.Sink) {
	collectDiagnosis(m, s.healthReport())
	m.Counter("log_lines_dropped_total", "Log lines dropped because the output was blocked.", float64(s.log.Dropped()))
	leader := s.leader()
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.topology
	m.Flag("sentinel_raft_leader", "Whether this sentinel is the raft leader.", leader == s.id)
	m.Flag("sentinel_raft_has_leader", "Whether this sentinel knows a raft leader.", leader != "")
	m.Flag("sentinel_standing_aside", "Whether this sentinel is too sick to lead or to answer look-ups.", s.aside)
	m.Gauge("sentinel_members", "Sentinels in the raft group.", float64(len(t.Sentinels)))
	m.Gauge("sentinel_members_up", "Sentinels that gossip holds to be alive, less the peers that stand aside.", float64(s.usableSentinels()))
	m.Gauge("sentinel_topology_version", "The version of this sentinel's topology.", float64(t.Version))
	m.Gauge("sentinel_nodes", "Nodes in the topology.", float64(len(t.Nodes)))
	m.Gauge("sentinel_nodes_down", "Nodes that this sentinel cannot hear.", float64(len(s.health.Down)))
	m.Gauge("sentinel_moves", "Atomic slot moves that have not ended.", float64(len(t.Moves)))
	m.Counter("sentinel_failovers_total", "Promotions since this sentinel started.", float64(s.promotions))
	for _, shard := range t.Shards {
		label := []string{"shard", shard.Name}
		m.Flag("shard_master_up", "Whether the shard has a master in office that this sentinel can hear.",
			shard.HasMaster() && !s.detector.Sight(shard.Master).Down, label...)
		m.Flag("shard_possible_data_loss", "Whether the shard's last promotion may have lost acknowledged writes.", shard.Lossy, label...)
		m.Gauge("shard_epoch", "The shard's epoch.", float64(shard.Epoch), label...)
		m.Gauge("shard_replicas", "The shard's replicas, up or down.", float64(len(shard.Members)-1), label...)
		m.Gauge("shard_slots", "The slots that the shard owns.", float64(shard.Slots.Count()), label...)
		if shard.Mode == cluster.Sync {
			m.Gauge("shard_in_sync_replicas", "The replicas in the shard's in-sync set.", float64(len(shard.InSync)-1), label...)
		}
	}
}
