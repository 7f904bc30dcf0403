package harness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/resp"
)

// Options shape a Deployment.
type Options struct {
	Sentinels int // 3 if unset
	// DownAfter is 30 s if unset, so that a busy machine causes no failover. A killed node in sync mode is noticed at once.
	DownAfter     time.Duration
	Partitionable bool   // put every process behind a relay, and set Deployment.Net
	FaultyDisks   bool   // set Process.Disk of every node and sentinel
	Password      string // of the sentinels and the nodes
	SentinelArgs  []string
	NodeBinary    string // another build for the nodes
}

// Deployment is sentinels and the nodes that they manage.
type Deployment struct {
	Sentinels []*Process
	Nodes     []*Process
	Net       *Network        // nil unless Options.Partitionable
	Client    *cluster.Client // follows the topology

	t       testing.TB
	options Options
	fronts  map[*Process]int
}

// StartSentinels starts a deployment that has no nodes yet, and does not wait for it.
func StartSentinels(t testing.TB, o Options) *Deployment {
	if o.Sentinels == 0 {
		o.Sentinels = 3
	}
	if o.DownAfter == 0 {
		o.DownAfter = 30 * time.Second
	}
	d := &Deployment{t: t, options: o, fronts: map[*Process]int{}}
	if o.Partitionable {
		d.Net = newNetwork(t)
	}
	for range o.Sentinels {
		d.Sentinels = append(d.Sentinels, d.place(NewProcess(t)))
	}
	for _, p := range d.Sentinels {
		d.configureSentinel(p)
		p.Launch()
	}
	d.Client = cluster.NewClient(cluster.ClientConfig{Sentinels: d.SentinelAddrs(), Password: o.Password})
	t.Cleanup(d.Client.Close)
	return d
}

func (d *Deployment) place(p *Process) *Process {
	d.fronts[p] = p.Port
	if d.Net != nil {
		d.fronts[p] = d.Net.front(p)
	}
	if d.options.FaultyDisks {
		p.MountFaultyDisk()
	}
	return p
}

func (d *Deployment) configureSentinel(p *Process) {
	p.Command = append([]string{
		Binary(d.t), "sentinel", "--port", strconv.Itoa(p.Port), "--bind", "127.0.0.1", "--dir", p.Dir,
		"--sentinels", d.SentinelList(), "--requirepass", d.options.Password,
	}, d.options.SentinelArgs...)
}

// AddSentinel starts one more sentinel, which finds the others through those in d.Sentinels.
func (d *Deployment) AddSentinel() *Process {
	p := d.place(NewProcess(d.t))
	d.Sentinels = append(d.Sentinels, p)
	d.configureSentinel(p)
	return p.Start()
}

// Announced is the address at which the deployment's other processes reach p.
func (d *Deployment) Announced(p *Process) string { return Loopback(d.fronts[p]) }

// SentinelAddrs lists the sentinels' announced addresses.
func (d *Deployment) SentinelAddrs() (addrs []string) {
	for _, p := range d.Sentinels {
		addrs = append(addrs, d.Announced(p))
	}
	return addrs
}

// SentinelList is the value of the sentinels directive.
func (d *Deployment) SentinelList() string { return strings.Join(d.SentinelAddrs(), ",") }

// Addrs lists the nodes' announced addresses.
func (d *Deployment) Addrs() (addrs []string) {
	for _, p := range d.Nodes {
		addrs = append(addrs, d.Announced(p))
	}
	return addrs
}

// Dial opens a connection to a node or a sentinel, and logs in.
func (d *Deployment) Dial(p *Process) *Client {
	c := p.Dial()
	if d.options.Password != "" {
		c.Must("AUTH", d.options.Password)
	}
	return c
}

// NewNode adds a node in sync mode that has these sentinels, and does not start it. args override its directives.
func (d *Deployment) NewNode(args ...string) *Process {
	p := d.place(NewNode(d.t))
	password := d.options.Password
	p.Command[0] = cmp.Or(d.options.NodeBinary, p.Command[0])
	p.Command = append(append(p.Command, "--sentinels", d.SentinelList(), "--replication-mode", "sync",
		"--replica-announce-port", strconv.Itoa(d.fronts[p]), "--cluster-node-timeout", fmt.Sprint(d.options.DownAfter.Milliseconds()),
		"--requirepass", password, "--masterauth", password, "--sentinel-pass", password), args...)
	d.Nodes = append(d.Nodes, p)
	return p
}

