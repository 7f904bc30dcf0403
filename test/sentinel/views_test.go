package sentinel

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/health"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// status runs `redoubt cluster status`, and returns its output and exit status.
func (d *watched) status(args ...string) (string, int) {
	ctx, cancel := context.WithTimeout(d.t.Context(), harness.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, d.cli, append([]string{"cluster", "status", "--sentinels", d.SentinelList()}, args...)...)
	output, _ := cmd.CombinedOutput() // the exit status says more
	return string(output), cmd.ProcessState.ExitCode()
}

func (d *watched) awaitStatus(wantExit int, want ...string) (output string) {
	d.t.Helper()
	harness.Eventually(d.t, func() error {
		var exit int
		output, exit = d.status()
		if exit != wantExit || slices.ContainsFunc(want, func(text string) bool { return !strings.Contains(output, text) }) {
			return fmt.Errorf("exit status %d, want %d with %q:\n%s", exit, wantExit, want, output)
		}
		return nil
	})
	return output
}

// view is a verdict, and the problems in the form of /readyz.
type view struct {
	level    health.Level
	problems []string
}

var levels = []health.Level{health.OK, health.Degraded, health.Failing}

func (d *watched) statusView() view {
	var status struct {
		Health health.Level
		Causes health.Diagnosis
	}
	output, exit := d.status("--json")
	if json.Unmarshal([]byte(output), &status) != nil || exit != []int{0, 2, 3}[status.Health.Rank()] {
		return view{problems: []string{fmt.Sprint("exit status ", exit), output}}
	}
	return view{status.Health, status.Causes.Briefs()}
}

func (d *watched) readyzView(p *harness.Process) view {
	_, body := d.get(p, "/readyz")
	v := view{health.OK, strings.Split(strings.TrimSpace(body), "\n")[1:]}
	if len(v.problems) > 0 { // the worst comes first
		level, _, _ := strings.Cut(v.problems[0], ":")
		v.level = health.Level(level)
	}
	return v
}

var problemSeries = regexp.MustCompile(`(?m)^redoubt_problem\{addr="(.*)",cause="(.*)",level="(.*)",part="(.*)",shard="(.*)"\} 1$`)

func (d *watched) metricsView(p *harness.Process) (v view) {
	_, page := d.get(p, "/metrics")
	for rank, level := range levels {
		if strings.Contains(page, fmt.Sprintf("\nredoubt_health %d\n", rank)) {
			v.level = level
		}
	}
	for _, m := range problemSeries.FindAllStringSubmatch(page, -1) {
		problem := health.Problem{Addr: m[1], Cause: cluster.Cause(m[2]), Level: health.Level(m[3]), Part: health.Part(m[4]), Shard: m[5]}
		v.problems = append(v.problems, problem.Brief())
	}
	return v
}

func (d *watched) mapView(p *harness.Process) view {
	var liveMap struct {
		Health   health.Level
		Problems health.Diagnosis
	}
	_, body := d.get(p, "/map.json")
	_ = json.Unmarshal([]byte(body), &liveMap) // what is missing fails the comparison
	return view{liveMap.Health, liveMap.Problems.Briefs()}
}

// awaitViews waits until the command, the proxy and each running sentinel show exactly these problems.
func (d *watched) awaitViews(proxy *harness.Process, level health.Level, problems ...string) {
	d.t.Helper()
	slices.Sort(problems)
	harness.Eventually(d.t, func() (err error) {
		views := map[string]view{"cluster status": d.statusView(), "the proxy's /readyz": d.readyzView(proxy)}
		for _, p := range d.Sentinels {
			if p.Running() {
				views["/readyz of "+p.Addr] = d.readyzView(p)
				views["the metrics of "+p.Addr] = d.metricsView(p)
				views["the map of "+p.Addr] = d.mapView(p)
			}
		}
		for name, v := range views {
			slices.Sort(v.problems)
			if v.level != level || !slices.Equal(v.problems, problems) {
				err = errors.Join(err, fmt.Errorf("%s: %s with %q, want %s with %q", name, v.level, v.problems, level, problems))
			}
		}
		return err
	})
}

func (d *watched) startProxy() *harness.Process {
	proxy := d.StartProxy()
	proxy.Kill()
	d.addMetricsPort(proxy)
	return proxy.Start()
}

