package pacer

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	// certificate is about what a TLS hello brings.
	certificate shaper.Bytes = 5000

	// A connection that has carried much has a wide window. Its next request is taken to bring half of
	// its recent answers, but to take the line for no longer than this.
	maxAnswer = 30 * time.Millisecond

	// A server that seems to have finished may only be waiting for room in its send buffer. So acknowledgements
	// of more than this are still paced, though after everything else.
	maxFreeAcked = 2 * usualWindow
)

// download is what all flows share.
type download struct {
	budget  budget
	answers answers
	haste   haste
}

// flow is one connection, in both directions.
type flow struct {
	reader
	ledger ledger
	queue  flowQueue

	requested shaper.Instant // when the last request that was charged left
	heard     bool           // anything, since then
	prompted  shaper.Instant // when the first acknowledgement left that no data has followed
	answered  shaper.Bytes   // halved at each request
}

// arrived books a download packet.
func (f *flow) arrived(p *sched.Packet, d *download, now shaper.Instant) {
	if f.heard = true; !f.readDownload(p) {
		d.budget.unasked(p.Wire, now)
		return
	}
	l := &f.ledger
	f.prompted, f.answered = 0, f.answered+p.Wire
	if l.arrived(p.Wire, &d.budget, now); l.due.request {
		if d.answers.grown(l.brought, now); !f.sending {
			d.answers.ended(l.brought)
		}
	}
	if !f.sending {
		l.ranDry(&d.budget)
	}
}

// read says what an upload packet asks for.
func (f *flow) read(p *sched.Packet) ask {
	if p.Body.Flags.Contains(header.TCPFlagSyn) { // its ports may have been used before
		*f = flow{queue: f.queue, ledger: ledger{trip: f.ledger.trip}}
	}
	a := f.readUpload(p)
	// Nothing can be foretold of a flow whose start was missed, or whose server is on the LAN.
	timed := f.ledger.rtt() != 0 || a.kind == hello && p.Body.Protocol != classify.TCP
	if !timed || f.uploads() || p.Conn.Role.MindsDelay() {
		a.kind = hurried
	}
	// A loss near the end of an answer would be repaired only after all that is held, with the line idle meanwhile.
	if !f.sending && f.queue.first != nil && a.kind == more && reportsLoss(p) {
		a.kind = hurried
	}
	return a
}

// cost is what a packet would be charged if it left now.
func (f *flow) cost(a ask, d *download, now shaper.Instant) shaper.Bytes {
	switch {
	case a.kind == hurried:
		return 0 // what it brings is charged as it comes
	case f.sending:
		return f.ledger.forAcked(a.acked)
	case a.kind == more && f.queue.acked > maxFreeAcked && f.queue.requests == 0:
		return a.acked
	case a.kind == more:
		return 0
	case f.requested != 0 && (!f.heard || now.Sub(f.requested) < f.ledger.roundTrip()):
		return 0 // it repeats the last request, or shares its window
	case a.kind == hello:
		return certificate
	}
	return max(d.answers.expected(now), min(f.answered/2, d.budget.rate.BytesIn(maxAnswer)))
}

// sent books an upload packet as it leaves, and returns its cost.
func (f *flow) sent(a ask, d *download, now shaper.Instant) shaper.Bytes {
	l := &f.ledger
	l.advance(&d.budget, now)
	// An answer may end in a full packet. Then only silence tells that the server has finished.
	if f.sending && f.prompted != 0 && d.budget.hadRoom(f.prompted.Add(l.rtt()*5/4), now) {
		f.sending = false
		l.ranDry(&d.budget)
	}
	cost := f.cost(a, d, now)
	if cost == 0 {
		return 0
	}
	if a.kind == more && !l.settled {
		d.budget.asked(d.haste.discount(cost), a.kind, now)
	} else {
		d.budget.asked(cost, a.kind, now)
	}
	switch l.this.owed += cost; {
	case f.sending:
		if l.this.acked += a.acked; f.prompted == 0 {
			f.prompted = now
		}
	case a.kind.isRequest():
		l.this.request, f.requested, f.heard, f.answered = a.kind == request, now, false, f.answered/2
	}
	return cost
}