// StartClusterNodes starts cluster nodes that have not met, and waits until they have registered.
func (d *Deployment) StartClusterNodes(count int, args ...string) (nodes []*Process) {
	for range count {
		nodes = append(nodes, d.NewNode(append([]string{"--cluster-enabled", "yes"}, args...)...))
		nodes[len(nodes)-1].Launch()
	}
	for _, p := range nodes {
		d.ID(p)
	}
	return nodes
}

// StartCluster starts a cluster in sync mode that has all slots, and waits until it is Settled. The nodes come shard by
// shard, each master first.
func (d *Deployment) StartCluster(shards, replicas int, args ...string) []*Process {
	nodes := d.StartClusterNodes(shards*(replicas+1), args...)
	for i, p := range nodes {
		shard, id := i/(replicas+1), d.ID(p)
		d.Propose(cluster.Meet{Node: id, Other: d.ID(nodes[0])})
		if master := nodes[shard*(replicas+1)]; master != p {
			d.Propose(cluster.Replicate{Node: id, Master: d.ID(master)})
			continue
		}
		first, next := shard*cluster.SlotCount/shards, (shard+1)*cluster.SlotCount/shards
		d.Propose(cluster.AddSlots{Node: id, Slots: cluster.Slots{{First: cluster.Slot(first), Last: cluster.Slot(next - 1)}}})
	}
	d.Settle()
	return nodes
}

// Monitor makes a group of the server at addr.
func (d *Deployment) Monitor(name, addr string) {
	master, _ := cluster.ParseAddr(addr)
	settings := cluster.DefaultSettings()
	settings.DownAfter = d.options.DownAfter
	d.Propose(cluster.Monitor{Name: name, Addr: master, Settings: settings, Login: cluster.Credentials{Password: d.options.Password}, Declared: true})
}

// StartGroup starts a monitored group in sync mode, master first, and waits until it is Settled.
func (d *Deployment) StartGroup(name string, size int, args ...string) (nodes []*Process) {
	for i := range size {
		p := d.NewNode(args...)
		if nodes = append(nodes, p); i > 0 {
			p.Command = append(p.Command, "--replicaof", "127.0.0.1", strconv.Itoa(d.fronts[nodes[0]]))
		}
		p.Launch()
	}
	d.Monitor(name, d.Announced(nodes[0]))
	d.Settle()
	return nodes
}

// Propose changes the topology, or fails the test.
func (d *Deployment) Propose(p cluster.Proposal) {
	d.t.Helper()
	if err := d.TryPropose(p); err != nil {
		d.t.Fatalf("%T: %v", p, err)
	}
}

// TryPropose is Propose for a change that may be refused.
func (d *Deployment) TryPropose(p cluster.Proposal) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	_, err := d.Client.Propose(ctx, p)
	return err
}

// AwaitSentinel waits until a sentinel is a member of its group and has caught up.
func (p *Process) AwaitSentinel(password string) {
	p.t.Helper()
	Await(p.t, "sentinel "+p.Addr+" to be ready", func() bool {
		info, _ := p.ask(password, "INFO", "raft")
		return strings.Contains(info.Text, "ready:1")
	})
}

func (d *Deployment) record(t *cluster.Topology, p *Process) *cluster.Node {
	return t.NodeAt(cluster.Addr{Host: "127.0.0.1", Port: d.fronts[p]})
}

// ID waits for a node to register, and returns its ID.
func (d *Deployment) ID(p *Process) cluster.NodeID {
	d.t.Helper()
	var n *cluster.Node
	Await(d.t, p.Addr+" to register", func() bool { n = d.record(d.Client.Topology(), p); return n != nil && !n.Stock })
	return n.ID
}

// Shard returns a node's shard as it is now, or nil.
func (d *Deployment) Shard(p *Process) *cluster.Shard {
	t := d.Client.Topology()
	if n := d.record(t, p); n != nil {
		return t.ShardOf(n.ID)
	}
	return nil
}

