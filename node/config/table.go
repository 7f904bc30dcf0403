package config

import (
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/redoubt-kv/redoubt/internal/conf"
)

const (
	maxInt32 = math.MaxInt32
	// maxDatabases is far above any use, and keeps a slip of the finger from reserving gigabytes.
	maxDatabases = 1 << 16
)

// table binds every directive to c.
func (c *Config) table() conf.Table {
	return slices.Concat(c.Settings(), c.clientSettings(), c.keyspaceSettings(), c.persistenceSettings(),
		c.replicationSettings(), c.clusterSettings(), conf.Ignored(&c.ignored, ignoredDefaults()))
}

func (c *Config) clientSettings() conf.Table {
	return conf.Table{
		conf.Memory("proto-max-bulk-len", &c.ProtoMaxBulkLen, 1<<20, math.MaxInt),
		conf.Memory("client-query-buffer-limit", &c.ClientQueryBufferLimit, 1<<20, math.MaxInt),
		c.ClientOutputBufferLimit.Setting(),
		conf.Value("maxmemory-clients", &c.MaxMemoryClients, parseShare, Share.String),
		conf.Int("tracking-table-max-keys", &c.TrackingTableMaxKeys, 0, math.MaxInt),
		conf.Duration("busy-reply-threshold", &c.BusyReplyThreshold, time.Millisecond, 0).Or("lua-time-limit"),
		conf.Port("external-port", &c.ExternalPort).With(conf.Fixed),
		conf.Checked("external-announce", &c.ExternalAnnounce, optionalAddress).With(conf.Fixed),

		c.users(),
		conf.String("aclfile", &c.ACLFile).With(conf.Fixed),
		conf.Int("acllog-max-len", &c.ACLLogMaxLen, 0, math.MaxInt),
		conf.Enum("acl-pubsub-default", &c.ACLPubSubDefault, "allchannels", "resetchannels"),
		c.renameCommand(),
		conf.Enum("enable-protected-configs", &c.EnableProtectedConfigs, "no", "yes", "local").With(conf.Fixed),
		conf.Enum("enable-debug-command", &c.EnableDebugCommand, "no", "yes", "local").With(conf.Fixed),

		conf.Duration("slowlog-log-slower-than", &c.SlowlogLogSlowerThan, time.Microsecond, -1),
		conf.Int("slowlog-max-len", &c.SlowlogMaxLen, 0, math.MaxInt),
		conf.Duration("latency-monitor-threshold", &c.LatencyMonitorThreshold, time.Millisecond, 0),
		conf.Bool("latency-tracking", &c.LatencyTracking),
		c.percentiles(),
	}
}

func (c *Config) keyspaceSettings() conf.Table {
	return conf.Table{
		conf.Int("databases", &c.Databases, 1, maxDatabases).With(conf.Fixed),
		c.hz(),
		conf.Int("active-expire-effort", &c.ActiveExpireEffort, 1, 10),
		conf.Memory("maxmemory", &c.MaxMemory, 0, math.MaxInt64),
		conf.Enum("maxmemory-policy", &c.MaxMemoryPolicy, policyNames[:]...),
		conf.Int("maxmemory-samples", &c.MaxMemorySamples, 1, 64),
		conf.Int("maxmemory-eviction-tenacity", &c.MaxMemoryEvictionTenacity, 0, 100),
		conf.Int("lfu-log-factor", &c.LFULogFactor, 0, maxInt32),
		conf.Int("lfu-decay-time", &c.LFUDecayTime, 0, maxInt32),
		conf.Bool("lazyfree-lazy-user-flush", &c.LazyFreeLazyUserFlush),
		conf.Value("notify-keyspace-events", &c.NotifyKeyspaceEvents, parseEvents, Events.String),

		conf.Int("hash-max-listpack-entries", &c.HashMaxListpackEntries, 0, math.MaxInt).Or("hash-max-ziplist-entries"),
		conf.Memory("hash-max-listpack-value", &c.HashMaxListpackValue, 0, math.MaxInt).Or("hash-max-ziplist-value"),
		conf.Int("set-max-intset-entries", &c.SetMaxIntsetEntries, 0, math.MaxInt),
		conf.Int("set-max-listpack-entries", &c.SetMaxListpackEntries, 0, math.MaxInt),
		conf.Memory("set-max-listpack-value", &c.SetMaxListpackValue, 0, math.MaxInt),
		conf.Int("zset-max-listpack-entries", &c.ZSetMaxListpackEntries, 0, math.MaxInt).Or("zset-max-ziplist-entries"),
		conf.Memory("zset-max-listpack-value", &c.ZSetMaxListpackValue, 0, math.MaxInt).Or("zset-max-ziplist-value"),
		conf.Int("list-max-listpack-size", &c.ListMaxListpackSize, math.MinInt32, maxInt32).Or("list-max-ziplist-size"),
		conf.Int("list-compress-depth", &c.ListCompressDepth, 0, maxInt32),
		conf.Memory("stream-node-max-bytes", &c.StreamNodeMaxBytes, 0, math.MaxInt),
		conf.Int("stream-node-max-entries", &c.StreamNodeMaxEntries, 0, math.MaxInt),
		conf.Memory("hll-sparse-max-bytes", &c.HLLSparseMaxBytes, 0, math.MaxInt),
	}
}

