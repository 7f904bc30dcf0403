package node

import (
	"net"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redoubt-kv/redoubt/cluster/insync"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

const (
	// applyingOption ends an acknowledgement that is only repeated, to say why there is no newer one. A master that does not
	// know it ignores it.
	applyingOption = "redoubt-applying"
	// largeUnit is the size from which receiving a command or a transaction, and logging it, count as applying it.
	largeUnit = 1 << 20
)

// progressReporter tells a master in sync mode when its replica is busy with one long command, so that the replica is not
// ejected for it. Its timer runs only while the stream flows. It needs no lock.
type progressReporter struct {
	socket net.Conn
	timer  *time.Timer // nil if the master does not wait for acknowledgements
	armed  atomic.Bool

	// work is odd while the follower is at work on the stream, and changes at each beginning and end.
	work atomic.Int64
	// receiving is set by each read that adds to a large unit.
	receiving atomic.Bool
	acked     atomic.Int64 // the offset last sent; -1 for none
	lastWork  atomic.Int64 // work when the timer was set
}

func (p *progressReporter) start(socket net.Conn) {
	p.socket = socket
	p.acked.Store(-1)
	p.timer = time.AfterFunc(time.Hour, p.report)
}

func (p *progressReporter) stop() {
	p.end()
	if p.timer != nil {
		p.timer.Stop()
	}
}

func (p *progressReporter) begin() {
	if p.work.Load()%2 == 0 {
		p.work.Add(1)
	}
	p.arm()
}

func (p *progressReporter) end() {
	if p.work.Load()%2 == 1 {
		p.work.Add(1)
	}
}

func (p *progressReporter) noteReceiving() {
	p.receiving.Store(true)
	p.arm()
}

func (p *progressReporter) arm() {
	if p.timer != nil && !p.armed.Swap(true) {
		p.lastWork.Store(p.work.Load())
		p.timer.Reset(insync.ApplyingPeriod)
	}
}

// report runs on the timer's goroutine. One Write is never interleaved with another, so it can share the socket.
func (p *progressReporter) report() {
	work := p.work.Load()
	long := work%2 == 1 && work == p.lastWork.Load()
	receiving := p.receiving.Swap(false)
	if acked := p.acked.Load(); (long || receiving) && acked >= 0 {
		// The follower's own next read or write reports a broken connection.
		_, _ = p.socket.Write(resp.AppendCommand(nil, "REPLCONF", "ACK", strconv.FormatInt(acked, 10), applyingOption, "1"))
	}
	p.armed.Store(false)
	if receiving || p.work.Load()%2 == 1 {
		p.arm()
	}
}
