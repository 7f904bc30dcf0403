package main

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// upDownAfter and upArgs are what `redoubt up` gives its nodes.
const upDownAfter = 2 * time.Second

func upArgs(more ...string) []string {
	return append([]string{"--min-replicas-to-write", "1", "--appendonly", "yes"}, more...)
}

// benchRecovery measures the longest pause of writes around a fault that is never repaired. Each sample has a shard of
// its own, so none inherits a replica's probation from the one before.
func benchRecovery(s *session) {
	diskBound := upDownAfter + 500*time.Millisecond
	for _, row := range []struct {
		name        string
		bound       time.Duration
		faultyDisks bool
		victim      int // 0 is the master
		fault       func(*harness.Process)
	}{
		{"writes resume after a master's kill", 100 * time.Millisecond, false, 0, (*harness.Process).Kill},
		{"writes resume after a replica's freeze", 300 * time.Millisecond, false, 1, func(p *harness.Process) { p.Signal(syscall.SIGSTOP) }},
		{"writes resume after a master's disk fills", diskBound, true, 0, func(p *harness.Process) { p.Disk.Fill() }},
		{"writes resume after a master's disk hangs", diskBound, true, 0, func(p *harness.Process) { p.Disk.Hang() }},
	} {
		var pauses []float64
		for range s.rounds + 2 {
			s.apart(func(s *session) {
				d := harness.StartSentinels(s, harness.Options{DownAfter: upDownAfter, FaultyDisks: row.faultyDisks})
				nodes := d.StartCluster(1, 2, upArgs()...)
				pauses = append(pauses, s.pauseAround(nodes, func() { row.fault(nodes[row.victim]) }).Seconds())
			})
		}
		figure(row.name, "s", atMost(row.bound.Seconds()), "", pauses...)
	}
}

// pauseAround returns the longest time in which no node acknowledged a write, from just before a fault until writes
// have resumed. Each node has a writer of its own, so no client's timeout or search for the master is measured.
func (s *session) pauseAround(nodes []*harness.Process, fault func()) (longest time.Duration) {
	const steady = 200 // writes
	acknowledged := make(chan time.Time, 4*steady)
	for _, p := range nodes {
		s.keepWriting(p, acknowledged)
	}
	var last time.Time
	awaitWrites := func(after time.Time) {
		for count := 0; count < steady; {
			select {
			case at := <-acknowledged:
				longest = max(longest, at.Sub(last))
				last = at
				if at.After(after) {
					count++
				}
			case <-time.After(harness.Patience):
				s.Fatalf("no write was acknowledged for %v", harness.Patience)
			}
		}
	}
	awaitWrites(time.Now())
	longest = 0
	fault()
	awaitWrites(time.Now())
	return longest
}

// keepWriting tries a write every millisecond until the session ends, and sends the time of each that succeeds.
func (s *session) keepWriting(p *harness.Process, acknowledged chan<- time.Time) {
	ctx, cancel := context.WithCancel(context.Background())
	s.Cleanup(cancel)
	go func() {
		for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
			conn, err := resp.Dial(p.Addr, harness.Patience)
			if err != nil {
				continue
			}
			for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
				reply, err := conn.Do("SET", "k", value32)
				if reply.Kind == resp.Error {
					continue
				}
				if err != nil {
					break
				}
				select {
				case acknowledged <- time.Now():
				case <-ctx.Done():
				}
			}
			conn.Close()
		}
	}()
}

// benchFarReads reads from masters whose replicas are 40 ms away each way, where a lease of 50 ms would end before its
// renewal came back. The load goes straight to the masters, and not through their relays.
func benchFarReads(s *session) {
	const (
		oneWay   = 40 * time.Millisecond
		keys     = 1000
		requests = 300_000
	)
	d := harness.StartSentinels(s, harness.Options{DownAfter: upDownAfter, Partitionable: true})
	var masters pair
	for i, args := range [][]string{upArgs(), upArgs("--read-lease", "250")} {
		nodes := d.StartGroup(fmt.Sprint("group", i), 3, args...)
		masters[i] = nodes[0]
		s.fill(nodes[0], keys, setString)
		d.Net.Delay(oneWay, nodes[0], nodes[1:]...)
	}
	reads := load{command: "GET " + anyKey, requests: requests, pipeline: 1, keys: keys, unpinned: true}
	for _, p := range masters {
		s.drive(p, reads) // while the lease adapts to the distance
	}
	d.Settle()
	// The two should be equal, so the target leaves 5% for noise.
	p99 := s.race("GET, replicas 40 ms away, to read-lease 250", atLeast(0.95), masters, reads)
	ratio("  its p99 latency", "ms", noTarget, "", p99[0], p99[1])
}
