package chaos

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

// keepLogs writes each server's log to a file named by its role, its own address and the one that the others know it by.
func keepLogs(t testing.TB, d *harness.Deployment, dir string) {
	err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o755))
	keep := func(role string, p *harness.Process) {
		name := fmt.Sprintf("%s-%d-as-%s.log", role, p.Port, d.Announced(p))
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(p.Log()), 0o600))
	}
	for i, p := range d.Nodes {
		keep(fmt.Sprint("shard", i/(replicas+1)), p)
	}
	for _, p := range d.Sentinels {
		keep("sentinel", p)
	}
	if err != nil {
		t.Errorf("keeping the logs: %v", err)
		return
	}
	t.Logf("the servers' logs are in %s", dir)
}
