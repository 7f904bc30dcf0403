// Package chaos puts a cluster of real processes through faults drawn from a seed, while clients that never retry record
// what they are told. The history is checked for linearizability after each fault, and each shard is held to a liveness bound.
package chaos

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/test/harness"
)

const (
	shards        = 2
	replicas      = 2
	writers       = 6
	readers       = 4
	downAfter     = time.Second
	busyThreshold = 200 * time.Millisecond // busy-reply-threshold
)

// Config chooses a run.
type Config struct {
	Seed     uint64
	Faults   int      // how many to inject
	Kinds    []Fault  // what to draw from; every kind comes up before any comes up again
	NodeArgs []string // directives that override the nodes'
	Binary   string   // another build for the nodes
	// Front, if set, starts something for the clients to talk to instead of the nodes, and returns its addresses.
	Front func(*harness.Deployment) []string
	// HTMLDir is where porcupine's picture of an anomaly goes. If it is empty, none is drawn.
	HTMLDir string
	// LogDir is where the servers' whole logs go if the test fails. If it is empty, none are kept.
	LogDir      string
	Groups      bool // run groups without slots instead of a cluster, which rules out MoveFaults
	FaultyDisks bool // needed by DiskFaults
	// Timed enforces the liveness bounds, which a busy machine can miss. Without it, each is harness.Patience.
	Timed bool
}

// World is what a fault acts on.
type World struct {
	*harness.Deployment
	T    testing.TB
	Rand *rand.Rand

	config   Config
	shardIDs [shards]cluster.ShardID
	entries  []string
	began    time.Time
	// Each operation holds round for reading, so that taking it leaves none in flight.
	round   sync.RWMutex
	history *history
	quiet   atomic.Bool // writers wait
	news    atomic.Pointer[news]
	serial  atomic.Int64 // makes each written value unique
	ledger  ledger

	liveness    *liveness
	lossyEpochs [shards]atomic.Uint64 // of each shard's latest promotion that announced a possible loss
	stage       string                // what an anomaly is attributed to
	report      Report
}

// news tells some writers of a new master. Left alone they would all stay with an old one for as long as it answers, and
// two masters would never be seen to disagree.
type news struct {
	routes  [tagCount]string
	writers int // how many hear it
}

// Run fails the test if the cluster does not recover from a fault. Anomalies are the caller's to judge.
func Run(t testing.TB, c Config) Report {
	w := newWorld(t, c)
	stop := w.startClients(c.Seed)
	defer stop()
	var deck []Fault
	for i := 0; i < c.Faults && w.report.safe(); i++ {
		if len(deck) == 0 {
			deck = slices.Clone(c.Kinds)
			w.Rand.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		w.runRound(deck[0])
		deck = deck[1:]
	}
	stop()
	w.stage = "at the end"
	w.audit()
	if w.report.safe() {
		w.compareReplicas()
		w.checkNoStrays()
	}
	return w.report
}

func newWorld(t testing.TB, c Config) *World {
	d := harness.StartSentinels(t, harness.Options{DownAfter: downAfter, Partitionable: true, FaultyDisks: c.FaultyDisks, NodeBinary: c.Binary})
	startNodes(d, c)
	t.Cleanup(func() {
		if t.Failed() && c.LogDir != "" {
			keepLogs(t, d, c.LogDir)
		}
	})
	w := &World{
		Deployment: d, T: t, Rand: rand.New(rand.NewPCG(c.Seed, 0)), config: c, entries: d.Addrs(), began: time.Now(),
		history: newHistory(0), liveness: newLiveness(c.Timed), report: newReport(c.Seed),
	}
	for shard := range w.shardIDs {
		w.shardIDs[shard] = w.Shard(w.members(shard)[0]).ID
	}
	if c.Front != nil {
		w.entries = c.Front(d)
	}
	return w
}

func (w *World) runRound(fault Fault) {
	began := time.Now()
	w.stage = fmt.Sprintf("round %d (%s)", w.history.round+1, fault.Name)
	w.AwaitWrites()
	w.liveness.setBounds(generalBound)
	w.T.Logf("%s %s", timestamp(), w.stage)
	fault.Inject(w)
	w.judgeLiveness(fault.Name) // now, since the repair may fail the test
	if !w.history.doubted() {
		w.repair()
	}
	w.judge(fault.Name)
	w.judgeLiveness(fault.Name)
	w.report.Spent[fault.Name] += time.Since(began)
}

// anomaly also logs at once, since a run that fails the test returns no report.
func (w *World) anomaly(format string, args ...any) {
	text := w.stage + ": " + fmt.Sprintf(format, args...)
	w.T.Logf("%s anomaly in %s", timestamp(), text)
	w.report.Anomalies = append(w.report.Anomalies, text)
}

// AwaitWrites returns when every part of the keyspace has taken some more writes.
func (w *World) AwaitWrites() {
	w.T.Helper()
	h := w.history
	before := h.writeCounts()
	harness.Await(w.T, "writes to be acknowledged", func() bool { return h.wroteSince(before, 4) || h.doubted() })
}

func (w *World) judgeLiveness(fault string) {
	longest, misses := w.liveness.endRound()
	w.report.Gaps[fault] = max(w.report.Gaps[fault], longest)
	w.report.MissedBounds += len(misses)
	for _, miss := range misses {
		w.anomaly("missed a liveness bound: %s", miss)
	}
}

// judge ends a round: it reads each of its keys once more, checks its history, and moves the clients on to fresh keys.
func (w *World) judge(fault string) {
	w.round.Lock()
	h := w.history
	w.history = newHistory(h.round + 1)
	w.round.Unlock()
	for _, doubt := range h.doubts {
		w.anomaly("%s", doubt)
	}
	c := w.newClient(len(roles()), 0)
	defer c.hangUp()
	for _, k := range h.keys() {
		harness.Await(w.T, "a last read of "+k.name(), func() bool { return c.perform(h, operation{key: k, kind: read}) == answered })
	}
	for tag := range tagCount {
		for _, element := range w.query(tag, "LRANGE", key{queue, tag, h.round}.name(), "0", "-1").Items {
			h.leftInQueue[tag] = append(h.leftInQueue[tag], number(element))
		}
	}
	w.report.Operations += len(h.operations) + h.additions
	w.report.Refused += h.refused
	w.report.Unknowns += h.unknowns
	w.report.Pauses[fault] = append(w.report.Pauses[fault], h.longestPause)
	for _, anomaly := range h.check(w.config.HTMLDir) {
		w.anomaly("%s", anomaly)
	}
}
