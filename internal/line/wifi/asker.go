package wifi

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// A device is asked at most once in askEvery. While its hop shows no queue, it is asked once in calmEvery and leastAsked bytes,
	// or sooner in a burst.
	askEvery, calmEvery              = 10 * time.Millisecond, 100 * time.Millisecond
	leastAsked          shaper.Bytes = 16 << 10

	// One with a game is asked once in liveEvery however little it gets, so that status can tell of its wait.
	liveEvery = 500 * time.Millisecond

	// maxOpen questions may await their answers. All are given up after a silence of patience.
	maxOpen = 16
)

// asker gets receipts for packets that bring no acknowledgement, by sending questions behind them.
//
// Answers have no numbers, so each is taken for the oldest question's. After a lost one all would seem late. So at each check,
// and as often without one, it stops asking until all are answered, or are overdue.
// Rare questions go one at a time, as there the error would be large. And answers count only once one has shown a queue: an access point
// may answer by itself, or send questions first.
type asker struct {
	open         [maxOpen]question
	first, n     int
	last, answer shaper.Instant // the last question, and the last answer
	settles      bool           // it has stopped asking
	settled      shaper.Instant // when it last did
	silent       bool           // the last questions had no answer at all

	unasked   shaper.Bytes
	calmBytes shaper.Bytes // twice the most that has gone ahead of a question without delaying it

	base, trip time.Duration
	believed   bool
}

type question struct {
	receipt
	ahead shaper.Bytes // since the one before
}

// asks is told of such a packet, and reports whether to send a question now. Sent is the hop's count, with that packet.
func (a *asker) asks(size, sent shaper.Bytes, followed, live bool, now shaper.Instant) bool {
	a.unasked += size
	switch silence := now.Sub(max(a.answer, a.open[a.first].left)); {
	case a.n > 0 && silence > patience:
		a.n, a.believed, a.silent = 0, false, true
	case a.settles && silence > 2*max(a.trip, target):
		a.n = 0
	}
	a.settles = a.settles && a.n > 0
	since, least := now.Sub(a.last), max(leastAsked, a.calmBytes)
	switch {
	case a.believed && (followed || a.trip-a.base >= busyFrom):
		least = spare
	case live && since >= liveEvery:
		least = 0
	case since >= calmEvery:
		least = leastAsked
	}
	if a.unasked < least || since < askEvery || a.settles || a.n == maxOpen || a.n > 0 && (a.silent || !followed && since >= leastRate.TimeFor(spare)) {
		return false
	}
	a.open[(a.first+a.n)%maxOpen] = question{receipt{sent: sent, left: now, eager: true}, a.unasked}
	a.n, a.last, a.unasked = a.n+1, now, 0
	return true
}

// answered returns a receipt, if the answer is to be believed. Queued says that TCP has just met a queue on this hop, and check when its last check began.
func (a *asker) answered(queued bool, check, now shaper.Instant) (r receipt, ok bool) {
	if a.n == 0 {
		return r, false
	}
	q := a.open[a.first]
	a.first, a.n = (a.first+1)%maxOpen, a.n-1
	// While a queue grows, a late answer cannot be told from a lost one.
	steady := (now.Sub(q.left)-a.trip).Abs() < busyFrom && a.open[(a.first+a.n+maxOpen-1)%maxOpen].ahead <= 2*q.ahead
	if steady && (check > a.settled || now.Sub(a.settled) > checkEvery) {
		a.settles, a.settled = true, now
	}
	q.at, a.answer, a.trip, a.silent = now, now, max(now.Sub(q.left), 1), false
	if a.base == 0 || a.trip < a.base {
		a.base = a.trip
	}
	if a.trip-a.base >= busyFrom {
		a.believed, a.calmBytes = true, 0
	} else {
		a.believed, a.calmBytes = a.believed && !queued, max(a.calmBytes, 2*q.ahead)
	}
	return q.receipt, a.believed
}

// recount is called as an answer is first believed. It adds the packets since that question's to the receipts to come, and returns their sum.
func (a *asker) recount() (sum shaper.Bytes) {
	for i := range a.n {
		q := &a.open[(a.first+i)%maxOpen]
		sum += q.ahead
		q.sent += sum
	}
	return sum + a.unasked
}
