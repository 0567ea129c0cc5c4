package pacer

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// overdrive lets a little more come than our own shaper sends on, yet less than most ISPs carry. A queue that
	// lasts then moves into our scheduler, which shares it out and tells the senders.
	overdrive = 1.05

	// A crowd's answers are too short to be slowed there, and would wait until their servers sent them again.
	// So for crowdedFor after a request has been refused, a little less comes than is sent on.
	underdrive, crowdedFor = 0.99, time.Second

	// leastBurst is the queue that the ISP is allowed for mindsFor after a packet that minds delay, which spans the gaps of a ping.
	// Otherwise only a burst that would overflow many a queue is spread, which costs a page next to nothing.
	leastBurst, laxBurst = 6 * time.Millisecond, 200 * time.Millisecond
	mindsFor             = 2 * time.Second

	// burst is the queue that comes of that and one answer.
	burst = 15 * time.Millisecond

	// Whatever arrives unasked, what is asked for may still have this part of the rate.
	leastShare = 0.25

	// maxDebt bounds how far the clock runs ahead. It is about the deepest queue that an ISP has.
	maxDebt = 500 * time.Millisecond

	// A gap between arrivals is idle time as far as it is longer than a batch of packets makes it.
	spare = 2 * time.Millisecond
)

// budget decides when more may be asked for.
type budget struct {
	rate   shaper.Rate
	line   shaper.Clock   // all that will come
	lone   shaper.Instant // from when a request is not one of a crowd
	floor  shaper.Clock   // the last thing asked for, at leastShare
	minded shaper.Instant // when a packet last came that minds delay

	crowdedUntil shaper.Instant

	arrivals  shaper.Clock   // what has come
	strangers shaper.Clock   // that part of it which cannot be paced
	room      shaper.Instant // when the line was last idle
}

func (b *budget) setRate(rate shaper.Rate, now shaper.Instant) {
	// What is owed at a slow rate should not hold up a faster one.
	if rate == shaper.Unlimited || rate > 2*b.rate {
		*b = budget{room: now, minded: b.minded}
	}
	b.rate = rate
	b.line.SetRate(rate.Times(overdrive))
	b.arrivals.SetRate(rate.Times(overdrive))
	b.strangers.SetRate(rate)
	b.floor.SetRate(rate.Times(leastShare))
}

// allows returns from when a packet may go.
func (b *budget) allows(now shaper.Instant) shaper.Instant {
	ahead := leastBurst
	if now.Sub(b.minded) > mindsFor {
		ahead = laxBurst
	}
	return min(b.line.Next().Add(-ahead), b.floor.Next())
}

// book charges a clock that earns nothing while idle, and runs ahead by at most so much.
func book(c *shaper.Clock, n shaper.Bytes, now shaper.Instant, most time.Duration) {
	c.Resume(now)
	c.Charge(n, now)
	c.Limit(now.Add(most))
}

// weigh returns what bytes count for on the clocks that run at overdrive.
func (b *budget) weigh(n shaper.Bytes, now shaper.Instant) shaper.Bytes {
	if now < b.crowdedUntil {
		return shaper.Bytes(float64(n) * overdrive / underdrive)
	}
	return n
}

// asked books what a packet that leaves now should bring.
func (b *budget) asked(n shaper.Bytes, k kind, now shaper.Instant) {
	b.floor.Limit(now)
	book(&b.floor, n, now, maxDebt)
	book(&b.line, b.weigh(n, now), now, maxDebt)
	if k != more {
		b.lone = b.floor.Next()
	}
}

// unasked books bytes that have come without having been charged.
func (b *budget) unasked(n shaper.Bytes, now shaper.Instant) {
	book(&b.line, b.weigh(n, now), now, maxDebt)
}

// stranger books a packet that cannot be paced. A flood is left to the scheduler: to make room for it would give it all.
func (b *budget) stranger(n shaper.Bytes, now shaper.Instant) {
	if book(&b.strangers, n, now, laxBurst); b.strangers.Next().Sub(now) < maxGuess {
		b.unasked(n, now)
	}
}

// refund gives back time that was charged for nothing.
func (b *budget) refund(d time.Duration) { b.line.Limit(b.line.Next().Add(-d)) }

// arrived books a packet from the ISP, and returns for how long the line was idle before it.
func (b *budget) arrived(n shaper.Bytes, now shaper.Instant) (idle time.Duration) {
	idle = max(now.Sub(b.arrivals.Next())-spare, 0)
	b.hadRoom(now, now)
	book(&b.arrivals, b.weigh(n, now), now.Add(-spare), spare+burst)
	return idle
}

// hadRoom reports whether the line has been idle since the given time. The ISP had no queue then,
// so what was due by then, and has not come, is not waiting there.
func (b *budget) hadRoom(since, now shaper.Instant) bool {
	if now > b.arrivals.Next().Add(spare) {
		b.room = now
	}
	return b.room >= since
}
