// Package metrics serves a role's metrics-port: /metrics for Prometheus, /healthz, /readyz and, as an option, pprof.
// A role keeps plain counters of its own and copies them out when it is scraped, so commands pay nothing for it.
// The callbacks run on the HTTP server's goroutines, and take whatever lock they need.
package metrics

import (
	"fmt"
	"net/http"
	"net/http/pprof"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/redoubt-kv/redoubt/internal/conf"
)

const (
	prefix = "redoubt_"

	// A client that is slow, or one of very many, must not hold the role's memory or its lock.
	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
	maxScrapes    = 4
)

// Source is what a role shows.
type Source struct {
	Collect func(*Sink)
	// Ready returns why the role should get no traffic yet, or nil.
	Ready func() error
	// Problems, if set, returns lines for /readyz to show after its verdict, which they do not change.
	Problems func() []string
	// Pages, if set, serves every other path.
	Pages http.Handler
}

// Server is a running metrics port.
type Server struct {
	http    http.Server
	serving sync.WaitGroup
}

// Serve listens on service's metrics-port. If that is unset it returns a nil Server, which can still be closed.
func Serve(service *conf.Service, source Source) (*Server, error) {
	listeners, err := service.ListenTCP(service.MetricsPort)
	if err != nil {
		return nil, fmt.Errorf("metrics-port: %w", err)
	}
	if listeners == nil {
		return nil, nil
	}
	s := &Server{http: http.Server{
		Handler: source.handler(service.MetricsPprof), ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout,
	}}
	for _, l := range listeners {
		s.serving.Go(func() { _ = s.http.Serve(l) }) // It returns only once it is closed.
	}
	return s, nil
}

// Close stops the server and drops its connections.
func (s *Server) Close() {
	if s != nil {
		_ = s.http.Close()
		s.serving.Wait()
	}
}

func (source Source) handler(profiling bool) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(source.Collect), collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("/metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.HandleFunc("/healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("/readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := source.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			_, _ = fmt.Fprintln(w, "ready")
		}
		if source.Problems != nil {
			for _, line := range source.Problems() {
				_, _ = fmt.Fprintln(w, line)
			}
		}
	})
	if profiling {
		// There is no cmdline page, since flags may hold passwords.
		mux.HandleFunc("/debug/pprof/", pprof.Index)
		mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	}
	if source.Pages != nil {
		mux.Handle("/", source.Pages)
	}
	return mux
}

// collector describes nothing in advance, because its series come and go with shards and commands.
type collector func(*Sink)

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	var sink Sink
	c(&sink)
	for _, build := range sink.samples {
		out <- build()
	}
}

// Sink takes the samples of one scrape. Its methods only copy, so they are cheap to call under a lock. Names get the
// prefix "redoubt_", and labels are names and values, alternating.
type Sink struct {
	samples []func() prometheus.Metric
}

// Counter reports a total that only grows.
func (s *Sink) Counter(name, help string, value float64, labels ...string) {
	s.add(name, help, labels, func(d *prometheus.Desc) (prometheus.Metric, error) {
		return prometheus.NewConstMetric(d, prometheus.CounterValue, value)
	})
}

// Gauge reports a present value.
func (s *Sink) Gauge(name, help string, value float64, labels ...string) {
	s.add(name, help, labels, func(d *prometheus.Desc) (prometheus.Metric, error) {
		return prometheus.NewConstMetric(d, prometheus.GaugeValue, value)
	})
}

// Flag reports a gauge of 1 or 0.
func (s *Sink) Flag(name, help string, set bool, labels ...string) {
	value := 0.0
	if set {
		value = 1
	}
	s.Gauge(name, help, value, labels...)
}

// Histogram reports durations in seconds, in buckets that grow fourfold from about 1 µs to 17 s.
func (s *Sink) Histogram(name, help string, h *Histogram, labels ...string) {
	copied := *h
	s.add(name, help, labels, func(d *prometheus.Desc) (prometheus.Metric, error) {
		buckets := map[float64]uint64{}
		for bound := time.Duration(1 << 10); bound <= 1<<34; bound *= 4 {
			buckets[bound.Seconds()] = copied.Below(bound)
		}
		return prometheus.NewConstHistogram(d, copied.Count, copied.Sum.Seconds(), buckets)
	})
}

func (s *Sink) add(name, help string, labels []string, build func(*prometheus.Desc) (prometheus.Metric, error)) {
	s.samples = append(s.samples, func() prometheus.Metric {
		fixed := prometheus.Labels{}
		for pair := range slices.Chunk(labels, 2) {
			fixed[pair[0]] = strings.ToValidUTF8(pair[1], "?")
		}
		desc := prometheus.NewDesc(prefix+name, help, nil, fixed)
		metric, err := build(desc)
		if err != nil {
			return prometheus.NewInvalidMetric(desc, err)
		}
		return metric
	})
}
