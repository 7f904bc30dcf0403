package health

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// well returns three sentinels and a cluster of one shard in sync mode, whose master is a.
func well() (*Evidence, *cluster.Shard) {
	s := &cluster.Shard{
		ID: "s", Name: "s", Mesh: "m", Mode: cluster.Sync, Phase: cluster.Serving, Master: "a", Members: []cluster.NodeID{"a", "b", "c"},
		Slots: cluster.Slots{{First: 0, Last: cluster.SlotCount - 1}},
	}
	t := &cluster.Topology{Nodes: map[cluster.NodeID]*cluster.Node{}, Shards: map[cluster.ShardID]*cluster.Shard{s.ID: s}}
	e := &Evidence{Topology: t, Nodes: map[cluster.NodeID]Node{}, Leader: "0"}
	for i, id := range s.Members {
		t.Nodes[id] = &cluster.Node{Shard: s.ID, Profile: cluster.Profile{ID: id, Incarnation: 1, Addr: cluster.Addr{Host: string(id), Port: 1}, MinReplicas: 1}}
		s.InSync = append(s.InSync, t.Nodes[id].Member())
		e.Nodes[id] = Node{Linked: id != s.Master, Fit: id != s.Master, ClockAhead: new(time.Hour)}
		sentinel := cluster.Sentinel{ID: cluster.SentinelID(fmt.Sprint(i)), Addr: cluster.Addr{Host: "sentinel", Port: i + 1}}
		t.Sentinels = append(t.Sentinels, sentinel)
		e.Sentinels = append(e.Sentinels, Sentinel{Sentinel: sentinel})
	}
	return e, s
}

func TestEachFaultIsNamed(t *testing.T) {
	sick := func(cause cluster.Cause) cluster.Sickness {
		return cluster.Sickness{Cause: cause, Detail: "two\nlines"}
	}
	for name, c := range map[string]struct {
		fault func(*Evidence, *cluster.Shard)
		want  []string
	}{
		"clocks that differ only from the observer's": {func(*Evidence, *cluster.Shard) {}, nil},
		"a handover": {func(_ *Evidence, s *cluster.Shard) { s.Phase = cluster.Handover }, nil},
		"a fence":    {func(_ *Evidence, s *cluster.Shard) { s.Phase = cluster.Fenced }, []string{"failing: shard s: no-master"}},
		"a dead master": {
			func(e *Evidence, _ *cluster.Shard) { e.Nodes["a"] = Node{Down: true} },
			[]string{"failing: shard s: no-master", "degraded: master a:1 of s: down"},
		},
		"a stuck master": {
			func(e *Evidence, _ *cluster.Shard) { e.Nodes["a"] = Node{Sickness: sick(cluster.Stuck)} }, []string{"failing: master a:1 of s: stuck"},
		},
		"a slow master": {
			func(e *Evidence, _ *cluster.Shard) { e.Nodes["a"] = Node{Sickness: sick(cluster.DiskSlow)} }, []string{"degraded: master a:1 of s: disk-slow"},
		},
		"an ejected replica": {func(_ *Evidence, s *cluster.Shard) { s.InSync = s.InSync[:2] }, []string{"degraded: replica c:1 of s: out-of-sync"}},
		"a clock that is behind": {
			func(e *Evidence, _ *cluster.Shard) { e.Nodes["c"] = Node{Fit: true, ClockAhead: new(time.Duration(0))} },
			[]string{"degraded: replica c:1 of s: clock-skew"},
		},
		"a master that is out of memory": {
			func(e *Evidence, _ *cluster.Shard) { e.Nodes["a"] = Node{OutOfMemory: true} }, []string{"failing: master a:1 of s: out-of-memory"},
		},
		"unowned slots that stop the rest": {
			func(e *Evidence, s *cluster.Shard) {
				s.Slots[0].First = 1
				e.Nodes["a"] = Node{ClusterDown: true}
			},
			[]string{"failing: cluster: unowned-slots", "failing: shard s: cluster-down"},
		},
		"too high a quorum": {func(_ *Evidence, s *cluster.Shard) { s.Quorum = 4 }, []string{"degraded: shard s: quorum-unmet"}},
		"unowned slots":     {func(_ *Evidence, s *cluster.Shard) { s.Slots[0].First = 1 }, []string{"failing: cluster: unowned-slots"}},
		"no leader":         {func(e *Evidence, _ *cluster.Shard) { e.Leader = "" }, []string{"degraded: sentinels: no-majority"}},
		"no leader, and a replica that has lost its link": {
			func(e *Evidence, _ *cluster.Shard) {
				e.Leader = ""
				e.Nodes["c"] = Node{Fit: true}
			},
			[]string{"failing: shard s: too-few-replicas", "degraded: sentinels: no-majority"},
		},
		"one sentinel dead and one aside": {
			func(e *Evidence, _ *cluster.Shard) {
				e.Sentinels[1].Down = true
				e.Sentinels[2].SentinelState = SentinelState{Aside: true, Sickness: sick(cluster.DiskFailed)}
			},
			[]string{"degraded: sentinels: no-majority", "degraded: sentinel sentinel:2: down", "degraded: sentinel sentinel:3: disk-failed"},
		},
	} {
		e, s := well()
		c.fault(e, s)
		got := Diagnose(e)
		if !slices.Equal(got.Briefs(), c.want) || slices.ContainsFunc(got, func(p Problem) bool { return strings.Contains(p.Text, "\n") }) {
			t.Errorf("%s: got %+v, want %q", name, got, c.want)
		}
	}
}

func TestADelayedReportIsNotTakenForASlowClock(t *testing.T) {
	var m ClockMeter
	start := time.Unix(1e9, 0)
	for i, delay := range []time.Duration{5 * time.Second, 0, time.Second, 3 * time.Second} {
		if m.Ahead(start, 0) != nil {
			t.Fatalf("%d readings were enough", i)
		}
		sent := time.Duration(i) * time.Minute
		m.Observe(start.Add(sent+time.Second), sent+delay)
	}
	if ahead := m.Ahead(start, 0); ahead == nil || *ahead != time.Second {
		t.Errorf("got %v", ahead)
	}
}
