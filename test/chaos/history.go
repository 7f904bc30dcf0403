package chaos

import (
	"fmt"
	"math"
	"path/filepath"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
)

const checkLimit = time.Minute

// history is one round: a fault and the recovery from it, on keys of its own.
type history struct {
	round int

	mu                           sync.Mutex
	operations                   []porcupine.Operation
	additions, refused, unknowns int
	seen                         map[key]int64
	doubts                       []string
	writes                       [tagCount]int
	lastWrite                    [tagCount]time.Duration
	longestPause                 time.Duration

	// Clients do not touch these.
	leftInQueue [tagCount][]int64
	excused     [tagCount]bool // the tag's shard announced a loss that it could not have avoided
}

// result is what an operation returned.
type result struct {
	value   int64
	unknown bool
}

func newHistory(round int) *history { return &history{round: round, seen: map[key]int64{}} }

// keys lists those that hold a number.
func (h *history) keys() (keys []key) {
	for tag := range tagCount {
		keys = append(keys, key{register, tag, h.round}, key{counter, tag, h.round}, key{pair, tag, h.round})
	}
	return keys
}

func (h *history) record(client int, op operation, o outcome, value int64, called, returned time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch tag := op.key.tag; {
	case o == refused:
		h.refused++
		return
	case o == unknown && op.kind == read:
		return
	case o == unknown:
		// It may take effect at any later time, and taking effect after everything else is the same as never.
		h.unknowns++
		returned = math.MaxInt64
	case op.kind == read:
		h.seen[op.key] = value
	case value == 0 && (op.kind == pop || op.kind == acquire): // it wrote nothing
	default:
		h.writes[tag]++
		if h.lastWrite[tag] != 0 {
			h.longestPause = max(h.longestPause, returned-h.lastWrite[tag])
		}
		h.lastWrite[tag] = max(h.lastWrite[tag], returned)
	}
	if op.kind == add {
		h.additions++
		return
	}
	h.operations = append(h.operations, porcupine.Operation{
		ClientId: client, Input: op, Output: result{value, o == unknown}, Call: int64(called), Return: int64(returned),
	})
}

func (h *history) lastSeen(k key) int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.seen[k]
}

func (h *history) writeCounts() [tagCount]int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.writes
}

func (h *history) wroteSince(before [tagCount]int, each int) bool {
	for tag, n := range h.writeCounts() {
		if n < before[tag]+each {
			return false
		}
	}
	return true
}

func (h *history) doubt(anomaly string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.doubts = append(h.doubts, anomaly)
}

func (h *history) doubted() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.doubts) > 0
}

// model is one key that holds a number.
func model() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return int64(0) },
		Step: func(state, input, output any) (bool, any) {
			held, op, got := state.(int64), input.(operation), output.(result)
			switch {
			case op.kind == read:
				return got.value == held, held
			case op.kind == increment || op.kind == watchedIncrement:
				return got.unknown || got.value == held+1, held + 1
			case op.kind == write:
				return true, op.value
			case held == op.expected:
				return got.unknown || got.value == 1, op.value
			}
			return got.unknown || got.value == 0, held
		},
		DescribeOperation: func(input, output any) string {
			op, got := input.(operation), fmt.Sprint(output.(result).value)
			if output.(result).unknown {
				got = "?"
			}
			switch op.kind {
			case write:
				return fmt.Sprintf("write %d → %s", op.value, got)
			case swap:
				return fmt.Sprintf("swap %d for %d → %s", op.expected, op.value, got)
			}
			return fmt.Sprintf("%s → %s", op.kind, got)
		},
	}
}

// check returns the round's anomalies. Nothing may be recorded meanwhile.
func (h *history) check(htmlDir string) (anomalies []string) {
	byKey := map[key][]porcupine.Operation{}
	for _, op := range h.operations {
		k := op.Input.(operation).key
		byKey[k] = append(byKey[k], op)
	}
	for tag, excused := range h.excused {
		if excused {
			continue
		}
		k := key{queue, tag, h.round}
		if err := checkQueue(byKey[k], h.leftInQueue[tag]); err != nil {
			anomalies = append(anomalies, fmt.Sprint(k.name(), " ", err))
		}
		k.shape = lock
		if err := checkLock(byKey[k]); err != nil {
			anomalies = append(anomalies, fmt.Sprint(k.name(), " ", err))
		}
	}
	for _, k := range h.keys() {
		if h.excused[k.tag] {
			continue
		}
		verdict, info := porcupine.CheckOperationsVerbose(model(), byKey[k], checkLimit)
		if verdict == porcupine.Ok {
			continue
		}
		anomaly := k.name() + " is not linearizable"
		if verdict == porcupine.Unknown {
			anomaly = fmt.Sprintf("%s could not be checked in %v", k.name(), checkLimit)
		}
		if path := filepath.Join(htmlDir, fmt.Sprintf("chaos-%s-%d.html", k.shape, k.tag)); htmlDir != "" {
			if err := porcupine.VisualizePath(model(), info, path); err != nil {
				path = err.Error()
			}
			anomaly += ": " + path
		}
		anomalies = append(anomalies, anomaly)
	}
	return anomalies
}