func TestEveryViewNamesTheSamePartAndCause(t *testing.T) {
	d := startSentinels(t, harness.Options{FaultyDisks: true})
	nodes := d.StartCluster(1, 2, "--min-replicas-to-write", "1", "--appendonly", "yes")
	master, full, dead := nodes[0], nodes[1], nodes[2]
	shard, proxy := d.Shard(master).Name, d.startProxy()
	d.awaitViews(proxy, health.OK)

	events := d.Sentinels[0].Dial()
	events.Must("SUBSCRIBE", "+sick")
	full.Disk.Fill()
	master.Dial().Expect("SET k 1", "+OK")
	sick := fmt.Sprintf("degraded: replica %s of %s: disk-failed", full.Addr, shard)
	d.awaitViews(proxy, health.Degraded, sick)
	if event := events.Receive().String(); !strings.Contains(event, "slave "+full.Addr) || !strings.Contains(event, "#disk-failed") {
		t.Errorf("the event is %s", event)
	}

	dead.Kill()
	d.awaitViews(proxy, health.Failing, sick, fmt.Sprintf("degraded: replica %s of %s: down", dead.Addr, shard),
		"failing: shard "+shard+": too-few-replicas", "degraded: shard "+shard+": no-successor")
	harness.Await(t, "the master to refuse writes", func() bool {
		reply, _ := master.Dial().Conn.Do("SET", "k", "2") // a write that was already waiting is closed instead
		return strings.HasPrefix(reply.Text, "NOREPLICAS")
	})

	full.Disk.Heal()
	dead.Start()
	d.awaitViews(proxy, health.OK)
}

func TestWithoutAMajorityNothingIsShownAsHealthy(t *testing.T) {
	d := startSentinels(t, harness.Options{})
	nodes := d.StartCluster(1, 2, "--min-replicas-to-write", "1")
	proxy := d.startProxy()
	problems := []string{"degraded: sentinels: no-majority"}
	for _, p := range d.Sentinels[:2] {
		p.Kill()
		problems = append(problems, "degraded: sentinel "+p.Addr+": down")
	}
	if output, exit := d.status(); exit != 2 || !strings.Contains(output, "only 1 of 3 sentinels") {
		t.Fatalf("exit status %d:\n%s", exit, output)
	}
	d.awaitViews(proxy, health.Degraded, problems...)
	d.awaitReadyz(d.Sentinels[2], http.StatusServiceUnavailable, "no leader")

	nodes[1].Kill()
	d.awaitStatus(3, "takes no writes: they wait for "+nodes[1].Addr)

	d.Sentinels[2].Kill()
	d.Sentinels[2].Start()
	d.awaitStatus(1, "no sentinel has the topology", "no majority")
}

func TestAMasterThatIsSickWithNoSuccessorIsFailing(t *testing.T) {
	d := startSentinels(t, harness.Options{Sentinels: 1, FaultyDisks: true, DownAfter: 2 * time.Second})
	master := d.StartCluster(1, 0, "--appendonly", "yes", "--appendfsync", "always")[0]
	shard, proxy := d.Shard(master).Name, d.startProxy()
	alone := "degraded: shard " + shard + ": no-successor"
	d.awaitViews(proxy, health.Degraded, alone)
	master.Disk.Hang()
	master.Dial().Send("SET", "k", "1")
	d.awaitViews(proxy, health.Failing, alone, fmt.Sprintf("failing: master %s of %s: disk-hung", master.Addr, shard))
}

func TestAnAsyncClusterIsNotCalledInSync(t *testing.T) {
	d := startSentinels(t, harness.Options{Sentinels: 1})
	d.StartCluster(1, 1, "--replication-mode", "async")
	output := d.awaitStatus(0, "async", "following", "can lose acknowledged writes")
	if strings.Contains(strings.ToLower(output), "in sync") {
		t.Error(output)
	}
}

func TestStatusMarksAPromotionThatMayHaveLostWrites(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{Sentinels: 1})
	for _, p := range slices.Concat(d.Sentinels, nodes) {
		p.Kill()
	}
	for _, p := range slices.Concat(d.Sentinels, nodes) {
		p.Start()
	}
	d.awaitStatus(0, "the last failover of "+group+" may have lost acknowledged writes")
}

func TestAMasterThatIsOutOfMemoryIsFailingAndStays(t *testing.T) {
	d, nodes := startGroup(t, harness.Options{})
	c := nodes[0].Dial()
	c.Must("CONFIG", "SET", "maxmemory", "1")
	c.Expect("SET k v", "-OOM ...")
	d.awaitStatus(3, "has reached maxmemory")
	c.Must("CONFIG", "SET", "maxmemory", "0")
	d.awaitStatus(0)
	c.Expect("SET k v", "+OK")
}
