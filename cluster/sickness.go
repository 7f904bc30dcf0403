package cluster

// Cause names a way in which a running node fails at its job. The values appear in INFO and as metric labels.
type Cause string

// The causes.
const (
	DiskFailed Cause = "disk-failed" // the AOF or a save cannot be written
	DiskSlow   Cause = "disk-slow"   // the AOF has kept replies waiting for half of down-after
	DiskHung   Cause = "disk-hung"   // the same for all of down-after
	Stuck      Cause = "stuck"       // one command has held the executor for down-after plus busy-reply-threshold
	Starved    Cause = "starved"     // the process is stopped, or gets no processor, for most of the time
	Diverged   Cause = "diverged"    // its data no longer follows from the stream, so it needs a full sync
)

// Causes lists every Cause.
func Causes() []Cause { return []Cause{DiskFailed, DiskSlow, DiskHung, Stuck, Starved, Diverged} }

// Sickness is what a node finds wrong with itself. The zero value means nothing.
type Sickness struct {
	Cause  Cause
	Detail string // one sentence for an operator; it can hold users' text
}

// IsZero reports whether the node is well.
func (s Sickness) IsZero() bool { return s.Cause == "" }

func (s Sickness) String() string { return string(s.Cause) + ": " + s.Detail }
