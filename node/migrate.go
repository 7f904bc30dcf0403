package node

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/rdb"
	"github.com/redoubt-kv/redoubt/node/store"
	"github.com/redoubt-kv/redoubt/node/value"
)

// migration is one MIGRATE. Where Redis stops the whole server for the transfer, only commands on these keys wait.
// The target's OK comes through its reply gate, so a key is deleted here only once it is committed there. In a
// cluster it must be durable there too.
type migration struct {
	addr          string
	db, targetDB  int
	dialer        resp.Dialer
	copy, replace bool
	verb          string
	awaitsDurable bool
	keys          []migratingKey
	committed     ticket // the values that are sent must not be lost here afterwards
}

type migratingKey struct {
	name     []byte
	value    value.Value
	expireAt int64
}

func (n *Node) parseMigrate(args [][]byte) (m *migration, keys [][]byte, failure string) {
	m, keys = &migration{addr: net.JoinHostPort(string(args[1]), string(args[2])), verb: "RESTORE"}, args[3:4]
	for i := 6; i < len(args); i++ {
		switch rest := len(args) - i - 1; {
		case command.Is(args[i], "copy"):
			m.copy = true
		case command.Is(args[i], "replace"):
			m.replace = true
		case command.Is(args[i], "auth") && rest >= 1:
			m.dialer.Password, i = string(args[i+1]), i+1
		case command.Is(args[i], "auth2") && rest >= 2:
			m.dialer.User, m.dialer.Password, i = string(args[i+1]), string(args[i+2]), i+2
		case !command.Is(args[i], "keys"):
			return nil, nil, errSyntax
		case len(args[3]) > 0:
			return nil, nil, "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string"
		default:
			keys, i = args[i+1:], len(args)
		}
	}
	db, dbOK := resp.ParseInt(args[4])
	timeout, ok := resp.ParseInt(args[5])
	if !ok || !dbOK {
		return nil, nil, errNotInteger
	}
	if timeout <= 0 {
		timeout = 1000
	}
	m.targetDB, m.dialer.Timeout = int(db), time.Duration(min(timeout, math.MaxInt32))*time.Millisecond
	if n.config.ClusterEnabled {
		m.verb = "RESTORE-ASKING"
		m.awaitsDurable = !m.copy
	}
	return m, keys, ""
}

func migrate(n *Node, c *client, args [][]byte) {
	m, keys, failure := n.parseMigrate(args)
	if failure == "" && !c.canBlock() {
		failure = "ERR MIGRATE cannot run in a transaction or a script, because it waits for another server"
	}
	if failure != "" {
		c.out.Error(failure)
		return
	}
	if m.db = c.db; n.inTransit == nil {
		n.inTransit = map[keyID]struct{}{}
	}
	for _, key := range keys {
		id := keyID{c.db, string(key)}
		if _, repeated := n.inTransit[id]; repeated {
			continue
		}
		if e := n.dataFor(c).Lookup(key); e.Exists() {
			v := n.store.Value(e)
			m.keys = append(m.keys, migratingKey{slices.Clone(key), v.Clone(), e.ExpireAt()})
			n.inTransit[id] = struct{}{}
		}
	}
	if len(m.keys) == 0 {
		c.out.Simple("NOKEY")
		return
	}
	m.committed = n.commitTicket()
	cfg, reign := n.config, n.reign()
	c.later(func(ctx context.Context, reply *resp.Writer) {
		stored, err := m.send(ctx, &cfg)
		n.lock()
		defer n.unlock()
		if n.reign() != reign || !n.repl.isMaster() && n.refusesWrites() || n.pauses.writes && !m.copy {
			stored, err = nil, errors.New("ERR This node stopped taking writes during MIGRATE, so the keys may now be on both sides")
		}
		n.endMigration(c, m, stored)
		if err != nil {
			reply.Error(err.Error())
		} else {
			reply.OK()
		}
	})
}

// commitTicket returns the ticket that is honoured when everything done so far has committed.
func (n *Node) commitTicket() ticket {
	n.flushStream()
	return n.ticket()
}

