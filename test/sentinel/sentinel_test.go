// Package sentinel tests real sentinels that are alive and unwell, and what they show of a deployment that is.
package sentinel

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

const group = "cache"

// These tests mostly wait, so more of them than there are processors run at once. A flag overrides that.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // package testing has defined it
	m.Run()
}

// watched is a deployment whose sentinels have metrics ports.
type watched struct {
	*harness.Deployment
	t     *testing.T
	ports map[*harness.Process]int
	cli   string // the binary that runs `cluster status`
}

func startSentinels(t *testing.T, o harness.Options) *watched {
	t.Parallel()
	d := &watched{harness.StartSentinels(t, o), t, map[*harness.Process]int{}, harness.Binary(t)}
	for _, p := range d.Sentinels {
		p.Kill()
		p.Wipe()
	}
	for _, p := range d.Sentinels {
		d.addMetricsPort(p)
		p.Launch()
	}
	return d
}

func (d *watched) addMetricsPort(p *harness.Process) {
	d.ports[p] = harness.Port(d.t)
	p.Command = append(p.Command, "--metrics-port", strconv.Itoa(d.ports[p]))
}

// startGroup starts a master and two replicas in sync mode.
func startGroup(t *testing.T, o harness.Options) (*watched, []*harness.Process) {
	d := startSentinels(t, o)
	return d, d.StartGroup(group, 3, "--min-replicas-to-write", "1")
}

// get returns a page of a metrics port. Its status is 0 if there is no answer.
func (d *watched) get(p *harness.Process, path string) (status int, body string) {
	client := http.Client{Timeout: harness.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + harness.Loopback(d.ports[p]) + path)
	if err != nil {
		return 0, err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	text, _ := io.ReadAll(response.Body) // a short page fails the caller's check
	return response.StatusCode, string(text)
}

func (d *watched) awaitReadyz(p *harness.Process, wantStatus int, want string) {
	d.t.Helper()
	harness.Eventually(d.t, func() error {
		if status, body := d.get(p, "/readyz"); status != wantStatus || !strings.Contains(body, want) {
			return fmt.Errorf("/readyz of %s has status %d, want %d with %q: %s", p.Addr, status, wantStatus, want, body)
		}
		return nil
	})
}

func (d *watched) awaitLeader() (leader *harness.Process) {
	d.t.Helper()
	harness.Await(d.t, "a leader", func() bool {
		leader = d.Leader()
		return leader != nil
	})
	return leader
}

func (d *watched) awaitFollower() *harness.Process {
	d.t.Helper()
	if d.awaitLeader() == d.Sentinels[0] {
		return d.Sentinels[1]
	}
	return d.Sentinels[0]
}

// awaitWarning waits for a line at the warning level that has a text.
func awaitWarning(t *testing.T, p *harness.Process, text string) {
	t.Helper()
	harness.Await(t, fmt.Sprintf("%s to warn of %q", p.Addr, text), func() bool {
		for line := range strings.Lines(p.Log()) {
			if _, message, _ := strings.Cut(line, " # "); strings.Contains(message, text) {
				return true
			}
		}
		return false
	})
}

// lookUp asks a sentinel for the group's master, on a connection of its own.
func lookUp(p *harness.Process) (resp.Reply, error) {
	conn, err := resp.Dial(p.Addr, harness.Patience)
	if err != nil {
		return resp.Reply{}, err
	}
	defer func() { _ = conn.Close() }()
	return conn.Do("SENTINEL", "GET-MASTER-ADDR-BY-NAME", group)
}

// expectClosed checks that a look-up gets neither an address nor an error reply, which some clients would raise.
func expectClosed(t *testing.T, p *harness.Process) {
	t.Helper()
	if reply, err := lookUp(p); err == nil || reply.Kind == resp.Error {
		t.Fatalf("%s answered a look-up with %v", p.Addr, reply)
	}
}

func (d *watched) awaitNamed(sentinel, master *harness.Process) {
	d.t.Helper()
	harness.Eventually(d.t, func() error {
		reply, err := lookUp(sentinel)
		if err == nil && strings.Join(reply.Strings(), ":") != d.Announced(master) {
			err = fmt.Errorf("%s names %v, not %s", sentinel.Addr, reply, d.Announced(master))
		}
		return err
	})
}

// failOver kills a master, and returns its successor once that has the last write.
func (d *watched) failOver(master *harness.Process) *harness.Process {
	d.t.Helper()
	master.Dial().Await("SET last "+master.Addr, "+OK")
	master.Kill()
	successor := d.Master(master, master)
	successor.Dial().Await("GET last", strconv.Quote(master.Addr))
	return successor
}