// hz is clamped rather than refused, as in Redis.
func (c *Config) hz() conf.Setting {
	s := conf.Int("hz", &c.Hz, 0, maxInt32)
	set := s.Set
	s.Set = func(args []string) error {
		err := set(args)
		c.Hz = min(max(c.Hz, 1), 500)
		return err
	}
	return s
}

func (c *Config) persistenceSettings() conf.Table {
	return conf.Table{
		c.save(),
		baseName("dbfilename", &c.DBFilename).With(conf.Protected),
		conf.Bool("rdbcompression", &c.RDBCompression),
		conf.Bool("rdbchecksum", &c.RDBChecksum).With(conf.Fixed),
		conf.Bool("rdb-save-incremental-fsync", &c.RDBSaveIncrementalFsync),
		conf.Bool("stop-writes-on-bgsave-error", &c.StopWritesOnBgsaveError),
		conf.Duration("shutdown-timeout", &c.ShutdownTimeout, time.Second, 0),
		shutdownSetting("shutdown-on-sigint", &c.ShutdownOnSigint),
		shutdownSetting("shutdown-on-sigterm", &c.ShutdownOnSigterm),

		conf.Bool("appendonly", &c.AppendOnly),
		baseName("appendfilename", &c.AppendFilename).With(conf.Fixed),
		baseName("appenddirname", &c.AppendDirname).With(conf.Fixed),
		conf.Enum("appendfsync", &c.AppendFsync, "everysec", "always", "no"),
		conf.Bool("no-appendfsync-on-rewrite", &c.NoAppendFsyncOnRewrite),
		conf.Int("auto-aof-rewrite-percentage", &c.AutoAOFRewritePercentage, 0, maxInt32),
		conf.Memory("auto-aof-rewrite-min-size", &c.AutoAOFRewriteMinSize, 0, math.MaxInt64),
		conf.Bool("aof-load-truncated", &c.AOFLoadTruncated),
		conf.Bool("aof-timestamp-enabled", &c.AOFTimestampEnabled),
		conf.Bool("aof-rewrite-incremental-fsync", &c.AOFRewriteIncrementalFsync),
	}
}

func (c *Config) replicationSettings() conf.Table {
	return conf.Table{
		conf.Enum("replication-mode", &c.ReplicationMode, modeNames[:]...).With(conf.Fixed),
		c.replicaOf(),
		conf.String("masteruser", &c.MasterUser).With(conf.Secret),
		conf.String("masterauth", &c.MasterAuth).With(conf.Secret),
		conf.Bool("replica-read-only", &c.ReplicaReadOnly).Or("slave-read-only"),
		conf.Bool("replica-serve-stale-data", &c.ReplicaServeStaleData).Or("slave-serve-stale-data"),
		conf.Int("replica-priority", &c.ReplicaPriority, 0, maxInt32).Or("slave-priority"),
		conf.Bool("replica-announced", &c.ReplicaAnnounced),
		conf.Checked("replica-announce-ip", &c.ReplicaAnnounceIP, conf.CheckHost).Or("slave-announce-ip"),
		conf.Port("replica-announce-port", &c.ReplicaAnnouncePort).Or("slave-announce-port"),
		conf.Bool("replica-ignore-maxmemory", &c.ReplicaIgnoreMaxMemory).Or("slave-ignore-maxmemory"),
		conf.Memory("repl-backlog-size", &c.ReplBacklogSize, 1, math.MaxInt),
		conf.Duration("repl-backlog-ttl", &c.ReplBacklogTTL, time.Second, 0),
		conf.Duration("repl-timeout", &c.ReplTimeout, time.Second, 1),
		conf.Duration("repl-ping-replica-period", &c.ReplPingReplicaPeriod, time.Second, 1).Or("repl-ping-slave-period"),
		conf.Int("min-replicas-to-write", &c.MinReplicasToWrite, 0, maxInt32).Or("min-slaves-to-write"),
		conf.Duration("min-replicas-max-lag", &c.MinReplicasMaxLag, time.Second, 0).Or("min-slaves-max-lag"),
		conf.Duration("read-lease", &c.ReadLease, time.Millisecond, 0).With(conf.Fixed),
		conf.Unsupported("propagation-error-behavior", "ignore", "when a command fails, a replica in sync mode leaves the in-sync set and takes a full sync; any other logs the command and carries on"),
	}
}

