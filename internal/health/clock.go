package health

import (
	"slices"
	"time"
)

const (
	clockWindow = 16
	// fewestReadings keeps one report that was held up from counting as a measurement.
	fewestReadings = 4
)

// ClockMeter measures a node's clock from the times in its reports. A report that is delayed makes the clock seem
// behind, and nothing makes it seem ahead, so the best of the recent readings is the highest. The zero value is ready.
type ClockMeter struct {
	offsets []time.Duration
}

// Observe takes the time of day in a report, and the observer's monotonic clock when it arrived.
func (m *ClockMeter) Observe(reported time.Time, arrived time.Duration) {
	offset := time.Duration(reported.UnixNano()) - arrived
	m.offsets = append(m.offsets[max(0, len(m.offsets)-clockWindow+1):], offset)
}

// Ahead returns how far the node's clock is ahead of the observer's, given as its time of day and its monotonic clock
// at one instant. It returns nil until there are enough readings.
func (m *ClockMeter) Ahead(wall time.Time, monotonic time.Duration) *time.Duration {
	if m == nil || len(m.offsets) < fewestReadings {
		return nil
	}
	return new(slices.Max(m.offsets) + monotonic - time.Duration(wall.UnixNano()))
}
