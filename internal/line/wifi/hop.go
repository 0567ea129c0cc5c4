package wifi

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// target is the queue that a hop is left. An access point needs about two aggregates of 4 ms, and time to send one of them again.
	target = 15 * time.Millisecond

	// From this much delay on, the hop has no idle time.
	busyFrom = target / 2

	// spare is added to each window. Devices that share a queue would otherwise have no reason to converge on equal parts of it.
	fullPacket shaper.Bytes = 1500
	spare                   = 2 * fullPacket

	// leastRate is a full packet in each target, which even a silent device gets. Less is no hop's rate, but that of a game which has met late answers.
	leastRate = shaper.Rate(8 * fullPacket * shaper.Bytes(time.Second/target))

	// A rate is measured over sampleSpan, which is ten aggregates. A lower one must be found twice, as a scan makes one.
	sampleSpan = 40 * time.Millisecond

	// checkEvery is how often the queue is let drain, to tell it from the base delay.
	checkEvery = 2 * time.Second

	// A longer base delay may be somebody else's queue, and the sooner while the device uploads, as its acknowledgements wait behind that.
	// Holding back would only yield to such a queue, so the hop is left free for restFor.
	mostBase, mostBaseUploading = 4 * target, 3 * target / 2
	restFor                     = 10 * time.Second

	// After a silence of patience nothing is held until there is news. A hop that has held nothing for remembered is forgotten.
	patience   = time.Second
	remembered = 10 * time.Minute

	// A hop that has been the limit stays followed for so long, however fast it gets. Its next fall would otherwise be seen a whole window late.
	fickleFor = time.Minute
)

// receipt says that a packet has reached its device, and so has all that was sent before it.
type receipt struct {
	sent  shaper.Bytes   // to the device, up to and with that packet
	left  shaper.Instant // the gateway
	at    shaper.Instant
	eager bool // the device cannot have sat on it
}

// hop is the way to one device, and the law of what may be under way on it.
//
//	free --its delay grows, and it carries less than the line--> followed --it carries as much, or has long held nothing--> free
//
// While it is followed, the bytes in flight are held to rate × (base + target). That follows a fall within one round trip, and grows while
// the queue is under the target. Between two receipts the hop is taken to go on at its rate, for as far as one receipt has lately reached.
type hop struct {
	sent, delivered shaper.Bytes
	used            shaper.Instant // by the last packet
	heard           shaper.Instant // the last receipt, or the first packet after a pause
	uploaded        shaper.Instant // a full packet, by the device
	base            time.Duration  // the round trip without a queue; 0 until the first receipt
	wait            time.Duration  // beyond that, in the last receipt
	rate            shaper.Rate    // 0 while it is free
	reach           [2]shaper.Bytes

	span     span
	previous shaper.Rate // as measured over the span before
	held     shaper.Instant
	check    check
	rests    shaper.Instant // until then
	full     time.Duration  // in this period, for which it has been what limits its device
	fickle   shaper.Instant // until then
}

// common is what all hops know. Several may share one queue, so they let it drain together, and end their rests together.
type common struct {
	line           shaper.Rate    // the most that the gateway sends
	checked, rests shaper.Instant // when the last check began, and when the last rest ends
}

// span is receipts since a given one.
type span struct {
	first receipt
	last  shaper.Instant
	wait  time.Duration // of that
	busy  bool          // all have waited in a queue
}

// check is a measurement of the base delay.
type check struct {
	began   shaper.Instant
	running bool
	again   bool         // the first try found a longer one
	from    shaper.Bytes // the first packet that found the queue empty, or 0
	rate    shaper.Rate  // the highest since it began
}

// over returns by how much the bytes in flight exceed the window.
func (h *hop) over() shaper.Bytes {
	window := h.rate.BytesIn(h.base+target) + spare
	if h.check.running {
		window = h.rate.BytesIn(h.base / 2)
	}
	return h.sent - h.delivered - window
}

func (h *hop) longestReach() shaper.Bytes { return max(h.reach[0], h.reach[1], spare) }

// opens returns from when the next packet may leave. Beyond the reach one still does now and then, to ask for news.
func (h *hop) opens() shaper.Instant {
	over := h.over()
	if h.rate == 0 || over < 0 {
		return 0
	}
	reached := min(over, h.longestReach())
	return h.heard.Add(min(h.rate.TimeFor(reached)+target*time.Duration(over-reached)/time.Duration(fullPacket), patience))
}

