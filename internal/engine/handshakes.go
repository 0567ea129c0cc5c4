package engine

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	watchedHandshakes = 256 // the latest
	handshakeMemory   = 20 * time.Second

	// A SYN within crossing of its answer may have left before that came.
	crossing = 200 * time.Millisecond

	// A blocklist stops one server's answers with or without us, so more must fail.
	leastUnheard = 3
)

// handshakes notices download that reaches the kernel and is lost there: a device asks again for a connection whose answer has been put back.
type handshakes struct {
	notes *track.Notes[handshake]
	heard shaper.Instant // when a device last acknowledged an answer
}

type handshake struct {
	sequence uint32
	answered shaper.Instant
	repeated bool
}

func newHandshakes() handshakes {
	return handshakes{notes: track.NewNotes[handshake](watchedHandshakes, 0)}
}

// left is called for each packet that is put back, in either direction.
func (h *handshakes) left(p *sched.Packet, now shaper.Instant) {
	if p.Body.Flags&header.TCPFlagSyn != 0 {
		h.syn(p, now)
	} else if p.Way == track.Upload && h.notes.Of(p.Conn) != nil {
		h.heard = now
		h.notes.Close(p.Conn)
	}
}

func (h *handshakes) syn(p *sched.Packet, now shaper.Instant) {
	tcp, upward := header.TCP(p.Body.Header(p.Data)), p.Way == track.Upload
	if answer := p.Body.Flags&header.TCPFlagAck != 0; answer == upward {
		return // the far end is connecting to us
	}
	switch s := h.notes.Of(p.Conn); {
	case !upward:
		if s != nil && s.answered == 0 && tcp.AckNumber() == s.sequence+1 {
			s.answered = now
		}
	case s == nil || s.sequence != tcp.SequenceNumber():
		if s = h.notes.Open(p.Conn, now); s != nil {
			*s = handshake{sequence: tcp.SequenceNumber()}
		}
	case s.answered != 0 && now.Sub(s.answered) > crossing:
		s.repeated = true
	}
}

// Unheard reports whether the answers of several servers have gone unheard, and no answer since the first of them was heard.
func (e *Engine) Unheard(now shaper.Instant) bool {
	since := max(now.Add(-handshakeMemory), e.handshakes.heard)
	unheard, servers := 0, map[classify.Addr]bool{}
	for c, s := range e.handshakes.notes.All() {
		if s.repeated && s.answered > since {
			unheard, servers[c.Key.Src] = unheard+1, true
		}
	}
	return unheard >= leastUnheard && len(servers) > 1
}

// ForgetHandshakes drops what was seen through an earlier detour.
func (e *Engine) ForgetHandshakes() { e.handshakes = newHandshakes() }
