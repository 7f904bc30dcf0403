package chaos

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
)

// The tags {0} to {3} fall two in each half of the slots.
const tagCount = 4

// popTimeout, in seconds, is short because the end of a round waits for every operation.
const popTimeout = "0.05"

const swapScript = `if (redis.call('GET', KEYS[1]) or '0') ~= ARGV[1] then return 0 end redis.call('SET', KEYS[1], ARGV[2]) return 1`

type shape string

const (
	register shape = "register"
	counter  shape = "counter"
	pair     shape = "pair" // two counters that only MULTI changes, together
	set      shape = "set"  // lasts for the whole run, and only grows
	queue    shape = "queue"
	lock     shape = "lock"
)

type key struct {
	shape      shape
	tag, round int
}

func (k key) name() string { return fmt.Sprintf("{%d}%s:%d", k.tag, k.shape, k.round) }

type kind string

const (
	read      kind = "read"
	write     kind = "write"
	swap      kind = "swap"
	increment kind = "increment"
	add       kind = "add"
	push      kind = "push"
	pop       kind = "pop"
	acquire   kind = "acquire"

	watchedIncrement kind = "increment under WATCH"
)

type operation struct {
	key             key
	kind            kind
	value, expected int64
}

// role is the kind of work that a client does.
type role uint8

const (
	writer role = iota
	reader
	consumer // blocks on a queue
	watcher  // has its own connections, since a WATCH that is left over would abort another transaction
)

// roles lists the clients by ID. Some queues have two consumers.
func roles() []role {
	return slices.Concat(slices.Repeat([]role{writer}, writers), slices.Repeat([]role{reader}, readers),
		slices.Repeat([]role{consumer}, tagCount+2), []role{watcher})
}

func (c *client) choose(h *history, r role) operation {
	op := operation{key: key{[]shape{register, counter, pair}[c.rng.IntN(3)], c.rng.IntN(tagCount), h.round}, kind: read}
	switch r {
	case reader:
		return op
	case consumer:
		return operation{key: key{queue, c.id % tagCount, h.round}, kind: pop}
	case watcher:
		return operation{key: key{counter, op.key.tag, h.round}, kind: watchedIncrement}
	}
	op.value = c.w.serial.Add(1)
	switch draw := c.rng.IntN(10); {
	case draw < 2:
		op.kind = add
		op.key = key{shape: set, tag: op.key.tag}
	case draw == 2:
		op.kind = push
		op.key.shape = queue
	case draw == 3:
		op.kind = acquire
		op.key.shape = lock
	case op.key.shape != register:
		op.kind = increment
	case c.rng.IntN(2) == 0:
		op.kind = write
	default:
		op.kind = swap
		op.expected = h.lastSeen(op.key)
	}
	return op
}

func (op operation) commands() [][]string {
	name, value := op.key.name(), fmt.Sprint(op.value)
	switch {
	case op.kind == add:
		return [][]string{{"SADD", name, value}}
	case op.kind == push:
		return [][]string{{"RPUSH", name, value}}
	case op.kind == pop:
		return [][]string{{"BLPOP", name, popTimeout}}
	case op.kind == acquire:
		return [][]string{{"SET", name, value, "NX", "PX", fmt.Sprint(lockTTL.Milliseconds())}}
	case op.kind == write:
		return [][]string{{"SET", name, value}}
	case op.kind == swap:
		return [][]string{{"EVAL", swapScript, "1", name, fmt.Sprint(op.expected), value}}
	case op.kind == increment && op.key.shape == pair:
		return [][]string{{"MULTI"}, {"INCR", name}, {"INCR", name + "'"}, {"EXEC"}}
	case op.kind == increment:
		return [][]string{{"INCR", name}}
	case op.key.shape == pair:
		return [][]string{{"MGET", name, name + "'"}}
	}
	return [][]string{{"GET", name}}
}

// number reads a reply: an absent key is 0, and so is OK.
func number(reply resp.Reply) int64 {
	n, _ := strconv.ParseInt(reply.Text, 10, 64)
	return n
}

func (c *client) perform(h *history, op operation) outcome {
	called := time.Since(c.w.began)
	value, result := c.execute(h, op)
	returned := time.Since(c.w.began)
	if op.kind == add {
		c.w.ledger.note(op.key.tag, op.value, result)
	}
	h.record(c.id, op, result, value, called, returned)
	return result
}

// execute returns an operation's result as a number.
func (c *client) execute(h *history, op operation) (int64, outcome) {
	if op.kind == watchedIncrement {
		return c.incrementUnderWatch(op.key)
	}
	reply, result := c.send(op.key.tag, op.commands())
	switch {
	case result != answered:
		return 0, result
	case op.key.shape == pair:
		if len(reply.Items) != 2 || number(reply.Items[0]) != number(reply.Items[1]) {
			h.doubt(fmt.Sprintf("half a transaction shows in %s: %v", op.key.name(), reply))
			return 0, unknown
		}
		return number(reply.Items[0]), answered
	case op.kind == pop && len(reply.Items) == 2:
		return number(reply.Items[1]), answered
	case op.kind == acquire && reply.Text == "OK":
		return 1, answered
	}
	return number(reply), answered
}

// incrementUnderWatch reads a counter and writes it back. If WATCH misses a change, two increments return one value.
func (c *client) incrementUnderWatch(k key) (int64, outcome) {
	reply, result := c.send(k.tag, [][]string{{"UNWATCH"}, {"WATCH", k.name()}, {"GET", k.name()}})
	if result != answered {
		return 0, refused
	}
	next := number(reply) + 1
	reply, result = c.exchange(c.lastAddr, false, [][]string{{"MULTI"}, {"SET", k.name(), fmt.Sprint(next)}, {"EXEC"}})
	if result == answered && len(reply.Items) == 0 {
		return 0, refused
	}
	return next, result
}
