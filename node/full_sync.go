package node

import (
	"bufio"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/replication"
)

// loadSnapshot reads the master's data beside the node's own, and swaps the two once all of it has been verified. If both do
// not fit in memory, the node's own goes first.
func (l *link) loadSnapshot(conn *resp.Conn, grant replication.Grant, cfg *Config) error {
	n := l.node
	var d *dataset
	if err := l.step(func() error {
		if n.repl.dropped.reloading {
			return errReloading
		}
		l.state, d = linkSyncing, n.newDataset()
		d.needs = l.makeRoomBeside(int64(n.store.Used()))
		n.endFailover(nil)
		return nil
	}); err != nil {
		return err
	}
	err := replication.ReceiveSnapshot(conn, func(r *bufio.Reader) error { return d.read(l.ctx, r, cfg) })
	if err == nil {
		err = l.step(func() error {
			if err := n.install(d); err != nil {
				return err
			}
			n.endDrop()
			n.resumeHistory(history{id: grant.ID, offset: grant.Offset, epoch: d.history.epoch, streamDB: d.history.streamDB})
			n.data.Stats.Changes += int64(d.keys)
			n.dataReplaced()
			n.log.Noticef("Loaded %d keys from %s, at offset %d", d.keys, l.addr, grant.Offset)
			return nil
		})
	}
	if err != nil {
		d.store.Close()
		l.delayNextSync(err)
	}
	return err
}
