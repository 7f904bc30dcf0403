package sentinel

import (
	"net/http"
	"strconv"
	"testing"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

func TestASentinelKeepsDescriptorsForItself(t *testing.T) {
	const limit, maxClients = 256, 192
	d := startSentinels(t, harness.Options{Sentinels: 1})
	d.Client.Close()
	p := d.Sentinels[0]
	p.Kill()
	p.Command = append([]string{"sh", "-c", "ulimit -n " + strconv.Itoa(limit) + ` && exec "$@"`, "sh"}, p.Command...)
	p.Start().AwaitSentinel("")
	awaitWarning(t, p, "maxclients has been reduced to "+strconv.Itoa(maxClients))
	served := 0
	for range limit {
		if reply := p.Dial().Do("PING"); reply.Kind != resp.Error {
			served++
		} else if reply.Text != "ERR max number of clients reached" {
			t.Fatal(reply.Text)
		}
	}
	if served == 0 || served > maxClients {
		t.Errorf("%d clients were served", served)
	}
	d.awaitReadyz(p, http.StatusOK, "ready")
}
