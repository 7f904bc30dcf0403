package node

import (
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/internal/version"
	"github.com/redoubt-kv/redoubt/node/acl"
	"github.com/redoubt-kv/redoubt/node/command"
)

// infoText is the text of INFO.
type infoText struct{ strings.Builder }

func (r *infoText) text(name, value string) {
	r.WriteString(name + ":" + strings.ReplaceAll(strings.ReplaceAll(value, "\r", " "), "\n", " ") + "\r\n")
}

func (r *infoText) format(name, format string, args ...any) {
	r.text(name, fmt.Sprintf(format, args...))
}
func (r *infoText) count(name string, value int)         { r.total(name, int64(value)) }
func (r *infoText) total(name string, value int64)       { r.text(name, strconv.FormatInt(value, 10)) }
func (r *infoText) seconds(name string, d time.Duration) { r.total(name, int64(d/time.Second)) }

func (r *infoText) flag(name string, set bool) {
	if set {
		r.text(name, "1")
	} else {
		r.text(name, "0")
	}
}

// size reports bytes, and again in a form for people.
func (r *infoText) size(name string, bytes int64) {
	r.total(name, bytes)
	r.text(name+"_human", spec.HumanSize(bytes))
}

func info(n *Node, c *client, args [][]byte) {
	asked := func(name string) bool {
		return slices.ContainsFunc(args[1:], func(arg []byte) bool { return command.Is(arg, name) })
	}
	all, usual := asked("all") || asked("everything"), len(args) == 1 || asked("default")
	var r infoText
	for _, section := range []struct {
		title string
		usual bool
		write func(*infoText)
	}{
		{"Server", true, n.infoServer}, {"Clients", true, n.infoClients}, {"Memory", true, n.infoMemory},
		{"Persistence", true, n.infoPersistence}, {"Stats", true, n.infoStats}, {"Replication", true, n.infoReplication},
		{"CPU", true, infoCPU}, {"Modules", true, func(*infoText) {}}, {"Commandstats", false, n.infoCommands},
		{"Errorstats", true, n.infoErrors}, {"Latencystats", false, n.infoLatencies},
		{"Cluster", true, func(r *infoText) { r.flag("cluster_enabled", n.config.ClusterEnabled) }},
		{"Keyspace", true, n.infoKeyspace},
	} {
		if all || usual && section.usual || asked(strings.ToLower(section.title)) {
			if r.Len() > 0 {
				r.WriteString("\r\n")
			}
			r.WriteString("# " + section.title + "\r\n")
			section.write(&r)
		}
	}
	c.out.Verbatim(r.String())
}

func (n *Node) mode() string {
	if n.config.ClusterEnabled {
		return "cluster"
	}
	return "standalone"
}

func (n *Node) infoServer(r *infoText) {
	executable, _ := os.Executable() // Empty will do where it is unknown.
	r.text("redis_version", version.Redis)
	r.text("redoubt_version", version.Redoubt())
	r.text("redoubt_node_id", string(n.id))
	r.text("redis_git_sha1", "00000000")
	r.flag("redis_git_dirty", false)
	r.text("redis_build_id", version.Redoubt())
	r.text("redis_mode", n.mode())
	r.text("os", runtime.GOOS+" "+runtime.GOARCH)
	r.count("arch_bits", strconv.IntSize)
	r.text("multiplexing_api", "goroutines")
	r.text("go_version", runtime.Version())
	r.count("process_id", os.Getpid())
	r.text("process_supervised", n.config.Supervised.String())
	r.text("run_id", n.runID)
	r.count("tcp_port", n.config.AnnouncedPort())
	r.total("server_time_usec", time.Now().UnixMicro())
	r.seconds("uptime_in_seconds", n.clock)
	r.total("uptime_in_days", int64(n.clock/(24*time.Hour)))
	r.count("hz", n.config.Hz)
	r.count("configured_hz", n.config.Hz)
	r.total("lru_clock", n.store.Now/1000%(1<<24))
	r.text("executable", executable)
	r.text("config_file", n.config.File)
	r.flag("io_threads_active", false)
}

func (n *Node) infoClients(r *infoText) {
	var input, output, timed int
	for _, c := range n.clients {
		if input, output = max(input, c.inputSize), max(output, c.outbox.size()); c.blocker != nil && !c.wakeAt.IsZero() {
			timed++
		}
	}
	r.count("connected_clients", len(n.clients)-len(n.repl.replicas))
	r.count("cluster_connections", 0)
	r.count("maxclients", n.config.MaxClients)
	r.count("client_recent_max_input_buffer", input)
	r.count("client_recent_max_output_buffer", output)
	r.count("blocked_clients", n.blocked.clients+len(n.held))
	r.count("tracking_clients", n.tracking.clients)
	r.count("clients_in_timeout_table", timed)
	r.count("total_blocking_keys", len(n.blocked.waiters))
}

// rateSamples is how many ticks the instantaneous rates are averaged over.
const rateSamples = 16

// rates remembers the totals at the last few ticks.
type rates struct {
	samples    []rateSample // oldest first
	peakMemory int64
}

type rateSample struct {
	at                                 time.Duration
	commands, in, out, replIn, replOut int64
}

