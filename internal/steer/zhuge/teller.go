package zhuge

import (
	"time"

	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Queue is the state of a flow's queue as a packet arrives.
type Queue struct {
	Bytes      shaper.Bytes
	Since      shaper.Instant // when its first packet arrived
	Fair, Link shaper.Rate    // the least and the most that it can be drained at
	Beyond     time.Duration  // the wait in the queue after it, on the device's Wi-Fi
}

const window = 40 * time.Millisecond

// teller is the paper's Fortune Teller for one flow.
type teller struct {
	last  shaper.Instant // departure
	slots [window / time.Millisecond]slot
}

// slot sums the departures of one millisecond.
type slot struct {
	at    shaper.Instant
	bytes shaper.Bytes
	busy  time.Duration // how long they stood first in the queue
}

func (t *teller) departed(p *sched.Packet, now shaper.Instant) {
	const ms = shaper.Instant(time.Millisecond)
	s := &t.slots[int(now/ms%shaper.Instant(len(t.slots)))]
	if at := now - now%ms; s.at != at {
		*s = slot{at: at}
	}
	s.bytes += p.Wire
	s.busy += now.Sub(max(t.last, p.Arrived))
	t.last = now
}

// predict returns qLong + qShort + tx. The drain rate is taken over the time in which the queue
// had packets; over all of the window it would be the sender's rate, not the queue's.
func (t *teller) predict(q Queue, size shaper.Bytes, now shaper.Instant) time.Duration {
	if q.Bytes == 0 {
		return 0
	}
	var bytes, burst shaper.Bytes
	var busy time.Duration
	for i := range t.slots {
		if s := &t.slots[i]; now.Sub(s.at) < window {
			bytes, busy, burst = bytes+s.bytes, busy+s.busy, max(burst, s.bytes)
		}
	}
	rate := shaper.RateOf(bytes, busy)
	if q.Link != shaper.Unlimited {
		// The scheduler knows of a new rate at once, where the window would need 40 ms, and is not misled by a hiccup.
		rate = min(max(rate, q.Fair), q.Link)
	}
	long := rate.TimeFor(max(q.Bytes-burst, 0))
	short := max(now.Sub(max(q.Since, t.last)), 0)
	return long + short + rate.TimeFor(size)
}
