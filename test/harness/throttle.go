package harness

import (
	"context"
	"sync"
	"syscall"
	"time"
)

// Throttle starves a running process: it runs only for the last part of each period. stop lets it run freely again.
func (p *Process) Throttle(runs, inEvery time.Duration) (stop func()) {
	process := p.cmd.Process
	ctx, cancel := context.WithCancel(context.Background())
	signalFor := func(signal syscall.Signal, duration time.Duration) {
		_ = process.Signal(signal) // it may have been killed
		select {
		case <-ctx.Done():
		case <-time.After(duration):
		}
	}
	var throttling sync.WaitGroup
	throttling.Go(func() {
		for ctx.Err() == nil {
			signalFor(syscall.SIGSTOP, inEvery-runs)
			signalFor(syscall.SIGCONT, runs)
		}
	})
	stop = func() {
		cancel()
		throttling.Wait()
	}
	p.t.Cleanup(stop)
	return stop
}
