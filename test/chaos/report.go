package chaos

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

// Report is what a run found. It ends at the first fault that shows an anomaly other than a missed bound.
type Report struct {
	Seed                          uint64
	Operations, Refused, Unknowns int
	LostWrites                    int // with no announcement, or with no cause
	AnnouncedLosses               int // writes that no copy survived of, which a promotion announced
	MissedBounds                  int // how many of the anomalies are about liveness
	Anomalies                     []string

	// These are by kind of fault.
	Pauses map[string][]time.Duration // each time, a client's longest wait between acknowledged writes
	Gaps   map[string]time.Duration   // the longest that a shard which had to commit did not
	Spent  map[string]time.Duration   // in all, recovery and checks included
}

func newReport(seed uint64) Report {
	return Report{Seed: seed, Pauses: map[string][]time.Duration{}, Gaps: map[string]time.Duration{}, Spent: map[string]time.Duration{}}
}

// safe reports whether every anomaly is a missed bound, which does not spoil the rounds after it.
func (r Report) safe() bool { return len(r.Anomalies) == r.MissedBounds }

func (r Report) String() string {
	rows := []string{"FAULT\tCOUNT\tMEDIAN PAUSE\tLONGEST\tLONGEST UNDER A BOUND\tMEAN ROUND"}
	faults := 0
	for _, name := range slices.Sorted(maps.Keys(r.Pauses)) {
		pauses := slices.Sorted(slices.Values(r.Pauses[name]))
		faults += len(pauses)
		rows = append(rows, fmt.Sprintf("%s\t%d\t%.2f s\t%.2f s\t%.2f s\t%.1f s", name, len(pauses), pauses[len(pauses)/2].Seconds(),
			pauses[len(pauses)-1].Seconds(), r.Gaps[name].Seconds(), r.Spent[name].Seconds()/float64(len(pauses))))
	}
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 3, ' ', 0)
	_, _ = fmt.Fprintln(table, strings.Join(rows, "\n")) // a strings.Builder takes everything
	_ = table.Flush()
	fmt.Fprintf(&b, "seed %d: %d faults, %d operations (%d with unknown outcome), %d refused, %d announced losses, %d lost writes, %d missed bounds, %d anomalies",
		r.Seed, faults, r.Operations, r.Unknowns, r.Refused, r.AnnouncedLosses, r.LostWrites, r.MissedBounds, len(r.Anomalies))
	return strings.Join(append([]string{b.String()}, r.Anomalies...), "\n")
}
