package chaos

import (
	"context"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

const probeInterval = 10 * time.Millisecond

// probe writes to a node whenever it is the master, and tells liveness of each commit. The workload's clients would
// blur that with their own timeouts: each node has its own probe, so none is kept waiting by a former master.
func (w *World) probe(ctx context.Context, p *harness.Process) {
	shard := w.shardIndex(p)
	var conn *resp.Conn
	for ; ctx.Err() == nil; time.Sleep(probeInterval) {
		if w.quiet.Load() || !w.isMaster(p) {
			continue
		}
		var err error
		if conn == nil {
			conn, err = resp.Dial(p.Addr, generalBound)
		}
		if err != nil {
			continue
		}
		if _, err := conn.Do("SET", fixedKey(shard, "probe"), "1"); err == nil {
			w.liveness.committed(shard)
			continue
		}
		_ = conn.Close()
		conn = nil
	}
	if conn != nil {
		_ = conn.Close()
	}
}
