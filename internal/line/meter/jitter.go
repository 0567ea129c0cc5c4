package meter

import "time"

const (
	leastJitter, mostJitter = 10 * time.Millisecond, 30 * time.Millisecond

	// Jitter reaches about this many times its mean fall from one sample to the next.
	jitterReach   = 12
	jitterSamples = 16
)

// jitter learns how far a line's delay wanders by itself. It counts only the falls, since a queue that is filling has none.
type jitter struct{ last, meanFall time.Duration }

func (j *jitter) note(delay time.Duration) {
	fall := min(max(j.last-delay, 0), leastJitter) // one that is larger is a queue draining
	j.last, j.meanFall = delay, j.meanFall+(fall-j.meanFall)/jitterSamples
}

func (j *jitter) most() time.Duration {
	return min(max(jitterReach*j.meanFall, leastJitter), mostJitter)
}
