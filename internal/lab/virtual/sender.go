package virtual

import (
	"slices"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	tcpSegment, quicSegment, vpnShorter shaper.Bytes = 1448, 1218, 80
	tcpWindow, quicWindow                            = 10, 32

	// mostInFlight is about what Linux's default buffers allow.
	mostInFlight shaper.Bytes = 3 << 20

	firstTimeout, leastTimeout = time.Second, 200 * time.Millisecond
)

// segment is data that has been sent.
type segment struct {
	span
	sent          stamp // most recently
	lost, arrived bool
	doubted       bool // it has been taken for lost since the window's last cut
}

// sending is one sending of a segment.
type sending struct {
	*segment
	number uint32
}

// sender finds losses by time, and probes before it times out (RFC 8985). It takes back a cut that proves needless.
type sender struct {
	cubic
	size          shaper.Bytes // of a full segment
	next, written shaper.Bytes
	unacked       []*segment // by their bytes
	flight        []sending  // by time; some have arrived, or have been sent again
	resend        []*segment
	flying        int

	smooth, spread, least, last time.Duration // round trips
	slack                       time.Duration // for reordering, beyond a quarter of the least
	newest                      uint32        // the last packet known to have arrived
	timeouts                    int           // in a row
	recovers                    shaper.Bytes  // losses below this belong to the last cut
	doubts                      int
	sentAt, free                shaper.Instant
}

func newSender(quic, inVPN bool) sender {
	s := sender{cubic: newCubic(tcpWindow), size: tcpSegment}
	if quic {
		s = sender{cubic: newCubic(quicWindow), size: quicSegment}
	} else if inVPN {
		s.size -= vpnShorter
	}
	return s
}

func (e *end) write(n shaper.Bytes) {
	if idle := e.network.now.Sub(e.sentAt); len(e.unacked) == 0 && e.protocol != traffic.QUIC {
		e.restart(int(idle/e.retransmitAfter()), tcpWindow)
	}
	e.written += n
	e.pump()
}

func (e *end) pump() {
	now := e.network.now
	for !e.closed && float64(e.flying) < e.window {
		if e.protocol == traffic.QUIC && e.free > now {
			e.paced.set(e.free)
			break
		}
		if !e.sendOne() {
			break
		}
		const burst = 10 // packets that QUIC sends without pacing
		gap := e.gap(e.smooth)
		e.free = max(e.free, now.Add(-burst*gap)).Add(gap)
	}
	e.watch()
}

// sendOne reports whether there was anything to send.
func (e *end) sendOne() bool {
	for ; len(e.resend) > 0; e.resend = e.resend[1:] {
		if s := e.resend[0]; s.lost {
			e.transmit(s)
			return true
		}
	}
	if e.next == e.written || len(e.unacked) > 0 && e.next-e.unacked[0].from > mostInFlight {
		return false
	}
	s := &segment{span: span{e.next, min(e.next+e.size, e.written)}, lost: true}
	e.next, e.unacked = s.to, append(e.unacked, s)
	e.transmit(s)
	return true
}

func (e *end) transmit(s *segment) {
	flags := header.TCPFlagAck
	if s.to == e.written {
		flags |= header.TCPFlagPsh
	}
	if s.lost {
		e.flying++
	}
	s.sent, s.lost, e.sentAt = e.emit(flags, s.span), false, e.network.now
	e.flight = append(e.flight, sending{s, s.sent.number})
	e.used(e.flying)
}

func (s *sender) retransmitAfter() time.Duration {
	if s.smooth == 0 {
		return firstTimeout
	}
	return s.smooth + max(4*s.spread, leastTimeout)
}

