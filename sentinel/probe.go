package sentinel

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

const (
	// hurriedProbe is the period of probes during a failover.
	hurriedProbe = 50 * time.Millisecond
	// orderSpacing is the least time between two REPLICAOF commands to one server.
	orderSpacing = time.Second
	// strayGrace is how long a server's role may look wrong before it is corrected, unless a failover explains it.
	strayGrace = 2 * time.Second
)

// probe watches one stock server with PING and INFO, and carries the leader's orders to it. Sentinel.mu guards it.
type probe struct {
	stop        context.CancelFunc
	wake        chan struct{}
	order       *order
	orderedAt   failover.Time
	orderedIn   cluster.Epoch
	master      cluster.Addr  // whom it says it replicates
	astraySince failover.Time // 0 while it follows its group's master
	complaint   string
}

// order is a REPLICAOF that holds for as long as the shard is unchanged.
type order struct {
	shard  *cluster.Shard
	master cluster.Addr // zero for NO ONE
}

// matchProbes keeps one probe for each stock server. The caller holds s.mu.
func (s *Sentinel) matchProbes(t *cluster.Topology) {
	for id, p := range s.probes {
		if t.Nodes[id] == nil {
			p.stop()
			delete(s.probes, id)
		}
	}
	for id, n := range t.Nodes {
		if n.Stock && s.probes[id] == nil {
			ctx, stop := context.WithCancel(s.ctx)
			p := &probe{stop: stop, wake: make(chan struct{}, 1)}
			s.probes[id] = p
			s.tasks.Go(func() { s.keepProbing(ctx, n, p) })
		}
	}
}

// steerStock gives a group's stock servers their orders. The caller holds s.mu, and leads.
func (s *Sentinel) steerStock(t *cluster.Topology, shard *cluster.Shard, now failover.Time) {
	give := func(id cluster.NodeID, master cluster.Addr) {
		p := s.probes[id]
		if p == nil || p.orderedIn == shard.Epoch && now-p.orderedAt < orderSpacing {
			return
		}
		p.order, p.orderedAt, p.orderedIn = &order{shard, master}, now, shard.Epoch
		signal(p.wake)
	}
	if shard.Phase == cluster.Promoting {
		give(shard.Successor, cluster.Addr{})
	}
	for _, id := range s.planner.Strays(t, shard, now) {
		if p := s.probes[id]; p != nil && (now-p.astraySince > strayGrace || s.failedOverLately(shard)) {
			give(id, t.Nodes[shard.Master].Addr)
		}
	}
}

func (s *Sentinel) keepProbing(ctx context.Context, n *cluster.Node, p *probe) {
	var conn *resp.Conn
	var login cluster.Credentials
	release := func() bool { return false }
	hangUp := func() {
		if release(); conn != nil {
			_ = conn.Close()
		}
		conn = nil
	}
	defer hangUp()
	for {
		s.mu.Lock()
		t, o := s.topology, p.order
		p.order = nil
		s.mu.Unlock()
		shard := t.ShardOf(n.ID)
		if shard == nil {
			return
		}
		var err error
		if login != t.Logins[shard.ID] {
			hangUp()
		}
		if login = t.Logins[shard.ID]; conn == nil {
			dialer := resp.Dialer{TLS: s.tls, User: login.User, Password: login.Password, Timeout: max(shard.DownAfter/2, time.Second)}
			if conn, err = dialer.Dial(ctx, n.Addr.String()); err == nil {
				opened := conn
				release = context.AfterFunc(ctx, func() { _ = opened.Close() })
			}
		}
		if err == nil && o != nil && o.shard.Epoch == shard.Epoch && o.shard.Phase == shard.Phase {
			err = s.carryOut(conn, t, n, o)
		}
		if err == nil {
			err = s.examine(conn, n, p)
		}
		if err != nil {
			hangUp()
			if refused := resp.ServerError(""); errors.As(err, &refused) && err.Error() != p.complaint {
				p.complaint = err.Error()
				s.log.Warningf("%s of %s answers: %v", n.Addr, shard.Name, err)
			}
		}
		period := cluster.ReportPeriod(shard.DownAfter)
		if !shard.HasMaster() {
			period = min(period, hurriedProbe)
		}
		select {
		case <-ctx.Done():
			return
		case <-p.wake:
		case <-time.After(period):
		}
	}
}