// departed counts a packet of which a receipt will tell.
func (h *hop) departed(size shaper.Bytes, now shaper.Instant) {
	if h.sent == h.delivered || now.Sub(max(h.used, h.heard)) > patience {
		h.delivered, h.heard = h.sent, now
	}
	h.used = now
	if h.rate == 0 {
		h.sent += size
		return
	}
	if c := &h.check; c.running && c.from == 0 && h.over() <= min(h.rate.BytesIn(now.Sub(h.heard))+fullPacket, h.longestReach()) {
		c.from = h.sent + size
	}
	h.sent += size
	if h.opens() > now {
		h.held = now
	}
}

// receive takes a receipt.
func (h *hop) receive(r receipt, all *common) {
	if r.sent <= h.delivered {
		return
	}
	trip, paused := max(r.at.Sub(r.left), 1), r.left.Sub(h.span.last) > target
	if h.base == 0 || trip < h.base {
		h.base = trip
	}
	if c := &h.check; c.running && c.from != 0 && r.sent >= c.from {
		h.endCheck(trip, all, r.at)
	}
	if time.Duration(h.heard)/checkEvery != time.Duration(r.at)/checkEvery {
		h.reach = [2]shaper.Bytes{1: h.reach[0]}
	}
	h.reach[0] = max(h.reach[0], 2*(r.sent-h.delivered))
	h.delivered, h.heard, h.wait = r.sent, r.at, trip-h.base
	h.span.busy, h.span.last = h.span.busy && !paused && h.wait >= busyFrom, r.at
	if h.rate == 0 {
		h.watch(r)
	} else {
		h.measure(r)
	}
	if h.rate != 0 {
		h.review(all, r.at)
	}
}

// endCheck takes the round trip of an empty queue. A longer one than before must be found twice, as a scan may have delayed it.
func (h *hop) endCheck(trip time.Duration, all *common, now shaper.Instant) {
	most := mostBase
	if now.Sub(h.uploaded) < patience {
		most = mostBaseUploading
	}
	switch c := &h.check; {
	case trip <= min(h.base+busyFrom, most):
		c.running = false
	case !c.again:
		c.again, c.from = true, 0
	case trip > most:
		h.free()
		if now >= all.rests {
			all.rests = now.Add(restFor)
		}
		h.base, h.rests = trip, all.rests
	default:
		c.running, h.base = false, trip
	}
}

func (h *hop) free() { h.rate, h.check = 0, check{} }

func (h *hop) beginSpan(r receipt) {
	h.span = span{first: r, last: r.at, wait: h.wait, busy: h.wait >= busyFrom}
}

// watch looks for a queue that grows. Sleep and scans are one step of delay, which then shrinks.
func (h *hop) watch(r receipt) {
	switch rate := shaper.RateOf(r.sent-h.span.first.sent, r.at.Sub(h.span.first.at)); {
	case !h.span.busy || r.at < h.rests:
		h.beginSpan(r)
	case r.eager && rate >= leastRate && (h.wait >= h.span.wait+busyFrom || h.wait > target && r.at.Sub(h.span.first.at) >= sampleSpan):
		h.rate, h.held = rate, r.at
		h.previous = h.rate
		h.beginSpan(r)
	}
}

// measure follows the rate. What an idle hop carries can only raise it.
func (h *hop) measure(r receipt) {
	lasted := r.at.Sub(h.span.first.at)
	if lasted < sampleSpan {
		return
	}
	// If the span's first receipt was late, the hop seems to have carried more than it was sent.
	sample := shaper.RateOf(r.sent-h.span.first.sent, max(lasted, r.left.Sub(h.span.first.left)))
	if !h.span.busy {
		sample = max(sample, h.rate)
	} else if h.held >= h.span.first.at {
		h.full += lasted
	}
	h.rate, h.previous = max(sample, h.previous, leastRate), sample
	h.beginSpan(r)
}

// review frees the hop, or has it join a check. A base delay that has grown, as when a device roams, looks like a rate that keeps falling.
func (h *hop) review(all *common, now shaper.Instant) {
	if all.line != shaper.Unlimited && h.rate >= all.line && now >= h.fickle || now.Sub(h.held) > remembered {
		h.free()
		return
	}
	c := &h.check
	c.rate = max(c.rate, h.rate)
	if c.began == 0 || !c.running && (h.rate < c.rate/2 || now.Sub(all.checked) >= checkEvery) {
		all.checked = now
	}
	if all.checked > c.began && h.held >= c.began {
		*c = check{began: all.checked, running: true}
	}
}