func (n *Node) sampleRates() {
	s, r := &n.stats, &n.rates
	r.samples = append(r.samples[max(0, len(r.samples)-rateSamples):],
		rateSample{n.clock, s.processed, s.bytesIn.Load(), s.bytesOut.Load(), s.replBytesIn.Load(), s.replBytesOut.Load()})
	r.peakMemory = max(r.peakMemory, n.usedMemory())
}

func (r *rates) report(to *infoText) {
	var first, last rateSample
	if len(r.samples) > 0 {
		first, last = r.samples[0], r.samples[len(r.samples)-1]
	}
	seconds := max(last.at-first.at, time.Millisecond).Seconds()
	kilobytes := func(name string, bytes int64) { to.format(name, "%.2f", float64(bytes)/1024/seconds) }
	to.total("instantaneous_ops_per_sec", int64(float64(last.commands-first.commands)/seconds))
	kilobytes("instantaneous_input_kbps", last.in-first.in)
	kilobytes("instantaneous_output_kbps", last.out-first.out)
	kilobytes("instantaneous_input_repl_kbps", last.replIn-first.replIn)
	kilobytes("instantaneous_output_repl_kbps", last.replOut-first.replOut)
}

func (n *Node) infoStats(r *infoText) {
	s, denied := &n.stats, &n.access.log.Denied
	r.total("total_connections_received", s.connections)
	r.total("total_commands_processed", s.processed)
	r.total("total_net_input_bytes", s.bytesIn.Load()+s.replBytesIn.Load())
	r.total("total_net_output_bytes", s.bytesOut.Load()+s.replBytesOut.Load())
	r.total("total_net_repl_input_bytes", s.replBytesIn.Load())
	r.total("total_net_repl_output_bytes", s.replBytesOut.Load())
	n.rates.report(r)
	r.total("rejected_connections", s.rejectedConnections)
	r.total("sync_full", s.fullSyncs)
	r.total("sync_partial_ok", s.partialSyncs)
	r.total("sync_partial_err", s.refusedPartials)
	r.total("replicas_closed_for_lag", s.laggingReplicas)
	r.total("expired_keys", n.data.Stats.Expired)
	r.total("evicted_keys", s.evictedKeys)
	r.total("evicted_clients", s.evictedClients)
	r.total("keyspace_hits", n.data.Stats.Hits)
	r.total("keyspace_misses", n.data.Stats.Misses)
	r.count("pubsub_channels", n.channels[plainChannel].Len())
	r.count("pubsub_patterns", n.channels[channelPattern].Len())
	r.count("pubsubshard_channels", n.channels[shardChannel].Len())
	r.count("latest_fork_usec", 0)
	r.count("total_forks", 0)
	r.count("tracking_total_keys", len(n.tracking.readers))
	r.count("tracking_total_items", n.tracking.items)
	r.count("tracking_total_prefixes", n.tracking.prefixes.Len())
	r.total("total_error_replies", s.errorReplies)
	r.total("log_lines_dropped", n.log.Dropped())
	r.total("acl_access_denied_auth", denied[acl.DeniedAuth])
	r.total("acl_access_denied_cmd", denied[acl.DeniedCommand])
	r.total("acl_access_denied_key", denied[acl.DeniedKey])
	r.total("acl_access_denied_channel", denied[acl.DeniedChannel])
}

func infoCPU(r *infoText) {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It fails only for a bad argument.
	r.format("used_cpu_sys", "%.6f", time.Duration(usage.Stime.Nano()).Seconds())
	r.format("used_cpu_user", "%.6f", time.Duration(usage.Utime.Nano()).Seconds())
	r.text("used_cpu_sys_children", "0.000000")
	r.text("used_cpu_user_children", "0.000000")
}

func (n *Node) infoCommands(r *infoText) {
	for _, cmd := range spec.All() {
		if s := &n.stats.commands[cmd.ID]; s.calls+s.rejected > 0 {
			r.format("cmdstat_"+cmd.Name, "calls=%d,usec=%d,usec_per_call=%.2f,rejected_calls=%d,failed_calls=%d",
				s.calls, s.time.Microseconds(), float64(s.time)/1e3/float64(max(s.calls, 1)), s.rejected, s.failed)
		}
	}
}

func (n *Node) infoErrors(r *infoText) {
	// A script can make up a code, which must not be able to pass for other fields.
	harmless := strings.NewReplacer(":", "_", "#", "_", "\n", "_")
	for _, code := range slices.Sorted(maps.Keys(n.stats.errors)) {
		r.format("errorstat_"+harmless.Replace(code), "count=%d", n.stats.errors[code])
	}
}

func (n *Node) infoLatencies(r *infoText) {
	for _, cmd := range spec.All() {
		if h := n.stats.commands[cmd.ID].latency; h != nil && n.config.LatencyTracking {
			var fields []string
			for _, p := range n.config.LatencyTrackingInfoPercentiles {
				fields = append(fields, fmt.Sprintf("p%v=%.3f", p, float64(h.Percentile(p))/1e3))
			}
			if fields != nil {
				r.text("latency_percentiles_usec_"+cmd.Name, strings.Join(fields, ","))
			}
		}
	}
}

func (n *Node) infoKeyspace(r *infoText) {
	for i := range n.store.Databases() {
		if db := n.store.DB(i); db.Len() > 0 {
			r.format("db"+strconv.Itoa(i), "keys=%d,expires=%d,avg_ttl=%d", db.Len(), db.Timed(), db.AverageTTL())
		}
	}
}
