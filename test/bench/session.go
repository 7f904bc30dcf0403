package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"testing"
)

// session runs one group. It stands in for a test, so that the benchmark starts its processes as the tests do.
type session struct {
	testing.TB
	rounds   int
	cleanups []func()
	failed   bool
}

func runSession(rounds int, run func(*session)) (ok bool) {
	s, done := &session{rounds: rounds}, make(chan struct{})
	go func() {
		defer close(done)
		defer func() {
			for _, cleanup := range slices.Backward(s.cleanups) {
				cleanup()
			}
		}()
		run(s)
	}()
	<-done
	return !s.failed
}

// apart runs f with processes of its own, which end when it does.
func (s *session) apart(f func(*session)) {
	if !runSession(s.rounds, f) {
		s.failed = true
		runtime.Goexit()
	}
}

func (s *session) Helper()                         {}
func (s *session) Failed() bool                    { return s.failed }
func (s *session) Cleanup(f func())                { s.cleanups = append(s.cleanups, f) }
func (s *session) Logf(format string, args ...any) { fmt.Printf(format+"\n", args...) }
func (s *session) Fatal(args ...any)               { s.Fatalf("%s", fmt.Sprint(args...)) }
func (s *session) Skip(args ...any)                { s.Fatal(args...) }

func (s *session) Skipf(format string, args ...any) { s.Fatalf(format, args...) }

func (s *session) Errorf(format string, args ...any) {
	s.Logf(format, args...)
	s.failed = true
}

func (s *session) Fatalf(format string, args ...any) {
	s.Logf(format, args...)
	s.failed = true
	runtime.Goexit()
}

func (s *session) TempDir() string {
	dir, err := os.MkdirTemp("", "redoubt-bench")
	s.check(err)
	s.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func (s *session) check(err error) {
	if err != nil {
		s.Fatal(err)
	}
}

// target is the bound that a figure should keep.
type target struct {
	bound  float64
	atMost bool
}

func atLeast(bound float64) target { return target{bound, false} }
func atMost(bound float64) target  { return target{bound, true} }

var noTarget target

func (t target) judge(figure float64) string {
	switch {
	case t == noTarget:
		return ""
	case t.atMost && figure <= t.bound:
		return fmt.Sprintf("≤ %g met", t.bound)
	case t.atMost:
		return fmt.Sprintf("≤ %g MISSED", t.bound)
	case figure >= t.bound:
		return fmt.Sprintf("≥ %g met", t.bound)
	}
	return fmt.Sprintf("≥ %g MISSED", t.bound)
}

func median(samples []float64) float64 { return slices.Sorted(slices.Values(samples))[len(samples)/2] }

// figure prints the median of samples, with their spread.
func figure(name, unit string, t target, detail string, samples ...float64) {
	spread := ""
	if len(samples) > 1 {
		spread = fmt.Sprintf("(%.2f–%.2f)", slices.Min(samples), slices.Max(samples))
	}
	fmt.Printf("%-42s %7.2f%-3s %-14s %-14s %s\n", name, median(samples), unit, spread, t.judge(median(samples)), detail)
}

// ratio prints ours over theirs, round by round.
func ratio(name, unit string, t target, detail string, ours, theirs []float64) {
	ratios := make([]float64, len(ours))
	for i := range ours {
		ratios[i] = ours[i] / theirs[i]
	}
	figure(name, "×", t, fmt.Sprintf("%.4g against %.4g %s%s", median(ours), median(theirs), unit, detail), ratios...)
}
