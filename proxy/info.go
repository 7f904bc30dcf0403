package proxy

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/internal/version"
)

const infoCommand = "*1\r\n$4\r\nINFO\r\n"

// info answers as a single master would: about the proxy for its process and clients, and with the sum of the shards
// that are up for memory and keys.
func info(s *session, cmd *spec.Command, args [][]byte) {
	var sections []string
	for _, arg := range args[1:] {
		sections = append(sections, strings.ToLower(string(arg)))
	}
	s.addForShards(newRequest(cmd, []byte(infoCommand)), s.proxy.routes.Load().healthy(), func(w *resp.Writer, parts []request) {
		if !slices.ContainsFunc(parts, func(r request) bool { return isError(r.reply) && refusalIn(r.reply).code == "" }) || !failed(w, parts) {
			w.Verbatim(s.proxy.infoText(sections, addUp(parts)))
		}
	})
}

// totals has the sum over the shards of each integer field. The parts of a keyspace line are fields such as "db0.keys".
type totals struct {
	sums      map[string]int64
	databases []string
	policy    string
}

func addUp(parts []request) totals {
	t := totals{sums: map[string]int64{}}
	for _, part := range parts {
		for line := range strings.Lines(string(text(part.reply))) {
			name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
			var keys, expires, ttl int64
			if n, err := strconv.ParseInt(value, 10, 64); err == nil {
				t.sums[name] += n
			} else if name == "maxmemory_policy" {
				t.policy = value
			} else if _, err := fmt.Sscanf(value, "keys=%d,expires=%d,avg_ttl=%d", &keys, &expires, &ttl); err == nil {
				if !slices.Contains(t.databases, name) {
					t.databases = append(t.databases, name)
				}
				t.sums[name+".keys"] += keys
				t.sums[name+".expires"] += expires
				t.sums[name+".ttl"] += ttl * expires
			}
		}
	}
	return t
}

func (t totals) lines(names ...string) (lines []string) {
	for _, name := range names {
		lines = append(lines, field(name, t.sums[name]))
	}
	return lines
}

func (t totals) sizes(names ...string) (lines []string) {
	for _, name := range names {
		lines = append(lines, field(name, t.sums[name]), field(name+"_human", spec.HumanSize(t.sums[name])))
	}
	return lines
}

func (t totals) keyspace() (lines []string) {
	for _, db := range t.databases {
		expires := t.sums[db+".expires"]
		lines = append(lines, fmt.Sprintf("%s:keys=%d,expires=%d,avg_ttl=%d", db, t.sums[db+".keys"], expires, t.sums[db+".ttl"]/max(expires, 1)))
	}
	return lines
}

func field[T string | int | int64](name string, value T) string {
	return fmt.Sprintf("%s:%v", name, value)
}

func (p *Proxy) infoText(asked []string, t totals) string {
	routes, uptime := p.routes.Load(), time.Since(p.started)
	clients, links := p.connectionCounts()
	all := len(asked) == 0 || slices.ContainsFunc(asked, func(name string) bool { return name == "all" || name == "everything" || name == "default" })
	var sections []string
	for _, section := range []struct {
		title string
		lines []string
	}{
		{"Server", []string{
			field("redis_version", version.Redis), field("redoubt_version", version.Redoubt()), "redis_mode:standalone",
			field("os", runtime.GOOS+" "+runtime.GOARCH), field("arch_bits", strconv.IntSize), field("process_id", os.Getpid()),
			field("run_id", p.runID), field("tcp_port", p.config.AnnouncedPort()),
			field("uptime_in_seconds", int64(uptime/time.Second)), field("uptime_in_days", int64(uptime/(24*time.Hour))),
		}},
		{"Clients", append([]string{field("connected_clients", clients), field("maxclients", p.config.MaxClients)}, t.lines("blocked_clients")...)},
		{"Memory", append(t.sizes("used_memory", "used_memory_rss", "used_memory_peak", "maxmemory"), field("maxmemory_policy", t.policy))},
		{"Persistence", append([]string{"loading:0"}, t.lines("rdb_changes_since_last_save")...)},
		{"Stats", append([]string{
			field("total_connections_received", p.stats.accepted.Load()), field("total_commands_processed", p.stats.commands.Load()),
			field("rejected_connections", p.stats.rejected.Load()), field("log_lines_dropped", p.log.Dropped()),
		}, t.lines("instantaneous_ops_per_sec", "expired_keys", "evicted_keys", "keyspace_hits", "keyspace_misses", "pubsub_channels", "pubsub_patterns")...)},
		{"Replication", []string{"role:master", "connected_slaves:0"}},
		{"Cluster", []string{"cluster_enabled:0"}},
		{"Proxy", []string{
			field("proxy_shards", len(routes.shards)), field("proxy_shards_up", len(routes.healthy())), field("proxy_node_connections", links),
			field("proxy_retries", p.stats.retries.Load()), field("proxy_requests_given_up", p.stats.givenUp.Load()),
			field("proxy_writes_in_doubt", p.stats.lost.Load()),
		}},
		{"Keyspace", t.keyspace()},
	} {
		if all || slices.Contains(asked, strings.ToLower(section.title)) {
			sections = append(sections, strings.Join(slices.Concat([]string{"# " + section.title}, section.lines, []string{""}), "\r\n"))
		}
	}
	return strings.Join(sections, "\r\n")
}
