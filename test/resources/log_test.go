package resources

import (
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

func TestANodeWhoseLogIsBlockedServesAndCountsTheLinesItDrops(t *testing.T) {
	t.Parallel()
	p := harness.NewNode(t, "--logfile", "node.log").MountFaultyDisk().Start()
	c := p.Dial()
	p.Disk.Hang()
	c.Must("EVAL", "for i = 1, 4000 do redis.log(redis.LOG_WARNING, string.rep('x', 1000)) end", "0")
	c.Expect("SET k v", "+OK")
	if dropped := number(t, c, "log_lines_dropped"); dropped == 0 {
		t.Error("no line was counted as dropped")
	}
}
