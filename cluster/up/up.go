// Package up runs a whole cluster on this machine, as separate processes of one binary: the `redoubt up` command.
package up

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/cluster/admin"
)

const (
	host      = "127.0.0.1"
	sentinels = 3
	shards    = 3
	replicas  = 2
	downAfter = 2 * time.Second
	// startLimit bounds the wait for the cluster to form. Loading large files can take longer, so it does not apply then.
	startLimit = time.Minute
)

// promiseFlags are the node directives behind what the README advertises. The manual and the files in deploy have them too.
func promiseFlags() []string {
	return []string{
		"--replication-mode", "sync", "--min-replicas-to-write", "1", "--appendonly", "yes",
		"--cluster-node-timeout", fmt.Sprint(downAfter.Milliseconds()), "--cluster-require-full-coverage", "no",
	}
}

// Options say where the cluster runs. Nodes and sentinels take consecutive ports.
type Options struct {
	Executable   string
	Dir          string
	NodePort     int
	SentinelPort int
	ProxyPort    int // 0 for no proxy
	MapPort      int // the first sentinel's metrics-port, which serves the live map; 0 for none
	NoRestart    bool
	Out          io.Writer
}

// session is one run of the command.
type session struct {
	Options
	printing                sync.Mutex
	sentinels, nodes, front []*process
	sentinelAddrs           []string
	nodeAddrs               []string
}

func loopback(port int) string { return net.JoinHostPort(host, strconv.Itoa(port)) }

func (s *session) printf(format string, args ...any) {
	s.printing.Lock()
	defer s.printing.Unlock()
	_, _ = fmt.Fprintf(s.Out, format, args...) // the cluster runs on whether or not anybody reads
}

func (s *session) eventf(format string, args ...any) {
	s.printf("%s  %s\n", time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}

// Run starts the cluster, or the one that Dir already holds, and keeps it running until ctx ends.
func Run(ctx context.Context, o Options) (err error) {
	if o.Dir, err = filepath.Abs(o.Dir); err != nil {
		return err
	}
	s := &session{Options: o}
	if err := s.plan(); err != nil {
		return err
	}
	// Sentinels go before nodes, so that nothing fails over on the way down.
	defer stopAll(s.nodes)
	defer stopAll(s.sentinels)
	defer stopAll(s.front)
	all := slices.Concat(s.sentinels, s.nodes, s.front)
	starting, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	for _, p := range all {
		if err := p.start(); err != nil {
			return err
		}
		go func(exited <-chan struct{}) {
			select {
			case <-exited:
				fail(fmt.Errorf("%s stopped at start: %s", p.name, p.lastWords()))
			case <-starting.Done():
			}
		}(p.exited)
	}
	client := cluster.NewClient(cluster.ClientConfig{Sentinels: s.sentinelAddrs})
	defer client.Close()
	if err := s.form(starting, client); ctx.Err() != nil {
		return nil
	} else if err != nil {
		return cmp.Or(context.Cause(starting), err)
	}
	fail(nil)
	t := client.Topology()
	s.welcome(t)

	var keepers sync.WaitGroup
	for _, p := range all {
		keepers.Go(func() { s.keep(ctx, p) })
	}
	s.narrate(ctx, client, t)
	keepers.Wait()
	s.printf("Stopping. Run the same command again to bring this cluster back.\n")
	return nil
}

// plan lays out the processes, and makes sure that their ports are free.
func (s *session) plan() error {
	var taken []int
	var failure error
	claim := func(port int, flag string) string {
		l, err := net.Listen("tcp", loopback(port))
		if err == nil {
			err = l.Close()
		}
		if port <= 0 || slices.Contains(taken, port) {
			err = errors.New("it is out of range or given twice")
		}
		if taken = append(taken, port); err != nil && failure == nil {
			failure = fmt.Errorf("cannot use port %d (%w); choose another with --%s", port, err, flag)
		}
		return loopback(port)
	}
	for i := range sentinels {
		s.sentinelAddrs = append(s.sentinelAddrs, claim(s.SentinelPort+i, "sentinel-port"))
	}
	add := func(role, name string, port int, args ...string) *process {
		dir := filepath.Join(s.Dir, name)
		common := []string{role, "--bind", host, "--port", strconv.Itoa(port), "--dir", dir, "--sentinels", strings.Join(s.sentinelAddrs, ",")}
		return &process{name: fmt.Sprintf("%s %s", role, loopback(port)), dir: dir, executable: s.Executable, args: append(common, args...)}
	}
	for i := range sentinels {
		var args []string
		if i == 0 && s.MapPort != 0 {
			claim(s.MapPort, "map-port")
			args = []string{"--metrics-port", strconv.Itoa(s.MapPort)}
		}
		s.sentinels = append(s.sentinels, add("sentinel", fmt.Sprint("sentinel-", i+1), s.SentinelPort+i, args...))
	}
	for i := range shards * (replicas + 1) {
		s.nodeAddrs = append(s.nodeAddrs, claim(s.NodePort+i, "node-port"))
		s.nodes = append(s.nodes, add("node", fmt.Sprint("node-", i+1), s.NodePort+i,
			append(promiseFlags(), "--cluster-enabled", "yes", "--save", "")...))
	}
	if s.ProxyPort != 0 {
		claim(s.ProxyPort, "proxy-port")
		s.front = append(s.front, add("proxy", "proxy", s.ProxyPort))
	}
	return failure
}

// form returns once every node is in sync in a cluster that has all slots.
func (s *session) form(ctx context.Context, client *cluster.Client) error {
	limited, cancel := context.WithTimeout(ctx, startLimit)
	defer cancel()
	t, err := client.Await(limited, func(t *cluster.Topology) bool {
		return !slices.ContainsFunc(s.nodes, func(p *process) bool { return s.record(t, p) == nil })
	})
	if err != nil {
		return fmt.Errorf("the nodes did not register; see the logs under %s: %w", s.Dir, err)
	}
	if v := t.View(t.MainMesh()); v.Assigned < cluster.SlotCount || v.KnownNodes < len(s.nodes) {
		a := admin.New(admin.Options{Sentinels: s.sentinelAddrs, Out: io.Discard})
		defer a.Close()
		if err := a.Create(limited, s.nodeAddrs, replicas); err != nil && v.Assigned < cluster.SlotCount {
			return fmt.Errorf("cannot form the cluster: %w", err)
		}
	}
	_, err = client.Await(ctx, func(t *cluster.Topology) bool {
		return !slices.ContainsFunc(s.nodes, func(p *process) bool {
			n := s.record(t, p)
			return n == nil || t.Shards[n.Shard].Phase != cluster.Serving || !t.Shards[n.Shard].IsInSync(n.Member())
		})
	})
	return err
}

// record returns the topology's record of the present run of one of s.nodes, or nil.
func (s *session) record(t *cluster.Topology, p *process) *cluster.Node {
	n := t.NodeAt(cluster.Addr{Host: host, Port: s.NodePort + slices.Index(s.nodes, p)})
	if n == nil || n.Incarnation < cluster.Incarnation(p.started.UnixMilli()) {
		return nil
	}
	return n
}
