package node

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/config"
	"github.com/redoubt-kv/redoubt/node/rdb"
	"github.com/redoubt-kv/redoubt/node/store"
	"github.com/redoubt-kv/redoubt/node/value"
)

// debugVerb is a subcommand of DEBUG. As in Redis these have no rows in the command table.
type debugVerb struct {
	least, most int // arguments after the verb; most is -1 for any number
	help        string
	run         handler
}

func debugVerbs() map[string]debugVerb {
	return map[string]debugVerb{
		"sleep":             {1, 1, "<seconds>: stop serving for a time", debugSleep},
		"object":            {1, 1, "<key>: show how a value is stored", debugObject},
		"populate":          {1, 3, "<count> [<prefix> [<size>]]: create strings, which are replicated only in sync mode", debugPopulate},
		"set-active-expire": {1, 1, "<0|1>: turn the sweep of expired keys off or on", debugActiveExpire},
		"reload":            {0, -1, "[NOSAVE]: save the RDB and load it again", (*Node).debugReload},
		"loadaof":           {0, 0, ": load the AOF again", (*Node).debugLoadAOF},
		"digest":            {0, 0, ": hash all the data", debugDigest},
		"digest-value":      {0, -1, "<key> ...: hash values", debugDigestValues},
	}
}

func debugCommand(n *Node, c *client, args [][]byte) {
	verbs, count := debugVerbs(), len(args)-2
	switch verb, known := verbs[strings.ToLower(string(args[1]))]; {
	case known && count >= verb.least && (count <= verb.most || verb.most < 0):
		verb.run(n, c, args)
	case command.Is(args[1], "help"):
		c.out.Array(1 + len(verbs))
		c.out.Simple("DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
		for _, name := range slices.Sorted(maps.Keys(verbs)) {
			c.out.Simple(strings.Replace(strings.ToUpper(name)+" "+verbs[name].help, " :", ":", 1))
		}
	default:
		c.out.Error(spec.SubcommandSyntax(args))
	}
}

// debugSleep keeps the lock, which is its purpose.
func debugSleep(n *Node, c *client, args [][]byte) {
	const longest = 1e9
	seconds, _ := resp.ParseFloat(args[2])
	select {
	case <-time.After(time.Duration(min(max(seconds, 0), longest) * float64(time.Second))):
	case <-n.ctx.Done():
	}
	c.out.OK()
}

func debugActiveExpire(n *Node, c *client, args [][]byte) {
	on, _ := resp.ParseInt(args[2])
	n.upkeep.expiryOff = on == 0
	c.out.OK()
}

func debugObject(n *Node, c *client, args [][]byte) {
	const dumpFraming = 1 + 2 + 8 // a DUMP's type, version and checksum
	e := n.store.DB(c.db).Find(args[2])
	if !e.Exists() {
		c.out.Error("ERR no such key")
		return
	}
	v, idle := n.store.Value(e), n.store.Idle(e)
	line := fmt.Sprintf("Value at:0x0 refcount:1 encoding:%s serializedlength:%d lru:%d lru_seconds_idle:%d", e.Encoding(),
		len(rdb.AppendDump(nil, &v, n.config.RDBCompression))-dumpFraming, (n.store.Now/1000-idle)%(1<<24), idle)
	if e.Encoding() == value.EncodingQuicklist {
		nodes := (*value.List)(&v).Nodes()
		line += fmt.Sprintf(" ql_nodes:%d ql_avg_node:%.2f ql_listpack_max:%d ql_compressed:%d",
			nodes, ratio(v.Len(), nodes), n.config.ListMaxListpackSize, min(n.config.ListCompressDepth, 1))
	}
	c.out.Simple(line)
}

func debugPopulate(n *Node, c *client, args [][]byte) {
	count, countOK := resp.ParseInt(args[2])
	prefix, size, sizeOK := "key", int64(0), true
	if len(args) > 3 {
		prefix = string(args[3])
	}
	if len(args) > 4 {
		size, sizeOK = resp.ParseInt(args[4])
	}
	if !countOK || !sizeOK || count < 0 || size < 0 || size > int64(n.config.ProtoMaxBulkLen) {
		c.out.Error("ERR value is out of range, must be positive")
		return
	}
	replicated := n.keepsPromise()
	if refusal := n.writeRefusal(); replicated && (refusal != "" || !n.serving() || n.pauses.writes) {
		c.out.Error(cmp.Or(refusal, errNoRole))
		return
	}
	db, key, text := n.store.DB(c.db), []byte(prefix+":"), []byte("value:")
	padded := bytes.Repeat([]byte{0}, int(size))
	for i := int64(0); i < count && n.ctx.Err() == nil; i++ {
		if n.overMemory() {
			c.out.Error(errOOM)
			return
		}
		key, text = strconv.AppendInt(key[:len(prefix)+1], i, 10), strconv.AppendInt(text[:len("value:")], i, 10)
		contents := text
		if size > 0 {
			copy(padded, text)
			contents = padded
		}
		if old := db.Find(key); !old.Exists() {
			v := value.FromString(contents)
			db.Replace(old, key, &v, store.NoExpiry)
			n.keyChanged(c.db, key, c)
			n.dataFor(c).Notify(config.EventNew, "new", key)
			if replicated {
				n.propagate(c.db, []byte("SET"), key, contents)
			}
			if replicated && c.multi == nil {
				n.flushStream()
			}
		}
	}
	c.out.OK()
}
