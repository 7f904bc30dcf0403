package node

import (
	"bytes"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/internal/metrics"
	"github.com/redoubt-kv/redoubt/internal/spec"
)

// maxErrorCodes bounds errorstats, since a script can make up codes.
const maxErrorCodes = 128

// stats are the counters that CONFIG RESETSTAT clears.
type stats struct {
	counters
	bytesIn, bytesOut         atomic.Int64
	replBytesIn, replBytesOut atomic.Int64
}

type counters struct {
	commands []commandStats // by spec.Command.ID
	errors   map[string]int64

	processed, errorReplies          int64
	connections, rejectedConnections int64
	evictedKeys, evictedClients      int64
	fullSyncs                        int64
	partialSyncs, refusedPartials    int64
	laggingReplicas                  int64 // closed for being too far behind
}

type commandStats struct {
	calls, rejected, failed int64
	time                    time.Duration
	latency                 *metrics.Histogram // nil until it has run with latency-tracking on
}

func newStats() stats { return stats{counters: newCounters()} }

func newCounters() counters {
	return counters{commands: make([]commandStats, len(spec.All())), errors: map[string]int64{}}
}

// record accounts for a command that has run.
func (n *Node) record(c *client, cmd *spec.Command, args [][]byte, took time.Duration, reply []byte) {
	if c.origin == fromLog {
		return
	}
	s := &n.stats.commands[cmd.ID]
	s.calls++
	s.time += took
	n.stats.processed++
	if len(reply) > 0 && reply[0] == '-' {
		s.failed++
		n.stats.countError(reply)
	}
	cfg := &n.config
	if cfg.LatencyTracking {
		if s.latency == nil {
			s.latency = new(metrics.Histogram)
		}
		s.latency.Add(took, 1)
	}
	if took >= cfg.SlowlogLogSlowerThan && cfg.SlowlogLogSlowerThan >= 0 && !cmd.Has(spec.SkipSlowlog) {
		n.logSlow(c, cmd, args, took)
	}
	if cfg.LatencyMonitorThreshold > 0 && cmd.Has(spec.Fast) {
		n.noteLatency("fast-command", took)
	} else if cfg.LatencyMonitorThreshold > 0 {
		n.noteLatency("command", took)
	}
	if len(n.monitors) > 0 && !cmd.Has(spec.Admin|spec.SkipMonitor) {
		n.showMonitors(c, cmd, args)
	}
}

func (s *counters) countError(reply []byte) {
	s.errorReplies++
	code := reply[1:bytes.IndexAny(reply, " \r")]
	if len(code) > 32 {
		code = []byte("ERR")
	}
	if _, known := s.errors[string(code)]; known || len(s.errors) < maxErrorCodes {
		s.errors[string(code)]++
	}
}
