package health

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
)

// MaxClockSkew is well above the error of the measurement, which is the difference between two nodes' network delays.
const MaxClockSkew = 500 * time.Millisecond

// examination is a diagnosis in the making.
type examination struct {
	*Evidence
	problems    Diagnosis
	seen        map[string]bool // by Brief
	hasMajority bool
	voters      int // the sentinels that can agree that a master is down
}

// Diagnose says what is wrong with a deployment.
func Diagnose(e *Evidence) Diagnosis {
	x := &examination{Evidence: e, problems: Diagnosis{}, seen: map[string]bool{}}
	x.sentinels()
	main := e.Topology.View(e.Topology.MainMesh())
	x.cluster(main)
	for _, s := range e.Topology.SortedShards() {
		if s.HoldsData() {
			x.writes(s)
			x.failover(s)
		}
		// A node that has no slots and has met no cluster is a spare, or has been removed.
		if s.HoldsData() || s.Mesh == main.Mesh && main.Assigned > 0 {
			x.members(s)
			x.clocks(s)
		}
	}
	x.coverage(main)
	slices.SortStableFunc(x.problems, func(a, b Problem) int { return b.Level.Rank() - a.Level.Rank() })
	return x.problems
}

func (x *examination) add(p Problem, format string, args ...any) {
	if !x.seen[p.Brief()] {
		x.seen[p.Brief()] = true
		p.Text = oneLine(fmt.Sprintf(format, args...))
		x.problems = append(x.problems, p)
	}
}

func ofShard(level Level, s *cluster.Shard, cause cluster.Cause) Problem {
	return Problem{Level: level, Shard: s.Name, Part: ShardPart, Cause: cause}
}

// addNode begins the sentence with the node's name.
func (x *examination) addNode(level Level, s *cluster.Shard, id cluster.NodeID, cause cluster.Cause, format string, args ...any) {
	p := Problem{Level: level, Shard: s.Name, Part: ReplicaPart, Addr: x.addr(id), Cause: cause}
	if id == s.Master {
		p.Part = MasterPart
	}
	x.add(p, "%s %s of %s %s", p.Part, p.Addr, s.Name, fmt.Sprintf(format, args...))
}

func (x *examination) addr(id cluster.NodeID) string {
	if n := x.Topology.Nodes[id]; n != nil {
		return n.Addr.String()
	}
	return string(id)
}

func (x *examination) sentinels() {
	inRaft := 0
	for _, s := range x.Sentinels {
		if s.InRaft() {
			inRaft++
		}
		if !s.Down && !s.Starting {
			x.voters++
		}
	}
	enough := inRaft > len(x.Sentinels)/2
	x.hasMajority = enough && x.Leader != ""
	p := Problem{Level: Degraded, Part: SentinelsPart, Cause: NoMajority}
	if !enough {
		x.add(p, "only %d of %d sentinels are working, which is no majority: nothing can fail over", inRaft, len(x.Sentinels))
	} else if x.Leader == "" {
		x.add(p, "the sentinels have no leader: nothing can fail over")
	}
	for _, s := range x.Sentinels {
		x.sentinel(s)
	}
}

func (x *examination) sentinel(s Sentinel) {
	add := func(cause cluster.Cause, text string) {
		x.add(Problem{Level: Degraded, Part: SentinelPart, Addr: s.Addr.String(), Cause: cause}, "sentinel %s %s", s.Addr, text)
	}
	switch {
	case s.Down:
		add(Down, "does not answer")
	case s.Aside:
		add(s.Sickness.Cause, "stands aside, with "+s.Sickness.String())
	case !s.Sickness.IsZero():
		add(s.Sickness.Cause, "is sick, with "+s.Sickness.String())
	case s.Starting:
		add(Starting, "has not joined its group yet")
	case len(s.NoUDP) > 0:
		var peers []string
		for _, addr := range s.NoUDP {
			peers = append(peers, addr.String())
		}
		add(UDPBlocked, "gets no UDP from "+strings.Join(peers, ", ")+", so failovers rely on TCP: open its port for UDP too")
	}
}

