package proxy

import (
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/test/harness"
)

// feed gives a link's reader a stream in pieces of a size, and returns the replies and the pushes that it finds.
func feed(stream string, piece, want int) (replies, pushes []string, err error) {
	p := &parcel{want: want, limit: 1 << 20, done: new(sync.WaitGroup)}
	p.done.Add(1)
	l := &link{inFlight: []*parcel{p}}
	l.options.onPush = func(_ string, push []byte) { pushes = append(pushes, string(push)) }
	var rest []byte
	for input := range slices.Chunk([]byte(stream), piece) {
		if rest, err = l.distribute(append(slices.Clone(rest), input...)); err != nil {
			break
		}
	}
	for i := range p.ends {
		replies = append(replies, string(p.reply(i)))
	}
	return replies, pushes, err
}

func TestRepliesAreFramedHoweverTheyArrive(t *testing.T) {
	want := []string{"+OK\r\n", "$-1\r\n", "*0\r\n", "$4\r\n>\r\n>\r\n", "%1\r\n$0\r\n\r\n*2\r\n:1\r\n~1\r\n_\r\n", "*-1\r\n", "-ERR x\r\n"}
	stream := strings.Join(want, invalidateAll)
	for piece := 1; piece <= len(stream); piece++ {
		if replies, pushes, err := feed(stream, piece, len(want)); err != nil || !slices.Equal(replies, want) || len(pushes) != len(want)-1 {
			t.Fatalf("in pieces of %d: replies %q, %d pushes, error %v", piece, replies, len(pushes), err)
		}
	}
	if _, _, err := feed("+1\r\n+2\r\n", 8, 1); err == nil {
		t.Error("a reply that nothing asked for did not end the link")
	}
}

func FuzzFramingDoesNotDependOnPieces(f *testing.F) {
	f.Add("*2\r\n$1\r\na\r\n>1\r\n$9\r\n:1\r\n")
	f.Add(">1\r\n$1\r\na\r\n=3\r\ntxt\r\n")
	f.Add(">10\n$0\r\n$100") // a length whose line has no CR
	f.Fuzz(func(t *testing.T, stream string) {
		whole, _, _ := feed(stream, len(stream)+1, 1000)
		if bytewise, _, _ := feed(stream, 1, 1000); !slices.Equal(whole, bytewise) {
			t.Errorf("%q, or byte by byte %q", whole, bytewise)
		}
	})
}

func TestARetryNeverReordersAKeysCommands(t *testing.T) {
	// A request that has run starts with "+". In the results, r is sent (again), - is left alone and x has failed.
	for pipeline, want := range map[string]string{
		"set a 1,+set b 1,+get b":      "r--",
		"+set a 1,set a 2":             "-r",
		"set a 1,+get a,+get b":        "rr-",
		"get a,+get a":                 "r-",
		"mset a 1 b 1,+set b 2":        "x-",
		"get a,+del a":                 "x-",
		"set a 1,+mget a b,+set b 1":   "x--",
		"set a 1,set b 1,+flushall":    "xx-",
		"set a 1,+dbsize,set c 1":      "rrr",
		"set a 1,set a 2,+publish a m": "rr-",
	} {
		var b batch
		for line := range strings.SplitSeq(pipeline, ",") {
			line, ran := strings.CutPrefix(line, "+")
			words := strings.Fields(line)
			r := newRequest(spec.Named(words[0]), resp.AppendCommand(nil, words...))
			if r.from = "node"; ran {
				r.outcome = answered
			}
			b.requests = append(b.requests, r)
		}
		again, got := b.keepOrder(), ""
		for _, r := range b.requests {
			switch {
			case r.outcome == pending:
				got += "r"
			case isError(r.reply):
				got += "x"
			default:
				got += "-"
			}
		}
		if got != want || again != strings.Contains(want, "r") {
			t.Errorf("%s: %s and again=%v, want %s", pipeline, got, again, want)
		}
	}
}

// remoteConn is one end of a pipe that says it comes from another host.
type remoteConn struct{ net.Conn }

func (remoteConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1), Port: 1} }

func TestAnotherHostDoesNotBorrowTheProxysPlaceOnLoopback(t *testing.T) {
	d := harness.StartSentinels(t, harness.Options{Sentinels: 1})
	node := d.StartCluster(1, 0)[0].Dial()
	cfg := DefaultConfig()
	cfg.Bind, cfg.Port, cfg.Sentinels = []string{"127.0.0.1"}, harness.Port(t), d.SentinelAddrs()
	cfg.FailoverWait, cfg.Log.Output = harness.Patience, io.Discard
	p, err := Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = p.Close() }()
	logIn := func() resp.Reply {
		ours, theirs := net.Pipe()
		p.tasks.Go(func() { p.runSession(p.register(remoteConn{theirs}), theirs) })
		reply, _ := resp.NewConn(ours, harness.Patience).Do("AUTH", "default", "p")
		return reply
	}
	if reply := logIn(); !strings.HasPrefix(reply.Text, "DENIED") {
		t.Errorf("with no password: %v", reply)
	}
	node.Must("CONFIG", "SET", "requirepass", "p")
	if reply := logIn(); reply.Text != "OK" {
		t.Errorf("with a password: %v", reply)
	}
}
