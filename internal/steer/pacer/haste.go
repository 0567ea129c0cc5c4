package pacer

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// Packets that wait this long are a standing queue.
	standing = 30 * time.Millisecond

	maxHaste = 0.5

	// How fast haste grows in a second while a queue stands and the line has room, and how fast it fades once the queue has gone.
	hasteGrows, hasteFades = 0.2, 1
)

// haste keeps a queue from standing in the hold, where no AQM sees it and senders' windows would grow without
// end. Estimates that run a little high are enough for that. So haste makes the acknowledgements of flows that
// have not settled cheaper, until the line is full and the queue moves into our scheduler.
type haste struct {
	part    float64
	updated shaper.Instant
}

// update is told how long the oldest packet has waited.
func (h *haste) update(waited time.Duration, room bool, now shaper.Instant) {
	elapsed := now.Sub(h.updated).Seconds()
	if h.updated = now; waited < standing {
		h.part = max(h.part-hasteFades*elapsed, 0)
	} else if room {
		h.part = min(h.part+hasteGrows*elapsed, maxHaste)
	}
}

func (h *haste) discount(n shaper.Bytes) shaper.Bytes { return shaper.Bytes(float64(n) / (1 + h.part)) }