func (x *examination) cluster(v *cluster.View) {
	if v.Assigned > 0 && v.Assigned < cluster.SlotCount {
		x.add(Problem{Level: Failing, Part: ClusterPart, Cause: UnownedSlots}, "%d slots have no owner", cluster.SlotCount-v.Assigned)
	}
	hasSync := slices.ContainsFunc(v.Shards, func(s *cluster.Shard) bool { return s.Mode == cluster.Sync && len(s.Slots) > 0 })
	for _, s := range v.Shards {
		if hasSync && s.Mode != cluster.Sync && len(s.Slots) > 0 {
			x.add(ofShard(Degraded, s, MixedModes), "%s is async in a cluster that is sync, so its failover can lose acknowledged writes: "+
				"move its slots to shards that have replication-mode sync", s.Name)
		}
		if len(s.Migrating)+len(s.Importing) > 0 {
			x.add(ofShard(Degraded, s, SlotsMarked), "%s has slots marked as migrating or importing; if no tool is moving them, run redis-cli --cluster fix", s.Name)
		}
	}
}

// coverage finds the shards that refuse commands because other slots are not served. A master's word alone may be out of date.
func (x *examination) coverage(v *cluster.View) {
	if !slices.ContainsFunc(x.problems, func(p Problem) bool { return p.Cause == UnownedSlots || p.Cause == NoMaster }) {
		return
	}
	for _, s := range v.Shards {
		if master := x.Nodes[s.Master]; master.ClusterDown && !master.Down && s.HasMaster() && len(s.Slots) > 0 {
			x.add(ofShard(Failing, s, ClusterDown), "%s takes no writes: other slots are not served, and cluster-require-full-coverage is yes", s.Name)
		}
	}
}

// StopsWrites reports whether a node with a sickness acknowledges nothing, as opposed to doing so slowly.
func StopsWrites(s cluster.Sickness) bool {
	return !s.IsZero() && s.Cause != cluster.DiskSlow && s.Cause != cluster.Starved
}

// writes finds why a shard takes no writes, unless that is its master's sickness.
func (x *examination) writes(s *cluster.Shard) {
	noMaster, master := ofShard(Failing, s, NoMaster), x.Nodes[s.Master]
	var awaited []string
	for _, id := range x.Awaited[s.ID] {
		awaited = append(awaited, x.addr(id))
	}
	switch {
	case len(awaited) > 0:
		x.add(noMaster, "%s takes no writes: it has no master, and waits for %s", s.Name, strings.Join(awaited, ", "))
	case !s.HasMaster():
		x.add(noMaster, "%s takes no writes: it is failing over", s.Name)
	case master.Down:
		x.add(noMaster, "%s takes no writes: its master %s is down", s.Name, x.addr(s.Master))
	case master.Loading:
		x.add(noMaster, "%s takes no writes: its master %s is loading", s.Name, x.addr(s.Master))
	case master.OutOfMemory:
		x.addNode(Failing, s, s.Master, OutOfMemory, "takes no writes: it has reached maxmemory and can evict nothing")
	default:
		x.acknowledgements(s)
	}
}

func (x *examination) acknowledgements(s *cluster.Shard) {
	working := 0
	for _, id := range s.Replicas() {
		n := x.Nodes[id]
		entry, inSet := s.InSyncEntry(id)
		works := !n.Down && !StopsWrites(n.Sickness)
		if s.Mode == cluster.Sync {
			works = works && inSet && x.Topology.Current(entry)
		} else {
			works = works && n.Linked
		}
		if works {
			working++
		}
		// With a majority, a member that has lost its link is soon linked again or ejected.
		if s.Mode == cluster.Sync && inSet && !x.hasMajority && (!works || !n.Linked) {
			x.add(ofShard(Failing, s, TooFewReplicas), "%s takes no writes: they wait for %s, which only a majority of the sentinels can drop", s.Name, x.addr(id))
		}
	}
	if needed := x.Topology.Nodes[s.Master].MinReplicas; working < needed {
		x.add(ofShard(Failing, s, TooFewReplicas), "%s takes no writes: min-replicas-to-write is %d, and %d of its replicas can acknowledge", s.Name, needed, working)
	}
}

