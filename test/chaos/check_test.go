package chaos

import (
	"math"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

func TestTheQueueCheck(t *testing.T) {
	pushed := func(element int64) porcupine.Operation {
		return porcupine.Operation{Input: operation{kind: push, value: element}, Output: result{value: 1}}
	}
	popped := func(got result) porcupine.Operation {
		return porcupine.Operation{Input: operation{kind: pop}, Output: got}
	}
	for _, c := range []struct {
		name  string
		ops   []porcupine.Operation
		left  []int64
		valid bool
	}{
		{"delivered or left", []porcupine.Operation{pushed(1), pushed(2), popped(result{value: 1}), popped(result{})}, []int64{2}, true},
		{"taken by an unknown pop", []porcupine.Operation{pushed(1), popped(result{unknown: true})}, nil, true},
		{"vanished", []porcupine.Operation{pushed(1), pushed(2), popped(result{unknown: true})}, nil, false},
		{"delivered and left", []porcupine.Operation{pushed(1), popped(result{value: 1})}, []int64{1}, false},
		{"never pushed", nil, []int64{1}, false},
	} {
		if err := checkQueue(c.ops, c.left); (err == nil) != c.valid {
			t.Errorf("%s: %v", c.name, err)
		}
	}
}

func TestTheLockCheck(t *testing.T) {
	attempt := func(at time.Duration, granted int64) porcupine.Operation {
		return porcupine.Operation{Call: int64(at), Return: int64(at + time.Millisecond), Output: result{value: granted}}
	}
	unanswered := porcupine.Operation{Return: math.MaxInt64, Output: result{unknown: true}}
	for _, c := range []struct {
		name  string
		ops   []porcupine.Operation
		valid bool
	}{
		{"held for its TTL", []porcupine.Operation{attempt(0, 1), attempt(lockTTL/2, 0), attempt(lockTTL, 1)}, true},
		{"held by an unknown attempt", []porcupine.Operation{unanswered, attempt(2*lockTTL, 0)}, true},
		{"ended early", []porcupine.Operation{attempt(0, 1), attempt(lockTTL/2, 1)}, false},
		{"ended late", []porcupine.Operation{attempt(0, 1), attempt(2*lockTTL, 0)}, false},
	} {
		if err := checkLock(c.ops); (err == nil) != c.valid {
			t.Errorf("%s: %v", c.name, err)
		}
	}
}

func TestLivenessCountsOnlyRunningTimeUnderABound(t *testing.T) {
	l := newLiveness(true)
	expectMisses := func(when string, ticks, want int) {
		t.Helper()
		for range ticks {
			l.advance(tick)
		}
		if _, misses := l.endRound(); len(misses) != want {
			t.Errorf("%s: %q", when, misses)
		}
	}
	expectMisses("with no bound", 100, 0)
	l.setBound(0, 10*tick)
	l.advance(time.Minute)
	expectMisses("after a stall", 1, 0)
	l.committed(0)
	expectMisses("up to the bound", 10, 0)
	expectMisses("past the bound", 100, 1)
}
