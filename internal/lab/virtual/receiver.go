package virtual

import (
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	// Linux acknowledges its first packets at once, and then every second, or one after tcpDelay.
	quickACKs = 16
	tcpDelay  = 40 * time.Millisecond

	// Chromium acknowledges every second packet of QUIC, and after its first hundred every tenth, or after a quarter of the round trip.
	quicThinsFrom, quicEvery = 100, 10
	quicDelay                = 25 * time.Millisecond
)

// span is some of a stream's bytes.
type span struct{ from, to shaper.Bytes }

func (s span) size() shaper.Bytes { return s.to - s.from }

func (s span) block() header.SACKBlock {
	return header.SACKBlock{Start: seqnum.Value(s.from + 1), End: seqnum.Value(s.to + 1)}
}

// receiver is what an end has been sent.
type receiver struct {
	inOrder             shaper.Bytes
	beyond              []span // in order, with gaps between
	changed             int    // the one that grew last
	latest              stamp
	packets, unanswered int
}

// sacks lists the span that grew last, and those before it.
func (r *receiver) sacks() (list [3]span) {
	for i := range list {
		if at := min(r.changed, len(r.beyond)-1) - i; at >= 0 {
			list[i] = r.beyond[at]
		}
	}
	return list
}

func (r *receiver) add(s span) {
	first, _ := slices.BinarySearchFunc(r.beyond, s.from, func(b span, from shaper.Bytes) int { return int(b.to - from) })
	last := first
	for ; last < len(r.beyond) && r.beyond[last].from <= s.to; last++ {
		s = span{min(s.from, r.beyond[last].from), max(s.to, r.beyond[last].to)}
	}
	if s.from <= r.inOrder {
		r.inOrder, r.beyond = max(r.inOrder, s.to), r.beyond[last:]
	} else {
		r.beyond, r.changed = slices.Replace(r.beyond, first, last, s), first
	}
}

// take receives data.
func (e *end) take(m *note) {
	before := e.inOrder
	amiss := m.data.from != before || len(e.beyond) > 0
	e.add(m.data)
	e.latest = m.this
	e.packets++
	e.unanswered++
	every, delay := 2, tcpDelay
	switch quic := e.protocol == traffic.QUIC; {
	case quic && e.packets > quicThinsFrom:
		every, delay = quicEvery, min(quicDelay, e.least/4)
	case quic:
		delay = quicDelay
	case e.packets <= quickACKs:
		every = 1
	}
	if amiss || e.unanswered >= every {
		e.acknowledge()
	} else if e.unanswered == 1 {
		e.delayed.set(e.network.now.Add(delay))
	}
	e.read(before)
}