func (c *Config) clusterSettings() conf.Table {
	return conf.Table{
		conf.Bool("cluster-enabled", &c.ClusterEnabled).With(conf.Fixed),
		conf.String("cluster-config-file", &c.ClusterConfigFile).With(conf.Fixed),
		conf.Duration("cluster-node-timeout", &c.ClusterNodeTimeout, time.Millisecond, 0),
		conf.Bool("cluster-require-full-coverage", &c.ClusterRequireFullCoverage),
		conf.Bool("cluster-allow-reads-when-down", &c.ClusterAllowReadsWhenDown),
		conf.Bool("cluster-allow-pubsubshard-when-down", &c.ClusterAllowPubSubShardWhenDown),
		conf.Bool("cluster-replica-no-failover", &c.ClusterReplicaNoFailover).Or("cluster-slave-no-failover"),
		conf.Checked("cluster-announce-ip", &c.ClusterAnnounceIP, conf.CheckHost),
		conf.Port("cluster-announce-port", &c.ClusterAnnouncePort),
		conf.Port("cluster-announce-tls-port", &c.ClusterAnnounceTLSPort),
		conf.Checked("cluster-announce-hostname", &c.ClusterAnnounceHostname, conf.CheckHost),
		conf.Checked("cluster-announce-human-nodename", &c.ClusterAnnounceHumanNodename, conf.CheckHost),
		conf.Enum("cluster-preferred-endpoint-type", &c.ClusterPreferredEndpointType, "ip", "hostname", "unknown-endpoint"),
	}
}

// ignoredDefaults lists Redis's directives that mean nothing here, by the reason why.
func ignoredDefaults() map[string]string {
	return map[string]string{
		// The arena always compacts, and there is no jemalloc.
		"activedefrag": "no", "active-defrag-ignore-bytes": "104857600", "active-defrag-threshold-lower": "10",
		"active-defrag-threshold-upper": "100", "active-defrag-cycle-min": "1", "active-defrag-cycle-max": "25",
		"active-defrag-max-scan-fields": "1000", "jemalloc-bg-thread": "yes",
		// Large values are always freed in the background, by the collector.
		"lazyfree-lazy-eviction": "no", "lazyfree-lazy-expire": "no", "lazyfree-lazy-server-del": "no",
		"lazyfree-lazy-user-del": "no", "replica-lazy-flush": "no", "slave-lazy-flush": "no",
		// Tables grow a piece at a time, so no rehash is ever left to finish.
		"activerehashing": "yes",
		// Go schedules the threads.
		"server_cpulist": "", "bio_cpulist": "", "aof_rewrite_cpulist": "", "bgsave_cpulist": "", "dynamic-hz": "yes",
		// A full sync streams a snapshot at once, and a replica keeps its old data until the new is whole.
		"repl-diskless-sync": "yes", "repl-diskless-sync-delay": "5", "repl-diskless-sync-max-replicas": "0",
		"repl-diskless-load": "disabled", "repl-disable-tcp-nodelay": "no", "rdb-del-sync-files": "no",
		"replica-ignore-disk-write-errors": "no",
		// Payloads are always checked, an AOF's base is always an RDB, and there are no modules.
		"sanitize-dump-payload": "no", "aof-use-rdb-preamble": "yes", "aof-disable-auto-gc": "no",
		"enable-module-command": "no",
		// There is no cluster bus, and the sentinels choose whom to promote.
		"cluster-port": "0", "cluster-announce-bus-port": "0", "cluster-link-sendbuf-limit": "0",
		"cluster-migration-barrier": "1", "cluster-allow-replica-migration": "yes",
		"cluster-replica-validity-factor": "10", "cluster-slave-validity-factor": "10",
		// Redis itself ignores these.
		"list-max-ziplist-entries": "", "list-max-ziplist-value": "", "lua-replicate-commands": "yes",
	}
}

func baseName(name string, field *string) conf.Setting {
	return conf.Checked(name, field, func(s string) error {
		if s == "" || s == "." || s == ".." || strings.ContainsAny(s, `/\`) {
			return errors.New(name + " can't be a path, just a filename")
		}
		return nil
	})
}

func optionalAddress(addr string) error {
	if addr == "" {
		return nil
	}
	return conf.CheckAddress(addr)
}