// acked reads the acknowledgement in a packet.
func (e *end) acked(m *note) {
	now, fresh := e.network.now, m.answers.number > e.newest
	if fresh {
		e.newest = m.answers.number
		e.timed(now.Sub(m.answers.at))
	}
	arrived := 0
	for ; len(e.unacked) > 0 && e.unacked[0].to <= m.ack; e.unacked = e.unacked[1:] {
		arrived += e.arrive(e.unacked[0], m)
	}
	for _, block := range m.sacks {
		at, _ := slices.BinarySearchFunc(e.unacked, block.to, func(s *segment, to shaper.Bytes) int { return int(s.from - to) })
		for at--; at >= 0 && e.unacked[at].from >= block.from && !e.unacked[at].arrived; at-- {
			arrived += e.arrive(e.unacked[at], m)
		}
	}
	if arrived > 0 {
		e.timeouts, e.sentAt = 0, now
		if m.ack >= e.recovers || e.window < e.threshold {
			e.grow(arrived, e.last, e.least, m.ack, e.next, now)
		}
	}
	e.findLosses()
}

func (s *sender) timed(trip time.Duration) {
	if s.smooth == 0 {
		s.smooth, s.spread, s.least = trip, trip/2, trip
	}
	s.spread += ((trip - s.smooth).Abs() - s.spread) / 4
	s.smooth += (trip - s.smooth) / 8
	s.least, s.last = min(s.least, trip), trip
}

// arrive returns 1 for a segment that was not known to have arrived.
func (s *sender) arrive(g *segment, m *note) int {
	if g.arrived {
		return 0
	}
	if needless := g.lost || m.answers.number < g.sent.number; g.doubted && needless {
		s.doubts--
		if s.doubts == 0 {
			s.undo()
			s.recovers, s.slack = 0, min(s.slack+s.least/4, s.smooth)
		}
	}
	if !g.lost {
		s.flying--
	}
	g.arrived, g.lost = true, false
	return 1
}

// lossDue returns when the oldest packet in flight is to be taken for lost, or 0 if none has been overtaken.
func (s *sender) lossDue() shaper.Instant {
	for ; len(s.flight) > 0; s.flight = s.flight[1:] {
		switch f := s.flight[0]; {
		case f.arrived, f.lost, f.number != f.sent.number:
		case f.number < s.newest:
			return f.sent.at.Add(s.last + s.least/4 + s.slack)
		default:
			return 0
		}
	}
	return 0
}

func (e *end) findLosses() (found bool) {
	for due := e.lossDue(); due != 0 && due <= e.network.now; due = e.lossDue() {
		e.lose(e.flight[0].segment)
		found = true
	}
	return found
}

func (e *end) lose(s *segment) {
	cuts := s.from >= e.recovers
	if cuts {
		e.cut()
		e.recovers, e.doubts = e.next, 0
	}
	if !s.doubted {
		e.doubts++
	}
	s.lost, s.doubted, e.resend = true, true, append(e.resend, s)
	e.flying--
	if cuts {
		e.sendOne()
	}
}

func (e *end) watch() {
	due := e.lossDue()
	switch {
	case due != 0:
	case e.flying == 0:
	case e.protocol == traffic.QUIC && e.smooth != 0:
		due = e.sentAt.Add((e.smooth + 4*e.spread + quicDelay) << e.timeouts)
	case e.timeouts == 0 && e.flying > 1 && e.smooth != 0:
		due = e.sentAt.Add(min(2*e.smooth+2*time.Millisecond, e.retransmitAfter()))
	default:
		due = e.sentAt.Add(e.retransmitAfter() << max(e.timeouts-1, 0))
	}
	e.timeout.set(due)
}

func (e *end) timedOut() {
	if e.closed {
		return
	}
	if !e.findLosses() && e.lossDue() == 0 && e.flying > 0 {
		e.timeouts++
		if oldest := e.flight[0].segment; e.timeouts > 1 && e.protocol != traffic.QUIC {
			e.lose(oldest)
			e.window = 1
			if oldest.lost {
				e.transmit(oldest)
			}
		} else if !e.sendOne() {
			e.transmit(oldest)
		}
	}
	e.pump()
}
