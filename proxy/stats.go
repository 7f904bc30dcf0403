package proxy

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/internal/metrics"
)

// stats are touched once for a batch, never for each request.
type stats struct {
	accepted, rejected, commands atomic.Int64
	retries, givenUp, lost       atomic.Int64

	mu      sync.Mutex
	latency metrics.Histogram
}

func (s *stats) observe(took time.Duration, requests int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latency.Add(took, requests)
}

func (p *Proxy) connectionCounts() (clients, links int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.sessions), len(p.links)
}

func (p *Proxy) collect(sink *metrics.Sink) {
	s := &p.stats
	clients, links := p.connectionCounts()
	sink.Gauge("proxy_connected_clients", "Open client connections.", float64(clients))
	sink.Gauge("proxy_node_connections", "Open connections to nodes.", float64(links))
	sink.Counter("proxy_connections_total", "Client connections accepted.", float64(s.accepted.Load()))
	sink.Counter("proxy_rejected_connections_total", "Client connections turned away by maxclients.", float64(s.rejected.Load()))
	sink.Counter("proxy_commands_total", "Commands received.", float64(s.commands.Load()))
	sink.Counter("proxy_retries_total", "Batches sent again after a redirect, a refusal or a lost connection.", float64(s.retries.Load()))
	sink.Counter("proxy_requests_given_up_total", "Requests failed because no master took them in time.", float64(s.givenUp.Load()))
	sink.Counter("proxy_writes_in_doubt_total", "Clients closed because the outcome of a write was unknown.", float64(s.lost.Load()))
	sink.Counter("proxy_log_lines_dropped_total", "Log lines lost because the output was blocked or failing.", float64(p.log.Dropped()))
	sink.Flag("proxy_sentinels_reachable", "Whether any sentinel answers.", p.sentinels.Err() == nil)
	for _, shard := range p.routes.Load().shards {
		sink.Flag("proxy_shard_up", "Whether the shard has a working master.", shard.healthy, "shard", shard.Name)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	sink.Histogram("proxy_request_duration_seconds", "Time until a request's batch has all its replies; blocking commands are left out.", &s.latency)
}
