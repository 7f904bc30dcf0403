package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/internal/beat"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

// Propose submits p through any sentinel and returns a topology that holds the result, which every node that the raft
// leader can reach has installed too. It tries until ctx ends. After a Refusal nothing changed; after any other error
// the outcome is unknown.
func (c *Client) Propose(ctx context.Context, p Proposal) (*Topology, error) {
	return c.submit(ctx, p, WaitVisible)
}

// Commit is Propose without the wait for nodes.
func (c *Client) Commit(ctx context.Context, p Proposal) (*Topology, error) {
	return c.submit(ctx, p, WaitCommitted)
}

func (c *Client) submit(ctx context.Context, p Proposal, wait string) (*Topology, error) {
	data, err := EncodeProposal(p)
	if err != nil {
		return nil, err
	}
	if _, err := c.Await(ctx, nil); err != nil {
		return nil, err
	}
	for delay := minRetry; ; delay = min(2*delay, maxRetry) {
		for _, l := range c.linksByPreference() {
			var reply resp.Reply
			reply, err = c.call(ctx, l, ControlCommand, VerbPropose, c.Topology().Deployment, string(data), wait)
			if err == nil {
				return c.Await(ctx, func(t *Topology) bool { return t.Version >= uint64(reply.Int) })
			}
			if reason, ok := strings.CutPrefix(reply.Text, RefusedCode+" "); ok {
				return nil, Refusal(reason)
			}
			if ctx.Err() != nil {
				break
			}
		}
		if c.ctx.Err() != nil || !sleep(ctx, delay) {
			return nil, fmt.Errorf("the sentinels did not confirm the change: %w", errors.Join(ctx.Err(), c.ctx.Err(), err))
		}
	}
}

func (c *Client) linksByPreference() []*link {
	c.mu.Lock()
	defer c.mu.Unlock()
	rank := func(l *link) int {
		switch {
		case l.err != nil:
			return 2
		case l.addr != c.preferred:
			return 1
		}
		return 0
	}
	return slices.SortedFunc(maps.Values(c.links), func(a, b *link) int { return rank(a) - rank(b) })
}

func (c *Client) call(ctx context.Context, l *link, args ...string) (reply resp.Reply, err error) {
	c.mu.Lock()
	conn := l.idle
	l.idle, c.preferred = nil, ""
	c.mu.Unlock()
	if conn == nil {
		if conn, err = c.dial(ctx, l.addr); err != nil {
			return reply, err
		}
	}
	hangUp := func() { _ = conn.Close() }
	stopCall, stopLink := context.AfterFunc(ctx, hangUp), context.AfterFunc(l.ctx, hangUp)
	reply, err = conn.Do(args...)
	stopLink()
	if !stopCall() || err != nil {
		hangUp()
		return reply, err
	}
	c.keepIdle(l, conn)
	return reply, nil
}

// keepIdle replaces the connection that a link keeps for the next proposal.
func (c *Client) keepIdle(l *link, conn *resp.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if l.ctx.Err() != nil && conn != nil {
		_ = conn.Close()
		return
	}
	if l.idle != nil {
		_ = l.idle.Close()
	}
	if l.idle = conn; conn != nil {
		c.preferred = l.addr
	}
}

// StartReporting makes the client send a node's status to every sentinel. status also returns the time until the next
// report. It is called from several goroutines and must not block, or the node will be taken for dead.
func (c *Client) StartReporting(status func() (Status, time.Duration)) {
	c.mu.Lock()
	c.status = status
	c.mu.Unlock()
	c.ReportNow()
}

// ReportNow sends the next report without waiting for its time.
func (c *Client) ReportNow() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.links {
		select {
		case l.report <- struct{}{}:
		default:
		}
	}
}

func (c *Client) keepReporting(l *link) {
	var status func() (Status, time.Duration)
	for {
		c.mu.Lock()
		status = c.status
		c.mu.Unlock()
		if status != nil {
			break
		}
		select {
		case <-l.report:
		case <-l.ctx.Done():
			return
		}
	}
	c.redial(l, func(conn *resp.Conn) error {
		for {
			s, period := status()
			data, err := json.Marshal(s)
			if err != nil {
				return err
			}
			if _, err := conn.Do(ControlCommand, VerbReport, c.Topology().Deployment, string(data)); err != nil {
				return err
			}
			c.mu.Lock()
			l.heardAt = time.Now()
			c.mu.Unlock()
			select {
			case <-l.report:
			case <-time.After(beat.Until(period)):
			case <-l.ctx.Done():
				return l.ctx.Err()
			}
		}
	}, func(error) {}) // the watch on the same link reports the trouble
}
