// Package monitoring checks the metrics, alert rules and dashboard with Prometheus's own tools.
package monitoring

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

func get(addr, path string) (status int, body string, err error) {
	client := http.Client{Timeout: harness.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + addr + path)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

func awaitPage(t *testing.T, addr, path string, wantStatus int, want string) (body string) {
	t.Helper()
	harness.Eventually(t, func() (err error) {
		var status int
		if status, body, err = get(addr, path); err == nil && (status != wantStatus || !strings.Contains(body, want)) {
			err = fmt.Errorf("%s has status %d, want %d with %s: %.300s", path, status, wantStatus, want, body)
		}
		return err
	})
	return body
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.Command(harness.Need(t, "promtool"), args...)
	cmd.Dir, cmd.Stdin = filepath.Join(harness.Root(), "deploy", "prometheus"), strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", strings.Join(args, " "), err, output)
	}
}

func deployed(t *testing.T, name string) []byte {
	text, err := os.ReadFile(filepath.Join(harness.Root(), "deploy", name))
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	promtool(t, "", "check", "config", "prometheus.yml")
	promtool(t, "", "test", "rules", "rules_test.yml")
}

// startWatched starts a sentinel, a shard of two nodes and a proxy, and returns the addresses of their metrics. A second
// group gives the sentinel a problem to show.
func startWatched(t *testing.T) (targets []string, proxy *harness.Process) {
	flag := func() []string {
		port := harness.Port(t)
		targets = append(targets, harness.Loopback(port))
		return []string{"--metrics-port", strconv.Itoa(port)}
	}
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1, SentinelArgs: flag()})
	nodes := d.StartGroup("main", 1, append(flag(), "--appendonly", "yes", "--min-replicas-to-write", "0")...)
	d.NewNode(append(flag(), "--replicaof", "127.0.0.1", strconv.Itoa(nodes[0].Port))...).Start()
	nodes[0].Dial().AwaitInfo("in_sync_replicas", "1")
	d.Monitor("without-a-replica", harness.StartNode(t).Addr)
	awaitPage(t, targets[0], "/metrics", http.StatusOK, `shard="without-a-replica"`)
	return targets, d.StartProxy(append(flag(), "--group", "main")...)
}

func TestTheDashboardAndRulesFindTheirSeries(t *testing.T) {
	binary := harness.Need(t, "prometheus")
	targets, proxy := startWatched(t)
	proxy.Dial().Must("SET", "secret-key", "v")
	var exported string
	for _, target := range targets {
		awaitPage(t, target, "/readyz", http.StatusOK, "ready")
		page := awaitPage(t, target, "/metrics", http.StatusOK, "redoubt_")
		promtool(t, page, "check", "metrics")
		exported += page
	}
	if strings.Contains(exported, "secret-key") {
		t.Error("a key's name is in the metrics")
	}
	for _, name := range regexp.MustCompile(`redoubt_\w+`).FindAllString(string(deployed(t, "prometheus/rules.yml")), -1) {
		if !regexp.MustCompile(`(?m)^` + name + `[ {]`).MatchString(exported) {
			t.Errorf("the rules use %s, which nothing exports", name)
		}
	}

	server := harness.NewProcess(t)
	config := "{global: {scrape_interval: 500ms}, scrape_configs: [{job_name: redoubt, static_configs: [{targets: ['" + strings.Join(targets, "', '") + "']}]}]}"
	if err := os.WriteFile(filepath.Join(server.Dir, "prometheus.yml"), []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	server.Command = []string{binary, "--config.file", "prometheus.yml", "--storage.tsdb.path", "data", "--web.listen-address", server.Addr}
	server.Launch()
	awaitPage(t, server.Addr, "/-/ready", http.StatusOK, "")
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal(deployed(t, "grafana/dashboards/redoubt.json"), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("%d panels, error %v", len(dashboard.Panels), err)
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			query := url.QueryEscape(strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
			awaitPage(t, server.Addr, "/api/v1/query?query="+query, http.StatusOK, `"value":[`)
		}
	}
}

func TestANodeWithoutARoleIsHealthyAndNotReady(t *testing.T) {
	port, absentSentinel := harness.Port(t), harness.Loopback(harness.Port(t))
	harness.StartNode(t, "--sentinels", absentSentinel, "--metrics-port", strconv.Itoa(port), "--metrics-pprof", "yes")
	awaitPage(t, harness.Loopback(port), "/healthz", http.StatusOK, "ok")
	awaitPage(t, harness.Loopback(port), "/readyz", http.StatusServiceUnavailable, "waiting for a role")
	awaitPage(t, harness.Loopback(port), "/debug/pprof/heap?debug=1", http.StatusOK, "heap profile")
}

func TestRedissExporterScrapesANodeWithoutAnError(t *testing.T) {
	node, exporter := harness.StartNode(t, "--slowlog-log-slower-than", "0", "--latency-monitor-threshold", "1"), harness.NewProcess(t)
	c := node.Dial()
	c.Must("SET", "k", "v")
	c.Must("DEBUG", "SLEEP", "0.002")
	exporter.Command = []string{
		harness.Need(t, "prometheus-redis-exporter"), "-redis.addr", node.Addr, "-web.listen-address", exporter.Addr,
		"-export-client-list", "-check-keys", "k", "-include-config-metrics", "-connection-timeout", harness.Patience.String(),
	}
	exporter.Launch()
	page := awaitPage(t, exporter.Addr, "/metrics", http.StatusOK, "redis_up")
	for _, want := range []string{
		"redis_up 1", `redis_exporter_last_scrape_error{err=""} 0`, `redis_db_keys{db="db0"} 1`, `redis_commands_total{cmd="set"} 1`,
		"redis_memory_used_bytes", "redis_slowlog_length", "redis_latency_spike_last", "redis_connected_client", "redis_rdb_last_bgsave_status 1",
	} {
		if !strings.Contains(page, want) {
			t.Errorf("the exporter does not show %s", want)
		}
	}
	if log := exporter.Log(); strings.Contains(log, "level=error") {
		t.Error(log)
	}
}
