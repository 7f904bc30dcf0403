package health

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

// Verb is the control request for a Report. Its argument is a Scope. A sentinel answers it in any state.
const Verb = "HEALTH"

// Scope is how much a Report holds.
type Scope string

// The scopes.
const (
	ProblemsOnly Scope = "problems"
	WithEvidence Scope = "evidence"
)

// Report is one sentinel's view.
type Report struct {
	Format   int
	Leads    bool
	Ready    bool   // it has joined, and does not stand aside
	Version  uint64 // of its topology
	Problems Diagnosis
	Evidence *Evidence `json:",omitempty"`
}

func (r *Report) betterThan(other *Report) bool {
	if r.Ready != other.Ready {
		return r.Ready
	}
	return r.Version > other.Version
}

// Ask asks sentinels at once, and returns the leader's report, or else the best that arrives before ctx ends.
func Ask(ctx context.Context, dialer resp.Dialer, addrs []string, scope Scope) (*Report, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		report *Report
		err    error
	}
	answers := make(chan answer, len(addrs))
	for _, addr := range addrs {
		go func() {
			report, err := askOne(ctx, dialer, addr, scope)
			if err != nil {
				err = fmt.Errorf("%s: %w", addr, err)
			}
			answers <- answer{report, err}
		}()
	}
	var best *Report
	failures := errors.New("no sentinel reports on health")
	for range addrs {
		switch a := <-answers; {
		case a.err != nil:
			failures = errors.Join(failures, a.err)
		case a.report.Leads:
			return a.report, nil
		case best == nil || a.report.betterThan(best):
			best = a.report
		}
	}
	if best == nil {
		return nil, failures
	}
	return best, nil
}

func askOne(ctx context.Context, dialer resp.Dialer, addr string, scope Scope) (*Report, error) {
	conn, err := dialer.Dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	reply, err := conn.Do(cluster.ControlCommand, Verb, string(scope))
	if err != nil {
		return nil, err
	}
	var r Report
	if err := json.Unmarshal([]byte(reply.Text), &r); err != nil {
		return nil, fmt.Errorf("malformed report: %w", err)
	}
	switch {
	case r.Format != cluster.Format:
		return nil, fmt.Errorf("report in format %d; this version reads format %d", r.Format, cluster.Format)
	case scope == ProblemsOnly:
		return &r, nil
	case r.Evidence == nil || r.Evidence.Topology == nil:
		return nil, errors.New("the report has no topology")
	}
	return &r, r.Evidence.Topology.Check()
}