// Master waits until the shard of p has a running master in office other than those in not, and returns it.
func (d *Deployment) Master(p *Process, not ...*Process) (master *Process) {
	d.t.Helper()
	Await(d.t, "a master for the shard of "+p.Addr, func() bool {
		s, t := d.Shard(p), d.Client.Topology()
		i := slices.IndexFunc(d.Nodes, func(q *Process) bool {
			n := d.record(t, q)
			return s != nil && n != nil && s.Phase == cluster.Serving && s.Leads(n.Member()) && q.Running() && !slices.Contains(not, q)
		})
		if i >= 0 {
			master = d.Nodes[i]
		}
		return i >= 0
	})
	return master
}

// Settle waits until every running sentinel is ready, and every running node is a master in office, or a replica that is
// linked and, in sync mode, in sync.
func (d *Deployment) Settle() {
	d.t.Helper()
	Eventually(d.t, d.Unsettled)
}

// Unsettled returns what Settle would wait for, or nil.
func (d *Deployment) Unsettled() error {
	t := d.Client.Topology()
	for _, p := range d.Sentinels {
		if !p.Running() {
			continue
		}
		if info, _ := p.ask(d.options.Password, "INFO", "raft"); !strings.Contains(info.Text, "ready:1") {
			return fmt.Errorf("sentinel %s is not ready", p.Addr)
		}
	}
	for _, p := range d.Nodes {
		if !p.Running() {
			continue
		}
		n := d.record(t, p)
		if n == nil || n.Stock || n.Shard == "" || n.Incarnation < cluster.Incarnation(p.launched.UnixMilli()) {
			return fmt.Errorf("%s has not registered", p.Addr)
		}
		s := t.Shards[n.Shard]
		if s.Phase != cluster.Serving || s.Preferred != "" || (s.Mode == cluster.Sync || s.Master == n.ID) && !s.IsInSync(n.Member()) {
			return fmt.Errorf("%s is not in sync in %+v", p.Addr, *s)
		}
		role, err := p.ask(d.options.Password, "ROLE")
		if words := role.Strings(); err != nil || s.Master == n.ID && words[0] != "master" || s.Master != n.ID && !slices.Contains(words, "connected") {
			return errors.Join(fmt.Errorf("%s has the role %v", p.Addr, role), err)
		}
		if s.Master == n.ID && s.Mode == cluster.Sync {
			info, _ := p.ask(d.options.Password, "INFO", "replication")
			if !strings.Contains(info.Text, fmt.Sprintf("in_sync_replicas:%d\r", len(s.InSync)-1)) {
				return fmt.Errorf("%s has not installed its in-sync set", p.Addr)
			}
		}
	}
	return nil
}

// Leader returns the sentinel that says it leads, or nil.
func (d *Deployment) Leader() *Process {
	for _, p := range d.Sentinels {
		if info, _ := p.ask(d.options.Password, "INFO", "raft"); strings.Contains(info.Text, "raft_state:leader") {
			return p
		}
	}
	return nil
}

// Others returns every node and sentinel but p.
func (d *Deployment) Others(p *Process) []*Process {
	return slices.DeleteFunc(slices.Concat(d.Nodes, d.Sentinels), func(q *Process) bool { return q == p })
}

// Wipe empties the directory of a process that is not running.
func (p *Process) Wipe() {
	// The directory itself stays, since it may be a mount point.
	if err := os.MkdirAll(p.Dir, 0o700); err != nil {
		p.t.Fatal(err)
	}
	entries, err := os.ReadDir(p.Dir)
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(p.Dir, entry.Name())))
	}
	if err != nil {
		p.t.Fatal(err)
	}
}

// ask sends one command on a connection of its own, and does not wait long for a process that is stopped.
func (p *Process) ask(password string, args ...string) (resp.Reply, error) {
	conn, err := resp.Dialer{Password: password, Timeout: time.Second}.Dial(context.Background(), p.Addr)
	if err != nil {
		return resp.Reply{}, err
	}
	defer func() { _ = conn.Close() }()
	return conn.Do(args...)
}
