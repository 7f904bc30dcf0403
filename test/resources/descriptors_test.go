// Package resources tests processes that run short of file descriptors, memory or backlog.
package resources

import (
	"strconv"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

const errMaxClients = "ERR max number of clients reached"

// limit makes a process start under a ulimit, such as "-n 1024".
func limit(p *harness.Process, ulimit string) *harness.Process {
	p.Command = append([]string{"sh", "-c", "ulimit " + ulimit + ` && exec "$@"`, "sh"}, p.Command...)
	return p
}

func number(t *testing.T, c *harness.Client, field string) int64 {
	t.Helper()
	value, err := strconv.ParseInt(c.Info(field), 10, 64)
	if err != nil {
		t.Fatalf("INFO's %s: %v", field, err)
	}
	return value
}

// crowd opens connections that stay until the test ends, and returns how many were served. The others must be told why not.
func crowd(t *testing.T, p *harness.Process, count int) (served int) {
	t.Helper()
	for range count {
		switch reply := p.Dial().Do("PING"); {
		case reply.Kind != resp.Error:
			served++
		case reply.Text != errMaxClients:
			t.Fatal(reply.Text)
		}
	}
	return served
}

func TestANodeKeepsDescriptorsForItsFiles(t *testing.T) {
	t.Parallel()
	node := limit(harness.NewNode(t, "--appendonly", "yes", "--save", "3600 1"), "-n 1024").Start()
	c := node.Dial()
	c.AwaitInfo("connected_clients", "1")
	if served := crowd(t, node, 1100); served != 991 {
		t.Fatalf("%d more clients were served", served)
	}
	c.Expect("CONFIG GET maxclients", `*["maxclients" "992"]`)
	c.Expect("SAVE", "+OK")
	c.Must("BGREWRITEAOF")
	c.AwaitInfo("aof_rewrite_in_progress", "0")
	c.AwaitInfo("aof_last_bgrewrite_status", "ok")
	c.Expect("SET k v", "+OK")
	c.Expect("CONFIG SET maxclients 993", "-ERR CONFIG SET failed (possibly related to argument 'maxclients') - "+
		"The operating system is not able to handle the specified number of clients, try with 992")
	if !strings.Contains(node.Log(), "maxclients has been reduced to 992") {
		t.Fatal("there was no warning")
	}
}

func TestALimitThatLeavesNoClientStopsTheStart(t *testing.T) {
	t.Parallel()
	node := limit(harness.NewNode(t), "-n 30")
	node.Launch()
	if status := node.Wait(); status != 1 || !strings.Contains(node.Log(), "'ulimit -n' is 30") {
		t.Fatalf("exit status %d", status)
	}
}

func TestAProxyKeepsDescriptorsForItsNodes(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	nodes := d.StartCluster(1, 1)
	proxy := d.StartProxy()
	proxy.Kill()
	c := limit(proxy, "-n 1024").Start().Dial()
	c.Await("SET k v", "+OK")
	if served := crowd(t, proxy, 1100); served == 0 || served >= 1024 {
		t.Fatalf("%d clients were served", served)
	}
	nodes[0].Kill()
	d.Master(nodes[1])
	c.Expect("GET k", `"v"`)
}

func TestAReplicaGetsIntoAMasterThatIsFullOfClients(t *testing.T) {
	t.Parallel()
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1, Password: "secret"})
	nodes := d.StartGroup("g", 2, "--min-replicas-to-write", "1")
	c := d.Dial(nodes[0])
	nodes[1].Kill()
	c.AwaitInfo("in_sync_replicas", "0")
	c.Must("CONFIG", "SET", "maxclients", "1")
	stranger := nodes[0].Dial()
	if reply := stranger.Do("AUTH", "secret"); reply.Kind != resp.Error {
		stranger.Expect("CONFIG SET maxclients 100", "-"+errMaxClients)
	}
	nodes[1].Start()
	c.Await("SET k v", "+OK")
	nodes[0].Dial().Expect("PING", "-"+errMaxClients)
}
