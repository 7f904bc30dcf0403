package chaos

import "github.com/redoubt-kv/redoubt/test/harness"

type setting struct{ name, value string }

// settingFaults change directives at run time. A node may refuse a change, but none may cost an acknowledged write while
// the other members keep their AOFs.
func settingFaults() []Fault {
	choices := []setting{
		{"appendfsync", "always"}, {"appendfsync", "no"}, {"replica-read-only", "no"}, {"min-replicas-to-write", "0"},
		{"min-replicas-to-write", "2"}, {"min-replicas-max-lag", "0"}, {"repl-backlog-size", "16384"}, {"replica-priority", "1"},
	}
	aofOff := setting{"appendonly", "no"}
	return []Fault{
		onMaster("change settings, then restart node", func(w *World, m *harness.Process) {
			members := w.members(w.shardIndex(m))
			defer w.configure(w.anyOf(members), aofOff)()
			for _, p := range members {
				defer w.configure(p, choices[w.Rand.IntN(len(choices))])()
			}
			w.Linger(downAfter / 2)
			p := w.anyOf(members)
			p.Signal(w.anyEnding())
			p.Wait()
			w.repair()
		}),
		onMaster("change settings, then restart shard", func(w *World, m *harness.Process) {
			w.configure(m, setting{"appendfsync", "always"})
			w.configure(m, setting{"save", "3600 1"}) // a clean shutdown then leaves a whole RDB file, which the next run does not load
			w.AwaitWrites()
			w.configure(m, aofOff)
			w.AwaitWrites()
			w.stopShardAnyhow(m)
			m.Launch() // first, with an AOF that was once complete
			awaitAbsence()
			w.repair()
			w.audit()
		}),
	}
}

// configure tries to change a setting. restore puts it back, which a restart also does.
func (w *World) configure(p *harness.Process, s setting) (restore func()) {
	c := w.Dial(p)
	defer c.Conn.Close()
	before := c.Must("CONFIG", "GET", s.name).Items[1].Text
	w.T.Logf("%s CONFIG SET %s %s: %v", p.Addr, s.name, s.value, c.Do("CONFIG", "SET", s.name, s.value))
	return func() {
		if w.T.Failed() {
			return // the node may be down
		}
		c := w.Dial(p)
		defer c.Conn.Close()
		c.Must("CONFIG", "SET", s.name, before)
		c.AwaitInfo("aof_rewrite_in_progress", "0")
	}
}
