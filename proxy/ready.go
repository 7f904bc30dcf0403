package proxy

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/internal/health"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

// diagnosisTimeout keeps silent sentinels from failing a readiness probe, whose usual limit is a second.
const diagnosisTimeout = 300 * time.Millisecond

// ready returns why the proxy can serve nothing. One dead shard does not count, since every proxy would share it.
func (p *Proxy) ready() error {
	if !slices.ContainsFunc(p.routes.Load().shards, func(s *shard) bool { return s.healthy && s.HoldsData() }) {
		return errors.Join(errors.New("no master is known"), p.sentinels.Err())
	}
	return nil
}

// problems returns the sentinels' diagnosis, for /readyz to show after its verdict.
func (p *Proxy) problems() []string {
	addrs := slices.Clone(p.config.Sentinels)
	for _, s := range p.sentinels.Topology().Sentinels {
		addrs = append(addrs, s.Addr.String())
	}
	slices.Sort(addrs)
	ctx, cancel := context.WithTimeout(p.ctx, diagnosisTimeout)
	defer cancel()
	dialer := resp.Dialer{TLS: p.tls, User: p.config.SentinelUser, Password: p.config.SentinelPass}
	report, err := health.Ask(ctx, dialer, slices.Compact(addrs), health.ProblemsOnly)
	if err != nil {
		return []string{"unknown: no sentinel reports on health"}
	}
	return report.Problems.Briefs()
}
