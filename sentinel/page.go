package sentinel

import (
	"cmp"
	"embed"
	"encoding/json"
	"io/fs"
	"net"
	"net/http"
	"slices"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/health"
)

//go:embed page
var pageFiles embed.FS

// eventsShown is how much of the timeline the live map gets.
const eventsShown = 50

// liveMap is /map.json.
type liveMap struct {
	Trouble   string // why this sentinel may be out of date
	Health    health.Level
	Problems  health.Diagnosis
	Sentinels []mapSentinel
	Shards    []mapShard
	Moves     []mapMove
	Timeline  []happening
}

type mapSentinel struct{ Addr, State string }

type mapShard struct {
	Name          string
	Trouble       string // its worst problem
	Health        health.Level
	Mode          cluster.Mode
	Epoch         cluster.Epoch
	Slots         cluster.Slots
	InMainCluster bool
	Nodes         []mapNode
}

type mapNode struct {
	Addr, State string
	Tone        string // good, warn or bad
	Master      bool
	Lag         int64 // in bytes, between two reports that were not made at the same instant
}

type mapMove struct {
	Slots           cluster.Slots
	From, To, State string
}

// pages serves the live map to those who may use the sentinel's own port.
func (s *Sentinel) pages() (http.Handler, error) {
	files, err := fs.Sub(pageFiles, "page")
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.HandleFunc("GET /map.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(s.liveMap()) // the browser may have gone
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		config := s.config.Load()
		user, password, _ := r.BasicAuth()
		from, err := net.ResolveTCPAddr("tcp", r.RemoteAddr)
		switch {
		case !config.passwordless() && !config.account(cmp.Or(user, defaultUser)).admits(password):
			w.Header().Set("WWW-Authenticate", `Basic realm="Redoubt sentinel", charset="UTF-8"`)
			http.Error(w, "Log in with the sentinel's password, as the user default.", http.StatusUnauthorized)
		case config.passwordless() && config.ProtectedMode && (err != nil || !conf.IsLocal(from)):
			http.Error(w, "Protected mode is on and there is no password.", http.StatusForbidden)
		default:
			mux.ServeHTTP(w, r)
		}
	}), err
}

func (s *Sentinel) liveMap() liveMap {
	r := s.healthReport()
	m := liveMap{Health: r.Problems.Level(), Problems: r.Problems, Sentinels: []mapSentinel{}, Shards: []mapShard{}, Moves: []mapMove{}}
	if err := s.readiness(); err != nil {
		m.Trouble = "This may be out of date: " + err.Error()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	t := r.Evidence.Topology
	m.Timeline = append([]happening{}, s.timeline...)
	m.Timeline = slices.DeleteFunc(m.Timeline, func(h happening) bool {
		return slices.Contains([]string{
			"+new-epoch", "+elected-leader", "+failover-state-select-slave", "+selected-slave", "+promoted-slave",
			"+failover-state-reconf-slaves", "+failover-end", "+slave",
		}, h.Channel) // the steps between +try-failover and +switch-master
	})
	m.Timeline = m.Timeline[max(0, len(m.Timeline)-eventsShown):]
	for _, member := range r.Evidence.Sentinels {
		m.Sentinels = append(m.Sentinels, mapSentinel{member.Addr.String(), r.Evidence.SentinelState(member)})
	}
	name := func(id cluster.ShardID) string {
		if shard := t.Shards[id]; shard != nil {
			return shard.Name
		}
		return "a shard that is gone"
	}
	for _, move := range t.Moves {
		m.Moves = append(m.Moves, mapMove{move.Slots, name(move.Source), name(move.Target), string(move.State)})
	}
	mesh := t.MainMesh()
	for _, shard := range t.SortedShards() {
		m.Shards = append(m.Shards, s.mapShard(r, shard, shard.Mesh == mesh))
		marked := map[cluster.ShardID][]cluster.Slot{}
		for slot, to := range shard.Migrating {
			marked[to] = append(marked[to], slot)
		}
		for to, slots := range marked {
			m.Moves = append(m.Moves, mapMove{cluster.SlotsOf(slots...), shard.Name, name(to), "migrating key by key"})
		}
	}
	slices.SortFunc(m.Moves, func(a, b mapMove) int { return cmp.Compare(a.Slots[0].First, b.Slots[0].First) })
	return m
}

func (s *Sentinel) mapShard(r health.Report, shard *cluster.Shard, inMain bool) mapShard {
	problems := r.Problems.Of(shard.Name)
	m := mapShard{Name: shard.Name, Health: problems.Level(), Mode: shard.Mode, Epoch: shard.Epoch, Slots: shard.Slots, InMainCluster: inMain}
	if len(problems) > 0 {
		m.Trouble = problems[0].Text
	}
	tones := map[health.Level]string{health.OK: "good", health.Degraded: "warn", health.Failing: "bad"}
	masterOffset := s.detector.Sight(shard.Master).Position.Offset
	for _, id := range append([]cluster.NodeID{shard.Master}, shard.Replicas()...) {
		state, level := r.Evidence.NodeState(shard, id)
		m.Nodes = append(m.Nodes, mapNode{
			Addr: r.Evidence.Topology.Nodes[id].Addr.String(), State: state, Tone: tones[level], Master: id == shard.Master,
			Lag: max(0, masterOffset-s.detector.Sight(id).Position.Offset),
		})
	}
	return m
}
