package pacer

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// overdrive lets a little more come than our own shaper sends on, yet less than most ISPs carry. A queue that
	// lasts then moves into our scheduler, which shares it out and tells the senders.
	overdrive = 1.05

	// burst is the queue that the ISP is allowed.
	burst = 15 * time.Millisecond

	// Whatever arrives unasked, what is asked for may still have this part of the rate.
	leastShare = 0.25

	// maxDebt bounds how far the clock runs ahead. It is about the deepest queue that an ISP has.
	maxDebt = 500 * time.Millisecond

	// Flows that cannot be paced are a flood once they alone are this far ahead of the clock. The ISP's queue
	// is then full, or the ISP is far faster than we are. Holding the others would help in neither case.
	floodFrom = 100 * time.Millisecond

	// maxRefund bounds what is kept of refunds. The gap that they stand for has mostly passed, so they may add this much to the ISP's queue.
	maxRefund = 20 * time.Millisecond

	// The line has room once less than the rate has come for long enough to spare this much time.
	spare = 2 * time.Millisecond
)

// budget decides when more may be asked for.
type budget struct {
	rate      shaper.Rate
	line      shaper.Clock   // all that will come
	floor     shaper.Clock   // the last thing asked for, at leastShare
	lone      shaper.Instant // from when a request is not one of a crowd
	refunded  shaper.Bytes
	strangers shaper.Clock // what has come of flows that are not followed

	arrivals shaper.Clock   // what has come, at the shaper's own rate
	room     shaper.Instant // when the line last had some
}

func (b *budget) setRate(rate shaper.Rate, now shaper.Instant) {
	// What is owed at a slow rate should not hold up a faster one.
	if rate == shaper.Unlimited || rate > 2*b.rate {
		*b = budget{room: now}
	}
	b.rate = rate
	b.line.SetRate(rate.Times(overdrive))
	b.strangers.SetRate(rate.Times(overdrive))
	b.floor.SetRate(rate.Times(leastShare))
	b.arrivals.SetRate(rate)
}

// allows returns from when a packet of the given kind may go.
func (b *budget) allows(k kind) shaper.Instant {
	at := min(b.line.Next().Add(-burst), b.floor.Next())
	if k.isRequest() {
		return min(at, b.lone)
	}
	return at
}

// book charges a clock that earns nothing while idle, and runs ahead by at most so much.
func book(c *shaper.Clock, n shaper.Bytes, now shaper.Instant, most time.Duration) {
	c.Resume(now)
	c.Charge(n, now)
	c.Limit(now.Add(most))
}

// asked books what a packet that leaves now should bring.
func (b *budget) asked(n shaper.Bytes, k kind, now shaper.Instant) {
	b.floor.Limit(now)
	if book(&b.floor, n, now, maxDebt); k.isRequest() {
		b.lone = b.floor.Next()
	} else {
		// Refunds pay up to half of an acknowledgement. Spent at once, or on requests, they would make a burst.
		paid := min(b.refunded, n/2)
		n, b.refunded = n-paid, b.refunded-paid
	}
	book(&b.line, n, now, maxDebt)
}

// unasked books bytes that have come without having been charged.
func (b *budget) unasked(n shaper.Bytes, now shaper.Instant) {
	if n > 0 {
		book(&b.line, n, now, maxDebt)
	}
}

// unfollowed books the bytes of a flow that cannot be paced.
func (b *budget) unfollowed(n shaper.Bytes, now shaper.Instant) {
	b.unasked(n, now)
	book(&b.strangers, n, now, 2*floodFrom)
}

// futile reports whether there is nothing to be gained by holding packets.
func (b *budget) futile(now shaper.Instant) bool {
	return b.rate == shaper.Unlimited || b.strangers.Next() > now.Add(floodFrom)
}

// refund takes back bytes that will not come.
func (b *budget) refund(n shaper.Bytes) { b.refunded = min(b.refunded+n, b.rate.BytesIn(maxRefund)) }

// forgive lets the next packet go at once.
func (b *budget) forgive(now shaper.Instant) { b.line.Limit(now.Add(burst)) }

func (b *budget) arrived(n shaper.Bytes, now shaper.Instant) {
	b.hadRoom(now, now)
	book(&b.arrivals, n, now.Add(-spare), spare+burst)
}

// hadRoom reports whether the line has had room at some time since the given one. The ISP, which is faster than
// we are, had no queue then. So what was due by then, and has not come, is not waiting there.
func (b *budget) hadRoom(since, now shaper.Instant) bool {
	if now > b.arrivals.Next().Add(spare) {
		b.room = now
	}
	return b.room >= since
}