// carryOut changes a server's role, makes that last, and sends its clients back to the sentinels.
func (s *Sentinel) carryOut(conn *resp.Conn, t *cluster.Topology, n *cluster.Node, o *order) error {
	host, port, event := "NO", "ONE", "+failover-state-send-slaveof-noone"
	if !o.master.IsZero() {
		host, port, event = o.master.Host, strconv.Itoa(o.master.Port), "+slave-reconf-sent"
	}
	if _, err := conn.Do("REPLICAOF", host, port); err != nil {
		return err
	}
	for _, args := range [][]string{{"CONFIG", "REWRITE"}, {"CLIENT", "KILL", "TYPE", "normal"}, {"CLIENT", "KILL", "TYPE", "pubsub"}} {
		// A server without a config file refuses the first, which is no failure.
		if reply, err := conn.Do(args...); err != nil && reply.Kind != resp.Error {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.detector.Sight(n.ID).IsMaster && !o.master.IsZero() {
		event = "+convert-to-slave"
	}
	s.announceNode(notice, event, t, n.ID, "")
	return nil
}

func (s *Sentinel) examine(conn *resp.Conn, n *cluster.Node, p *probe) error {
	asked := s.now()
	pong, err := conn.Do("PING")
	if code, _, _ := strings.Cut(pong.Text, " "); code == "BUSY" {
		// A script is no death. Like Redis Sentinel, end one that has not written, and otherwise let down-after run.
		if s.sight(n.ID).Down {
			_, _ = conn.Do("SCRIPT", "KILL")
		}
		return nil
	} else if err != nil && code != "LOADING" && code != "MASTERDOWN" {
		return err
	}
	reply, err := conn.Do("INFO", "default")
	if err != nil {
		return err
	}
	status, isMaster, master := parseInfo(reply.Text)
	status.Member = n.Member()

	s.mu.Lock()
	defer s.mu.Unlock()
	t, before := s.topology, s.detector.Sight(n.ID)
	shard := t.ShardOf(n.ID)
	if shard == nil {
		return nil
	}
	astray := isMaster || !s.names.same(s, master, t.Nodes[shard.Master].Addr)
	s.detector.Probed(status, isMaster, astray, asked)
	if isMaster || shard.Master != n.ID { // a master that says it is a replica is of no use
		s.detector.Alive(n.ID, s.now())
	}
	if p.master = master; !astray {
		p.astraySince = 0
	} else if p.astraySince == 0 {
		p.astraySince = asked
	}
	if before.RunID != "" && before.RunID != status.RunID {
		s.announceNode(notice, "+reboot", t, n.ID, "")
	}
	if !astray && status.Linked && (before.Astray || !before.Linked) && p.orderedIn == shard.Epoch {
		s.announceNode(notice, "+slave-reconf-done", t, n.ID, "")
	}
	if !shard.HasMaster() {
		s.nudge()
	}
	return nil
}

func (s *Sentinel) sight(id cluster.NodeID) failover.Sight {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.detector.Sight(id)
}

func parseInfo(info string) (status cluster.Status, isMaster bool, master cluster.Addr) {
	status.Priority = 100
	for line := range strings.Lines(info) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		number, _ := strconv.ParseInt(value, 10, 64)
		switch name {
		case "run_id":
			status.RunID = value
		case "loading":
			status.Loading = number != 0
		case "role":
			isMaster = value == "master"
		case "master_host":
			master.Host = value
		case "master_port":
			master.Port = int(number)
		case "master_link_status":
			status.Linked = value == "up"
		case "master_link_down_since_seconds":
			status.LinkDown = time.Duration(max(number, 0)) * time.Second
		case "replica_announced":
			status.Unlisted = number == 0
		case "slave_priority":
			status.Priority = int(number)
		case "master_repl_offset":
			status.Position.Offset = number
		default:
			if strings.HasPrefix(name, "slave") && strings.HasPrefix(value, "ip=") {
				status.Followers = append(status.Followers, parseFollower(value))
			}
		}
	}
	if !isMaster {
		status.Followers = nil
	}
	return status, isMaster, master
}

func parseFollower(fields string) (addr cluster.Addr) {
	for field := range strings.SplitSeq(fields, ",") {
		switch name, value, _ := strings.Cut(field, "="); name {
		case "ip":
			addr.Host = value
		case "port":
			addr.Port, _ = strconv.Atoi(value)
		}
	}
	return addr
}
