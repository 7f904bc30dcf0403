package node

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"strings"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/store"
)

func memoryCommands() family {
	return family{
		"memory|usage": memoryUsage, "memory|stats": memoryStats, "memory|doctor": memoryDoctor,
		"memory|malloc-stats": mallocStats, "memory|purge": memoryPurge,
	}
}

// footprint is the node's memory, in bytes.
type footprint struct {
	store.Memory
	used, peak, resident  int64
	dataset               int64 // what keys and values take of used
	heap                  int64 // what Go's runtime holds from the system
	backlog               int64
	unevictable           int64 // the part of used that maxmemory leaves out
	exports               int64 // the writes that wait for the targets of slot moves
	scannable             int64 // what the collector looks through of the heap
	clients, replicas     int64 // their buffers
	scripts, functionCode int
}

func (n *Node) footprint() footprint {
	f := footprint{Memory: n.store.Memory(), replicas: n.extraBacklog()}
	if n.cluster != nil {
		for _, m := range n.cluster.moves.exports {
			f.exports += int64(len(m.pending))
		}
	}
	f.unevictable = f.replicas + f.exports
	f.used = n.usedMemory() + f.unevictable
	n.rates.peakMemory = max(n.rates.peakMemory, f.used)
	f.peak, f.dataset = n.rates.peakMemory, int64(f.Entries+f.Objects)
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	metrics.Read(samples)
	f.heap, f.scannable = int64(samples[0].Value.Uint64()-samples[1].Value.Uint64()), int64(samples[2].Value.Uint64())
	if f.resident = residentBytes(); f.resident == 0 {
		f.resident = f.heap + int64(f.Resident)
	}
	if n.repl.backlog != nil {
		f.backlog = int64(n.config.ReplBacklogSize)
	}
	for _, c := range n.clients {
		if c.isReplica() {
			f.replicas += int64(c.memory())
		} else {
			f.clients += int64(c.memory())
		}
	}
	_, f.scripts = n.scripts.engine.CacheSize()
	for _, library := range n.scripts.engine.Libraries() {
		f.functionCode += len(library.Code)
	}
	return f
}

// residentBytes returns 0 on a system without /proc, whose reads involve no disk.
func residentBytes() int64 {
	var size, pages int64
	if statm, err := os.ReadFile("/proc/self/statm"); err == nil {
		_, _ = fmt.Sscan(string(statm), &size, &pages)
	}
	return pages * int64(os.Getpagesize())
}

func ratio[T int | int64](part, whole T) float64 { return float64(part) / float64(max(whole, 1)) }

func (n *Node) infoMemory(r *infoText) {
	f := n.footprint()
	scripts, _ := n.scripts.engine.CacheSize()
	libraries, functions := n.scripts.engine.LibraryCounts()
	r.size("used_memory", f.used)
	r.size("used_memory_rss", f.resident)
	r.size("used_memory_peak", f.peak)
	r.format("used_memory_peak_perc", "%.2f%%", 100*ratio(f.used, f.peak))
	r.total("used_memory_overhead", f.used-f.dataset)
	r.total("used_memory_startup", 0)
	r.total("used_memory_dataset", f.dataset)
	r.format("used_memory_dataset_perc", "%.2f%%", 100*ratio(f.dataset, f.used))
	r.count("allocator_allocated", f.Entries)
	r.count("allocator_active", f.Resident)
	r.count("allocator_resident", f.Resident)
	r.size("used_memory_go_runtime", f.heap)
	r.total("gc_scannable_bytes", f.scannable)
	r.count("used_memory_scripts_eval", f.scripts)
	r.count("number_of_cached_scripts", scripts)
	r.count("number_of_functions", functions)
	r.count("number_of_libraries", libraries)
	r.count("used_memory_functions", f.functionCode)
	r.size("used_memory_scripts", int64(f.scripts+f.functionCode))
	r.size("maxmemory", n.config.MaxMemory)
	r.text("maxmemory_policy", n.config.MaxMemoryPolicy.String())
	r.format("allocator_frag_ratio", "%.2f", ratio(f.Resident, f.Entries))
	r.count("allocator_frag_bytes", f.Resident-f.Entries)
	r.format("mem_fragmentation_ratio", "%.2f", ratio(f.resident, f.used))
	r.total("mem_fragmentation_bytes", f.resident-f.used)
	r.total("mem_not_counted_for_evict", f.unevictable)
	r.total("mem_replication_backlog", f.backlog)
	r.total("mem_total_replication_buffers", f.backlog+n.extraBacklog())
	r.total("mem_slot_moves", f.exports)
	r.count("mem_snapshots", f.SetAside)
	r.total("mem_clients_slaves", f.replicas)
	r.total("mem_clients_normal", f.clients)
	r.text("mem_allocator", "redoubt-arena")
	r.count("lazyfree_pending_objects", n.store.Retired())
}