// send returns the keys that the target has stored, and the error reply's text. It needs no lock.
func (m *migration) send(ctx context.Context, cfg *Config) (stored [][]byte, err error) {
	if m.dialer.TLS, err = cfg.ClientTLS(); err != nil || !m.committed.wait(ctx.Done()) {
		return nil, errors.Join(errors.New("ERR MIGRATE could not begin"), err)
	}
	var refusal resp.ServerError
	conn, err := m.dialer.Dial(ctx, m.addr)
	if errors.As(err, &refusal) {
		return nil, fmt.Errorf("ERR Target instance replied with error: %w", refusal)
	} else if err != nil {
		return nil, errors.New("IOERR error or timeout connecting to the client")
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	requests := resp.AppendCommand(nil, "SELECT", strconv.Itoa(m.targetDB))
	if m.targetDB != 0 { // a refused SELECT must not let the keys into database 0
		if _, err := conn.Do("SELECT", strconv.Itoa(m.targetDB)); errors.As(err, &refusal) {
			return nil, fmt.Errorf("ERR Target instance replied with error: %w", refusal)
		}
	}
	for _, k := range m.keys {
		ttl := int64(0)
		if k.expireAt != store.NoExpiry {
			ttl = max(k.expireAt-time.Now().UnixMilli(), 1)
		}
		args := [][]byte{[]byte(m.verb), k.name, strconv.AppendInt(nil, ttl, 10), rdb.AppendDump(nil, &k.value, cfg.RDBCompression)}
		if m.replace {
			args = append(args, []byte("REPLACE"))
		}
		requests = resp.AppendCommand(requests, args...)
	}
	for piece := range slices.Chunk(requests, 64<<10) { // the timeout is for a lack of progress
		if conn.SendRaw(piece) != nil {
			return nil, errors.New("IOERR error or timeout writing to target instance")
		}
	}
	for i := -1; i < len(m.keys); i++ {
		reply, failure := conn.Receive()
		switch {
		case failure == nil && i >= 0:
			stored = append(stored, m.keys[i].name)
		case failure != nil && reply.Kind != resp.Error:
			return stored, errors.New("IOERR error or timeout reading to target instance")
		case failure != nil && err == nil:
			err = fmt.Errorf("ERR Target instance replied with error: %w", failure)
		}
	}
	if m.awaitsDurable && len(stored) > 0 {
		if err := askDurable(conn, stored); err != nil {
			return nil, err
		}
	}
	return stored, err
}

// askDurable returns the error reply's text if the target says that the keys are not durable, or does not answer. One that
// does not know the request, as Redis does not, is taken at its OK.
func askDurable(conn *resp.Conn, stored [][]byte) error {
	_, err := conn.Do("REDOUBT", "DURABLE")
	refusal, answered := errors.AsType[resp.ServerError](err)
	switch {
	case answered && refusal.Code() == notDurableCode:
		if err := deleteOnTarget(conn, stored); err != nil {
			return fmt.Errorf("ERR Target instance replied with error: %w. It keeps a copy of the keys (%w), so try again with REPLACE", refusal, err)
		}
		return fmt.Errorf("ERR Target instance replied with error: %w", refusal)
	case err != nil && !answered:
		return errors.New("IOERR error or timeout waiting for the target's disk and replicas")
	}
	return nil
}

// deleteOnTarget takes back copies of keys that stay here. Once such a key was deleted here, ASK would lead to its old value.
func deleteOnTarget(conn *resp.Conn, keys [][]byte) error {
	for _, key := range keys {
		if _, err := conn.Do("ASKING"); err != nil {
			return err
		}
		if _, err := conn.Do("DEL", string(key)); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) endMigration(c *client, m *migration, stored [][]byte) {
	for _, k := range m.keys {
		delete(n.inTransit, keyID{m.db, string(k.name)})
	}
	for id := range n.blocked.waiters { // a waiter is passed over while any of its keys is in transit
		n.blocked.ready = append(n.blocked.ready, id)
	}
	n.releaseHeld()
	if c.sawData = true; m.copy || len(stored) == 0 {
		return
	}
	session := n.newInternalClient(fromImport)
	session.db = m.db
	del := n.prepare(append([][]byte{[]byte("DEL")}, stored...))
	n.replay(session, &del)
	c.wrote = session.wrote
	n.redirectWaiters(stored)
}

// redirectWaiters sends on the clients that are blocked on keys which have migrated.
func (n *Node) redirectWaiters(keys [][]byte) {
	for _, key := range keys {
		for _, w := range slices.Clone(n.blocked.waiters.at(0, key)) {
			if n.cluster == nil {
				return
			}
			if refusal := n.route(w.client, &w.request, needs{}); refusal != "" && w.client.blocker == w {
				n.fail(w.client, refusal)
				n.release(w.client)
			}
		}
	}
}

// hasInTransit reports whether a MIGRATE has yet to delete a key of these slots.
func (n *Node) hasInTransit(slots cluster.Slots) bool {
	for id := range n.inTransit {
		if slots.Has(cluster.KeySlot([]byte(id.key))) {
			return true
		}
	}
	return false
}

// touchesTransit reports whether a request must wait for a MIGRATE. Some commands touch keys that they do not name, or
// in another database.
func (n *Node) touchesTransit(c *client, r *request) bool {
	requests := []request{*r}
	if c.multi != nil && n.routines[r.command.ID].isExec {
		requests = c.multi.queue
	}
	for i := range requests {
		r := &requests[i]
		if slices.Contains([]string{"eval", "evalsha", "fcall", "flushall", "flushdb", "swapdb", "select", "copy", "move"}, r.command.Name) {
			return true
		}
		n.keys = r.command.AppendKeys(n.keys[:0], r.args)
		for _, k := range n.keys {
			if _, moving := n.inTransit[keyID{c.db, string(r.args[k.Index])}]; moving {
				return true
			}
		}
	}
	return false
}
