package node

import (
	"context"
	"slices"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
)

// A client can be suspended in three ways. In each, its goroutine waits without the lock and notices a disconnection.
//
//   - Held: its next request has not run, and is dispatched again after releaseHeld or a timeout.
//   - Blocked: its command has run and has no reply yet. Whoever ends the wait writes one and calls release.
//   - With jobs: its command has left work that must be done outside the lock.
type suspension struct {
	signal    chan struct{} // wakes the client's goroutine
	wakeAt    time.Time     // zero for never
	isHeld    bool
	heldSince time.Duration // the executor's clock when the request was first held; 0 if it has not been
	blocker   blocker

	jobs       []job
	jobTickets []ticket // what the replies around the jobs' own must wait for
}

// blocker is what a blocked client waits for.
type blocker interface {
	// timeOut writes the reply for a wait that has lasted too long.
	timeOut(n *Node, c *client)
	// leave takes the client out of whatever lists it waits in.
	leave(n *Node, c *client)
}

type job struct {
	at   int // where in client.out the reply belongs
	work func(ctx context.Context, reply *resp.Writer)
}

func (s *suspension) suspended() bool { return s.isHeld || s.blocker != nil || len(s.jobs) > 0 }

// hold postpones the request being admitted until releaseHeld is called, or at most for a time if that is not 0.
func (n *Node) hold(c *client, atMost time.Duration) {
	c.isHeld, c.wakeAt, n.held[c] = true, time.Time{}, struct{}{}
	if atMost > 0 {
		c.wakeAt = time.Now().Add(atMost)
	}
	if c.heldSince == 0 {
		c.heldSince = n.clock
	}
}

// releaseHeld makes every held client try again.
func (n *Node) releaseHeld() {
	for c := range n.held {
		n.release(c)
	}
}

// block leaves the running command without a reply. The deadline is in Unix milliseconds, and 0 for none.
func (n *Node) block(c *client, b blocker, deadline int64) {
	c.blocker, c.wakeAt = b, time.Time{}
	if n.blocked.clients++; deadline != 0 {
		c.wakeAt = time.UnixMilli(deadline + 1)
	}
}

// release lets a held or blocked client go on.
func (n *Node) release(c *client) {
	if b := c.blocker; b != nil {
		c.blocker = nil
		n.blocked.clients--
		b.leave(n, c)
		if !c.closing {
			n.addRecipient(c)
		}
	}
	c.isHeld = false
	delete(n.held, c)
	signal(c.signal)
}

// later has work write the running command's reply, outside the lock, which it may take. Inside a transaction the
// jobs run in order after EXEC. The context ends when the node stops.
func (c *client) later(work func(ctx context.Context, reply *resp.Writer)) {
	if c.origin != fromNetwork {
		c.out.Error("ERR This command cannot run here, because it has to wait")
		return
	}
	c.jobs = append(c.jobs, job{len(c.out.Buf), work})
}

// await returns when the client is no longer suspended, or has gone. It takes the lock.
func (c *client) await() {
	n := c.node
	c.stalled = false
	n.mu.Lock()
	jobs, wakeAt, resp3 := c.jobs, c.wakeAt, c.out.RESP3
	n.mu.Unlock()
	if len(jobs) > 0 {
		c.runJobs(jobs, resp3)
		return
	}
	var timeout <-chan time.Time
	if !wakeAt.IsZero() {
		timeout = time.After(time.Until(wakeAt))
	}
	stopReading, hungUp := c.readAhead()
	defer stopReading()
	for waiting := true; waiting; {
		timedOut := false
		select {
		case <-c.signal:
		case <-timeout:
			timedOut = true
		case <-hungUp:
			c.ended = true
		}
		n.lock()
		if timedOut && c.blocker != nil {
			c.blocker.timeOut(n, c)
		}
		if timedOut || c.ended {
			n.release(c)
		}
		waiting = c.suspended()
		n.unlock()
	}
}

// readAhead goes on reading into early, so that a disconnection is noticed, until stop is called.
func (c *client) readAhead() (stop func(), hungUp <-chan struct{}) {
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for len(c.early) <= c.parser.MaxQuery {
			c.early = slices.Grow(c.early, 512)
			n, err := c.conn.Read(c.early[len(c.early):cap(c.early)])
			if c.early = c.early[:len(c.early)+n]; err != nil {
				return
			}
		}
		c.kill()
	}()
	return func() {
		// A deadline can only fail to be set on a connection that is closed, whose read ends anyway.
		_ = c.conn.SetReadDeadline(time.Unix(1, 0))
		<-ended
		_ = c.conn.SetReadDeadline(time.Time{})
	}, ended
}

func (c *client) runJobs(jobs []job, resp3 bool) {
	n := c.node
	replies := make([]resp.Writer, len(jobs))
	for i, j := range jobs {
		replies[i].RESP3 = resp3
		j.work(n.ctx, &replies[i])
	}
	n.mu.Lock()
	tickets := c.jobTickets
	n.mu.Unlock()
	for _, t := range tickets {
		if !t.wait(c.outbox.gone) {
			c.kill()
		}
	}
	n.lockForClient()
	for i, j := range slices.Backward(jobs) {
		if reply := replies[i].Buf; len(reply) > 0 && c.replies == repliesOn {
			if c.out.Buf = slices.Insert(c.out.Buf, j.at, reply...); reply[0] == '-' {
				n.stats.countError(reply)
			}
		}
	}
	c.jobs, c.jobTickets, c.ended = nil, nil, c.closing
	n.unlockFor(c)
}
