package chaos

import (
	"fmt"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

const (
	// lockTTL is longer than the failover after a kill, so that locks are held across one.
	lockTTL = 300 * time.Millisecond
	// ttlSlack covers the servers' clocks, which count whole milliseconds.
	ttlSlack = 5 * time.Millisecond
)

// checkLock judges attempts to take a lock that only its TTL releases: it may end neither early nor late.
func checkLock(ops []porcupine.Operation) error {
	var granted, possible, denied []porcupine.Operation
	for _, op := range ops {
		switch got := op.Output.(result); {
		case got.unknown:
			possible = append(possible, op)
		case got.value == 1:
			granted = append(granted, op)
		default:
			denied = append(denied, op)
		}
	}
	for i, a := range granted {
		for _, b := range granted[:i] {
			if apart := time.Duration(max(a.Return-b.Call, b.Return-a.Call)); apart < lockTTL-ttlSlack {
				return fmt.Errorf("was granted twice within %v, though its TTL is %v", apart, lockTTL)
			}
		}
	}
	possible = append(possible, granted...)
	for _, attempt := range denied {
		mayHold := func(holder porcupine.Operation) bool {
			return holder.Call <= attempt.Return && time.Duration(attempt.Call-holder.Return) <= lockTTL+ttlSlack
		}
		if !slices.ContainsFunc(possible, mayHold) {
			return fmt.Errorf("was denied at %v, when nobody held it", time.Duration(attempt.Call))
		}
	}
	return nil
}