// memoryUsage checks SAMPLES and then has no use for it, since sizes are counted exactly.
func memoryUsage(n *Node, c *client, args [][]byte) {
	for options := args[3:]; len(options) > 0; options = options[2:] {
		if len(options) < 2 || !command.Is(options[0], "samples") {
			c.out.Error(errSyntax)
			return
		}
		if samples, ok := resp.ParseInt(options[1]); !ok {
			c.out.Error(errNotInteger)
			return
		} else if samples < 0 {
			c.out.Error(errSyntax)
			return
		}
	}
	if e := n.dataFor(c).Peek(args[2]); e.Exists() {
		c.out.Int(int64(n.store.Usage(e)))
	} else {
		c.out.Null()
	}
}

func memoryStats(n *Node, c *client, _ [][]byte) {
	f, w, fields := n.footprint(), &c.out, 0
	mark := w.Mark()
	number := func(name string, value int64) {
		fields++
		writeInt(w, name, value)
	}
	fraction := func(name string, value float64) {
		fields++
		w.BulkString(name)
		w.Double(value)
	}
	keys := int64(n.store.Len())
	number("peak.allocated", f.peak)
	number("total.allocated", f.used)
	number("startup.allocated", 0)
	number("replication.backlog", f.backlog)
	number("clients.slaves", f.replicas)
	number("clients.normal", f.clients)
	number("lua.caches", int64(f.scripts))
	number("functions.caches", int64(f.functionCode))
	number("overhead.hashtable", int64(f.Tables))
	number("overhead.total", f.used-f.dataset)
	number("keys.count", keys)
	number("keys.bytes-per-key", min(keys, 1)*f.used/max(keys, 1))
	number("dataset.bytes", f.dataset)
	fraction("dataset.percentage", 100*ratio(f.dataset, f.used))
	fraction("peak.percentage", 100*ratio(f.used, f.peak))
	number("allocator.allocated", int64(f.Entries))
	number("allocator.active", int64(f.Resident))
	number("allocator.resident", int64(f.Resident))
	fraction("allocator-fragmentation.ratio", ratio(f.Resident, f.Entries))
	number("allocator-fragmentation.bytes", int64(f.Resident-f.Entries))
	fraction("fragmentation", ratio(f.resident, f.used))
	number("fragmentation.bytes", f.resident-f.used)
	w.MapAt(mark, fields)
}

func memoryDoctor(n *Node, c *client, _ [][]byte) {
	const notable = 32 << 20
	f := n.footprint()
	var findings []string
	note := func(bytes, against int64, finding string) {
		if bytes > max(notable, against/2) {
			findings = append(findings, fmt.Sprintf(finding, bytes>>20))
		}
	}
	note(f.peak-f.used, f.used, "Memory use has been %d MB higher than it is now. Size the machine for that peak.")
	note(int64(f.Resident-f.Entries), f.used, "The arena has %d MB of holes, which compaction is closing in the background.")
	note(f.clients+f.replicas, f.used, "Connections' buffers take %d MB. CLIENT LIST shows whose, under tot-mem.")
	note(int64(f.scripts), 0, "Cached scripts take %d MB. Pass values as ARGV instead of writing them into the text.")
	if findings == nil {
		findings = []string{"Nothing is unusual about this node's memory."}
	}
	c.out.Verbatim(strings.Join(findings, "\n") + "\n")
}

func mallocStats(n *Node, c *client, _ [][]byte) {
	f := n.footprint()
	c.out.Verbatim(fmt.Sprintf("arena, live: %d\narena, resident: %d\nkey tables: %d\nlarge collections: %d\nGo runtime: %d\nprocess, resident: %d\n",
		f.Entries, f.Resident, f.Tables, f.Objects, f.heap, f.resident))
}

func memoryPurge(n *Node, c *client, _ [][]byte) {
	n.store.Trim()
	c.later(func(_ context.Context, reply *resp.Writer) {
		debug.FreeOSMemory()
		reply.OK()
	})
}
