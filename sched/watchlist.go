package sched

import (
	"time"

	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// A flow is light while it stays within a leaky bucket. DNS, keep-alives, handshakes and voice do.
// It then has weight 1 and nothing else is asked about it.
const (
	lightBurst shaper.Bytes = 1000
	lightLeak               = 8 * time.Second / time.Duration(track.LightRate) // for each byte
)

// activity is a flow's entry in the watchlist.
type activity struct {
	level      shaper.Bytes   // of the bucket
	busy       shaper.Instant // when that last overflowed
	since      shaper.Instant // when it stopped being light
	sentBefore shaper.Bytes   // until then
	index      int16
	watched    bool
}

// exceedsLight puts a packet in the bucket, and reports whether that overflows.
func (a *activity) exceedsLight(wire shaper.Bytes, gap time.Duration, now shaper.Instant) bool {
	leaked := shaper.Bytes(max(gap, 0) / lightLeak)
	a.level = min(max(a.level-leaked, 0)+wire, 2*lightBurst)
	if a.level <= lightBurst {
		return false
	}
	a.busy = now
	return true
}

// quiet is how long the flow has had no queue, and sent no more than a light one does.
func (f *flow) quiet(now shaper.Instant) time.Duration {
	if f.head != nil {
		return 0
	}
	return now.Sub(f.activity.busy)
}

// watchlist is the flows that are not light, in no order.
type watchlist []*flow

func (w *watchlist) add(f *flow, now shaper.Instant) {
	f.activity = activity{level: f.activity.level, busy: now, since: now, sentBefore: f.sent, index: int16(len(*w)), watched: true}
	*w = append(*w, f)
}

// remove puts the last flow in f's place.
func (w *watchlist) remove(f *flow) {
	flows := *w
	last := flows[len(flows)-1]
	last.activity.index = f.activity.index
	flows[f.activity.index] = last
	*w = flows[:len(flows)-1]
	f.activity.watched = false
}
