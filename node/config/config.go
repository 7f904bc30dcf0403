// Package config is a node's configuration: plain typed fields, and the directives that set them. A running node reads
// and changes it under the executor lock. No slice or map in it is modified in place, so a copy is a safe snapshot.
package config

import (
	"errors"
	"time"

	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/node/value"
)

// Config is everything that can be set on a node. Each field is named after its directive.
type Config struct {
	conf.Service
	value.Limits

	// Clients.
	ProtoMaxBulkLen         int
	ClientQueryBufferLimit  int
	ClientOutputBufferLimit conf.OutputLimits
	MaxMemoryClients        Share // of MaxMemory
	TrackingTableMaxKeys    int
	BusyReplyThreshold      time.Duration
	ExternalPort            int    // a second listener, whose clients are told the nodes' external addresses
	ExternalAnnounce        string // this node's external address, as host:port

	// Access.
	Users                  [][]string // each a name and its rules
	ACLFile                string
	ACLLogMaxLen           int
	ACLPubSubDefault       ChannelDefault
	RenamedCommands        map[string]string // from the lower-case name to the new one; empty to remove
	EnableProtectedConfigs Gate
	EnableDebugCommand     Gate

	// Keyspace.
	Databases                 int
	Hz                        int
	ActiveExpireEffort        int
	MaxMemory                 int64
	MaxMemoryPolicy           Policy
	MaxMemorySamples          int
	MaxMemoryEvictionTenacity int
	LFULogFactor              int
	LFUDecayTime              int // minutes
	LazyFreeLazyUserFlush     bool
	NotifyKeyspaceEvents      Events

	// Snapshots and shutdown.
	Save                    []SavePoint
	DBFilename              string
	RDBCompression          bool
	RDBChecksum             bool
	RDBSaveIncrementalFsync bool
	StopWritesOnBgsaveError bool
	ShutdownTimeout         time.Duration
	ShutdownOnSigint        Shutdown
	ShutdownOnSigterm       Shutdown

	// The append-only file.
	AppendOnly                 bool
	AppendFilename             string
	AppendDirname              string
	AppendFsync                Fsync
	NoAppendFsyncOnRewrite     bool
	AutoAOFRewritePercentage   int
	AutoAOFRewriteMinSize      int64
	AOFLoadTruncated           bool
	AOFTimestampEnabled        bool
	AOFRewriteIncrementalFsync bool

	// Replication.
	ReplicationMode        Mode
	ReplicaOf              string // host:port, or empty
	MasterUser             string
	MasterAuth             string
	ReplicaReadOnly        bool
	ReplicaServeStaleData  bool
	ReplicaPriority        int
	ReplicaAnnounced       bool
	ReplicaAnnounceIP      string
	ReplicaAnnouncePort    int
	ReplicaIgnoreMaxMemory bool
	ReplBacklogSize        int
	ReplBacklogTTL         time.Duration
	ReplTimeout            time.Duration
	ReplPingReplicaPeriod  time.Duration
	MinReplicasToWrite     int
	MinReplicasMaxLag      time.Duration
	ReadLease              time.Duration // sync mode's shortest; 0 confirms each batch with the replicas instead

	// Cluster.
	ClusterEnabled                  bool
	ClusterConfigFile               string
	ClusterNodeTimeout              time.Duration
	ClusterRequireFullCoverage      bool
	ClusterAllowReadsWhenDown       bool
	ClusterAllowPubSubShardWhenDown bool
	ClusterReplicaNoFailover        bool
	ClusterAnnounceIP               string
	ClusterAnnouncePort             int
	ClusterAnnounceTLSPort          int
	ClusterAnnounceHostname         string
	ClusterAnnounceHumanNodename    string
	ClusterPreferredEndpointType    Endpoint

	// Introspection.
	SlowlogLogSlowerThan           time.Duration // negative for never
	SlowlogMaxLen                  int
	LatencyMonitorThreshold        time.Duration // 0 for never
	LatencyTracking                bool
	LatencyTrackingInfoPercentiles []float64

	ignored map[string]string
}

// DefaultReplBacklogSize is Redis's.
const DefaultReplBacklogSize = 1 << 20

// Default returns Redis's defaults.
func Default() Config {
	return Config{
		Service: conf.DefaultService(6379),
		Limits:  value.DefaultLimits(),

		ProtoMaxBulkLen: 512 << 20, ClientQueryBufferLimit: 1 << 30,
		ClientOutputBufferLimit: conf.OutputLimits{
			conf.ClassReplica: {Hard: 256 << 20, Soft: 64 << 20, SoftFor: time.Minute},
			conf.ClassPubSub:  {Hard: 32 << 20, Soft: 8 << 20, SoftFor: time.Minute},
		},
		TrackingTableMaxKeys: 1_000_000, BusyReplyThreshold: 5 * time.Second,

		ACLLogMaxLen: 128, ACLPubSubDefault: ResetChannels,

		Databases: 16, Hz: 10, ActiveExpireEffort: 1,
		MaxMemoryPolicy: NoEviction, MaxMemorySamples: 5, MaxMemoryEvictionTenacity: 10, LFULogFactor: 10, LFUDecayTime: 1,

		Save:       []SavePoint{{time.Hour, 1}, {5 * time.Minute, 100}, {time.Minute, 10000}},
		DBFilename: "dump.rdb", RDBCompression: true, RDBChecksum: true, RDBSaveIncrementalFsync: true,
		StopWritesOnBgsaveError: true, ShutdownTimeout: 10 * time.Second,

		AppendFilename: "appendonly.aof", AppendDirname: "appendonlydir", AutoAOFRewritePercentage: 100,
		AutoAOFRewriteMinSize: 64 << 20, AOFLoadTruncated: true, AOFRewriteIncrementalFsync: true,

		ReplicaReadOnly: true, ReplicaServeStaleData: true, ReplicaPriority: 100, ReplicaAnnounced: true,
		ReplicaIgnoreMaxMemory: true, ReplBacklogSize: DefaultReplBacklogSize, ReplBacklogTTL: time.Hour, ReplTimeout: time.Minute,
		ReplPingReplicaPeriod: 10 * time.Second, MinReplicasMaxLag: 10 * time.Second, ReadLease: 50 * time.Millisecond,

		ClusterConfigFile: "nodes.conf", ClusterNodeTimeout: 15 * time.Second, ClusterRequireFullCoverage: true,
		ClusterAllowPubSubShardWhenDown: true,

		SlowlogLogSlowerThan: 10 * time.Millisecond, SlowlogMaxLen: 128,
		LatencyTracking: true, LatencyTrackingInfoPercentiles: []float64{50, 99, 99.9},
	}
}

// Load reads a command line, "[redis.conf] [--directive value ...]", over the defaults.
func Load(args []string) (Config, error) {
	c := Default()
	if err := c.Load(c.table(), args); err != nil {
		return Config{}, err
	}
	return c, c.Check()
}

// Check returns an error if directives contradict each other.
func (c *Config) Check() error {
	switch {
	case c.ReplicationMode == Sync && len(c.Sentinels) == 0:
		return errors.New("replication-mode sync needs the sentinels directive")
	case c.ACLFile != "" && len(c.Users) > 0:
		return errors.New("users are defined both by user directives and by aclfile; keep one")
	case c.ExternalPort != 0 && c.ExternalAnnounce == "":
		return errors.New("external-port needs external-announce, the host:port at which its clients reach it")
	case c.ClusterEnabled && c.ReplicaOf != "" && len(c.Sentinels) == 0:
		return errors.New("replicaof is not allowed with cluster-enabled; use CLUSTER REPLICATE")
	}
	return nil
}
