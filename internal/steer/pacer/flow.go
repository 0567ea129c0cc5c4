package pacer

import (
	"cmp"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	// No guess takes the line for longer than this. If more comes, that is charged then.
	maxGuess = 2 * burst

	// A server that seems to have finished may only be waiting for room in its send buffer. So acknowledgements
	// of more than this are still paced.
	maxFreeAcked = 2 * usualWindow

	// A hold stands from standsFrom on. An answer that is younger than sparedFor is likely a page's, which a loss would only delay.
	standsFrom, sparedFor = MaxHold / 4, 3 * time.Second
)

// download is what all flows share.
type download struct {
	budget  budget
	answers answers
}

// flow is one connection, in both directions. What comes answers its last request at first. From a round trip
// after its first acknowledgement it answers those, and the flow is clocked by them until its next request.
type flow struct {
	reader
	queue flowQueue
	trip  *track.RoundTrip
	exchange

	carried   shaper.Bytes   // halved at each request
	paidUntil shaper.Instant // when the last charge's time on the line ends
	signalled shaper.Instant // from when its acknowledgements tell of the last signal
}

// exchange is a request and what follows it.
type exchange struct {
	asked     kind
	requested shaper.Instant
	credit    shaper.Bytes // charged for it, and not yet come
	answer    shaper.Bytes // what it has brought by itself
	ended     bool         // the estimate of answers has been told
	lumpy     bool         // it has gone on after a short packet
	clocked   bool
	gain      gain
}

// isTimed is false for a flow whose start was missed, or whose server is on the LAN. Nothing can be foretold of it.
func (f *flow) isTimed() bool { return f.trip.Least != 0 }

// roundTrip errs on the short side, so that what comes on time is in the round that it belongs to.
func (f *flow) roundTrip() time.Duration { return f.trip.Least * 9 / 10 }

func (f *flow) advance(d *download, now shaper.Instant) {
	round := f.roundTrip()
	if f.clocked {
		round = max(round, leastRound)
	}
	if f.gain.advance(round, &d.budget, now) {
		f.endAnswer(d, now)
		f.clocked, f.credit = true, 0
	}
}

func (f *flow) endAnswer(d *download, now shaper.Instant) {
	if f.asked == request && !f.ended {
		d.answers.ended(f.answer, f.trip.Least, now)
	}
	f.ended = true
}

// arrived books a download packet.
func (f *flow) arrived(p *sched.Packet, d *download, now shaper.Instant) {
	resumes := f.answer > 0 && !f.sending
	if !f.readDownload(p) {
		d.budget.unasked(p.Wire, now)
		return
	}
	f.lumpy = f.lumpy || resumes
	f.carried += p.Wire
	f.advance(d, now)
	if f.clocked {
		f.gain.brought += p.Wire
	} else {
		paid := min(p.Wire, f.credit)
		if paid < p.Wire {
			d.budget.unasked(p.Wire-paid, now)
			d.answers.exceeded = now
		}
		f.answer, f.credit = f.answer+p.Wire, f.credit-paid
		f.sending = f.sending || f.mayHavePaused()
		if f.asked == request {
			d.answers.grown(f.answer, now)
		}
	}
	if !f.sending && now.Sub(f.requested) >= f.roundTrip() { // or else the server has yet to see the request
		f.finish(d, now)
	}
}

// needsSignal reports whether a window stands in the hold, where no AQM sees it and it would grow until its packets'
// time ran out. A signal takes effect once all that is held has left, so the next waits for that.
func (f *flow) needsSignal(now shaper.Instant) bool {
	first := f.queue.first
	if first == nil || !f.sending || f.queue.acked < usualWindow || now.Sub(first.since) < standsFrom {
		return false
	}
	if first.since <= f.signalled || now.Sub(f.requested) < sparedFor {
		return false
	}
	f.signalled = now.Add(f.trip.Least)
	return true
}

// mayHavePaused reports whether an answer that seems to have ended may only have filled its first window.
// A secure server's first records are short, so that window ends as an answer does.
func (f *flow) mayHavePaused() bool {
	return f.lumpy && f.answer > usualWindow*2/3 && f.answer < usualWindow
}

// finish refunds what will not come, as far as its time on the line has yet to pass. More would make a burst.
func (f *flow) finish(d *download, now shaper.Instant) {
	f.endAnswer(d, now)
	rate := d.budget.rate
	unused := max(min(rate.TimeFor(f.credit+f.gain.price(f.gain.acked)), f.paidUntil.Sub(now)), 0)
	d.budget.refund(unused)
	f.credit, f.paidUntil = max(f.credit-rate.BytesIn(unused), 0), 0
}

// read says what an upload packet asks for.
func (f *flow) read(p *sched.Packet) ask {
	if p.Body.Flags.Contains(header.TCPFlagSyn) { // its ports may have been used before
		*f = flow{queue: f.queue, trip: f.trip, exchange: exchange{gain: newGain()}}
	}
	a := f.readUpload(p)
	if a.kind == request && f.mayHavePaused() { // the client knows better
		f.sending = false
	}
	if !f.isTimed() && (p.Body.Protocol == classify.TCP || !isLong(p.Body.Payload(p.Data))) {
		return ask{}
	}
	return a
}

// hurries reports whether a packet that has just been read must not wait. Neither may those before it, then.
func (f *flow) hurries(p *sched.Packet) bool {
	// A loss near the end of an answer would be repaired only after all that is held, with the line idle meanwhile.
	repairs := !f.sending && f.queue.first != nil && reportsLoss(p)
	return repairs || p.Body.Flags.Intersects(header.TCPFlagSyn|tcpEnds) || f.uploads() || p.Conn.Role.MindsDelay()
}

// repeats reports whether a request is the last one again, or shares its window.
func (f *flow) repeats(k kind, now shaper.Instant) bool {
	return k <= f.asked && (f.answer == 0 || now.Sub(f.requested) < f.roundTrip())
}

// cost is what a packet would be charged if it left now.
func (f *flow) cost(a ask, d *download, now shaper.Instant) shaper.Bytes {
	guess := d.answers.expected(now)
	switch {
	case f.sending:
		return f.gain.price(a.acked)
	case f.queue.acked > maxFreeAcked && f.queue.requests == 0:
		return a.acked
	case a.kind == more, f.repeats(a.kind, now):
		return 0
	case a.kind == hello:
		return certificate
	case f.asked == request:
		guess = f.carried / 2 // its own answers tell better than other flows' do
	}
	return min(guess, d.budget.rate.BytesIn(maxGuess))
}

// givesWay reports whether the first packet that waits is an acknowledgement that may bring nothing:
// its answer has yet to prove longer than a window, or seems to have ended.
func (f *flow) givesWay() bool { return f.queue.first.ask.kind == more && (!f.clocked || !f.sending) }

// sent books an upload packet as it leaves.
func (f *flow) sent(a ask, d *download, now shaper.Instant) {
	f.advance(d, now)
	cost := f.cost(a, d, now)
	if cost == 0 {
		return
	}
	d.budget.asked(cost, a.kind, now)
	f.paidUntil = now.Add(d.budget.rate.TimeFor(cost) + burst)
	if f.sending || a.kind == more {
		f.gain.acked, f.gain.began = f.gain.acked+a.acked, cmp.Or(f.gain.began, now)
		return
	}
	if a.kind == request && f.asked != request {
		f.carried += 4 * cost // one answer is too few to go by, so the guess counts as the earlier ones
	}
	f.exchange, f.carried = exchange{asked: a.kind, requested: now, credit: cost, gain: newGain()}, f.carried/2
}