// failover finds why a shard could not replace its master. The lack of a majority is said once, for all shards.
func (x *examination) failover(s *cluster.Shard) {
	if quorum := x.Topology.Quorum(s); quorum > x.voters && (x.hasMajority || quorum > len(x.Sentinels)) {
		x.add(ofShard(Degraded, s, QuorumUnmet), "%s cannot fail over: its quorum is %d, and %d of %d sentinels can vote", s.Name, quorum, x.voters, len(x.Sentinels))
	}
	hasSuccessor := slices.ContainsFunc(s.Replicas(), func(id cluster.NodeID) bool {
		n := x.Nodes[id]
		return n.Fit && !n.Down && n.Sickness.IsZero()
	})
	switch {
	case len(s.Members) == 1:
		x.add(ofShard(Degraded, s, NoSuccessor), "%s cannot fail over: it has no replica", s.Name)
	case s.HasMaster() && !hasSuccessor:
		x.add(ofShard(Degraded, s, NoSuccessor), "%s cannot fail over: no replica is fit to take over", s.Name)
	}
}

func (x *examination) members(s *cluster.Shard) {
	for _, id := range append([]cluster.NodeID{s.Master}, s.Replicas()...) {
		n := x.Nodes[id]
		state, level := x.NodeState(s, id)
		switch {
		case n.Down:
			x.addNode(Degraded, s, id, Down, "%s", strings.TrimSuffix("does not answer: "+n.Failure, ": "))
		case id == s.Master && s.HoldsData() && StopsWrites(n.Sickness):
			x.addNode(Failing, s, id, n.Sickness.Cause, "takes no writes, with %s", n.Sickness)
		case !n.Sickness.IsZero():
			x.addNode(Degraded, s, id, n.Sickness.Cause, "is sick, with %s", n.Sickness)
		case level == OK || id == s.Master || !s.HasMaster():
		case s.Mode == cluster.Sync:
			x.addNode(Degraded, s, id, OutOfSync, "is not in sync: it is %s", state)
		default:
			x.addNode(Degraded, s, id, OutOfSync, "does not follow its master: it is %s", state)
		}
	}
}

// clock is a node's Node.ClockAhead.
type clock struct {
	id    cluster.NodeID
	ahead time.Duration
}

// clocksOf returns the measured clocks of a shard's running nodes, the slowest first.
func (e *Evidence) clocksOf(s *cluster.Shard) (clocks []clock) {
	for _, id := range s.Members {
		if n := e.Nodes[id]; !n.Down && n.ClockAhead != nil {
			clocks = append(clocks, clock{id, *n.ClockAhead})
		}
	}
	slices.SortFunc(clocks, func(a, b clock) int { return cmp.Compare(a.ahead, b.ahead) })
	return clocks
}

// Skew returns the largest difference between the clocks of a shard's nodes.
func (e *Evidence) Skew(s *cluster.Shard) time.Duration {
	clocks := e.clocksOf(s)
	if len(clocks) == 0 {
		return 0
	}
	return clocks[len(clocks)-1].ahead - clocks[0].ahead
}

// clocks blames whichever of the slowest and the fastest is further from the rest, or with two nodes from the observer.
func (x *examination) clocks(s *cluster.Shard) {
	skew := x.Skew(s)
	if skew <= MaxClockSkew {
		return
	}
	clocks := x.clocksOf(s)
	slowest, fastest := clocks[0], clocks[len(clocks)-1]
	var reference time.Duration
	if len(clocks) > 2 {
		reference = clocks[len(clocks)/2].ahead
	}
	odd, other, relation := fastest, slowest, "ahead of"
	if (slowest.ahead - reference).Abs() > (fastest.ahead - reference).Abs() {
		odd, other, relation = slowest, fastest, "behind"
	}
	x.addNode(Degraded, s, odd.id, ClockSkew, "has a clock %v %s that of %s, so a failover would move every expiry by that much: synchronize the clocks",
		skew.Round(100*time.Millisecond), relation, x.addr(other.id))
}
