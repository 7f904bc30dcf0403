package proxy

import (
	"errors"
	"slices"
)

// ready returns why the proxy can serve nothing. One dead shard does not count, since every proxy would share it.
func (p *Proxy) ready() error {
	if !slices.ContainsFunc(p.routes.Load().shards, func(s *shard) bool { return s.healthy && (s.Mesh == "" || len(s.Slots) > 0) }) {
		return errors.Join(errors.New("no master is known"), p.sentinels.Err())
	}
	return nil
}
