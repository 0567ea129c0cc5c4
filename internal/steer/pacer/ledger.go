package pacer

import (
	"time"

	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

const (
	// A sender in slow start sends two bytes for each that is acknowledged, and later one.
	slowStartGain, leastGain = 2, 1

	// What is kept of a gain's past at each round. The quick one sees slow start end, and the steady
	// one sees through the lumps of a sender that paces. The lower of them counts.
	quickMemory, steadyMemory = 0.25, 0.8

	// A flow has settled once it has sent for settleFor or settleRounds, and its steady gain is below settledGain.
	// It starts afresh at a request, or after restartAfter with no data.
	settleFor    = 2 * time.Second
	settleRounds = 50
	settledGain  = 1.25
	restartAfter = time.Second

	leastRTT = time.Millisecond
)

// gain is a running estimate of the bytes brought for each byte acknowledged. It begins at slow start's.
type gain struct{ brought, acked float64 }

func (g *gain) value() float64 {
	if g.acked == 0 {
		return slowStartGain
	}
	return min(max(g.brought/g.acked, leastGain), slowStartGain)
}

func (g *gain) add(brought, acked shaper.Bytes, memory float64) {
	if g.acked == 0 {
		*g = gain{slowStartGain * float64(usualWindow), float64(usualWindow)}
	}
	*g = gain{g.brought*memory + float64(brought), g.acked*memory + float64(acked)}
}

// round is what a flow has asked for in one round trip.
type round struct {
	owed    shaper.Bytes // charged, and not yet come
	acked   shaper.Bytes
	request bool
}

// ledger is one flow's account. What is asked for in one round trip is due in the next.
type ledger struct {
	trip          *track.RoundTrip
	began         shaper.Instant // this round
	this, due     round
	brought       shaper.Bytes // in this round
	quick, steady gain

	// A settled flow is charged just what it acknowledges, which cannot exceed our rate. So on their own
	// such flows are never held, and their growth meets our AQM as it would without pacing.
	settled     bool
	since, last shaper.Instant // its first and its latest data
}

// rtt is 0 until the connection has been timed.
func (l *ledger) rtt() time.Duration {
	if l.trip.Least == 0 {
		return 0
	}
	return max(l.trip.Least, leastRTT)
}

// roundTrip errs on the short side: with a long one, what comes on time would be taken for unasked.
func (l *ledger) roundTrip() time.Duration { return l.rtt() * 9 / 10 }

// forAcked returns what an acknowledgement of n bytes should bring.
func (l *ledger) forAcked(n shaper.Bytes) shaper.Bytes {
	if l.settled {
		return n
	}
	return shaper.Bytes(float64(n) * min(l.quick.value(), l.steady.value()))
}

// advance starts a new round, if the time has come.
func (l *ledger) advance(b *budget, now shaper.Instant) {
	if l.rtt() == 0 || now.Sub(l.began) < l.roundTrip() {
		return
	}
	if !b.hadRoom(l.began.Add(l.rtt()/2), now) {
		// What is missing may be waiting at the ISP. To expect less, and so ask for more, would feed that queue.
		l.this.owed += l.due.owed
		l.brought = max(l.brought, l.forAcked(l.due.acked))
	} else if l.due.request {
		l.this.owed += min(l.due.owed, b.rate.BytesIn(maxRefund)) // a server may think first, or pace its first window
	}
	if l.due.acked > 0 && !l.due.request {
		l.quick.add(l.brought, l.due.acked, quickMemory)
		l.steady.add(l.brought, l.due.acked, steadyMemory)
		l.settled = l.settled || l.last.Sub(l.since) > min(settleFor, settleRounds*l.rtt()) && l.steady.value() < settledGain
	}
	l.began, l.due, l.this, l.brought = now, l.this, round{}, 0
}

// arrived books data that has come.
func (l *ledger) arrived(n shaper.Bytes, b *budget, now shaper.Instant) {
	l.advance(b, now)
	paid := min(n, l.due.owed)
	l.brought, l.due.owed = l.brought+n, l.due.owed-paid
	if l.due.request || now.Sub(l.last) > restartAfter {
		l.settled, l.since = false, now
	}
	l.last = now
	if !l.settled {
		b.unasked(n-paid, now)
	}
}

// ranDry refunds all that is owed, except for a request that the server has yet to see.
func (l *ledger) ranDry(b *budget) {
	b.refund(l.due.owed)
	if l.due.owed, l.due.acked = 0, 0; !l.this.request {
		b.refund(l.this.owed)
		l.this = round{}
	}
}
