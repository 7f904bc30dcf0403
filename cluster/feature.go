package cluster

import "slices"

// Feature names raft entries that an earlier release cannot read. They may be proposed only after Enable.
type Feature string

// LeaseChanges allows SetLease.
const LeaseChanges Feature = "lease-changes"

// KnownFeatures lists the features that this release understands.
func KnownFeatures() []Feature { return []Feature{LeaseChanges} }

// Enabled reports whether a feature has been turned on.
func (t *Topology) Enabled(f Feature) bool { return slices.Contains(t.Features, f) }

// Enable turns a feature on for good. The raft leader proposes it once every sentinel has said that it knows the feature.
type Enable struct{ Feature Feature }

func (p Enable) apply(d *draft) error {
	d.Features = with(d.Features, p.Feature)
	return nil
}
