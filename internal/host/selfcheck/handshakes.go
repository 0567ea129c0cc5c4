package selfcheck

import (
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	watchedHandshakes = 256
	handshakeMemory   = 20 * time.Second

	// A SYN within crossing of its answer may have left before that came. One that is not repeated for heardAfter was heard.
	crossing   = 200 * time.Millisecond
	heardAfter = 3 * time.Second

	// A blocklist stops one server's answers with or without us, so more must fail.
	leastUnheard = 3
)

// Handshakes notices download that reaches the kernel and is lost there: a device asks again for a connection whose answer
// has been put back. The zero value is ready, and any goroutine may use it.
type Handshakes struct {
	mu   sync.Mutex
	list [watchedHandshakes]handshake
}

type handshake struct {
	key      classify.Key // as the device sends it
	sequence uint32
	answered shaper.Instant
	repeated bool
}

// Left is called for each packet that is put back, in either direction.
func (h *Handshakes) Left(p *sched.Packet, upward bool, now shaper.Instant) {
	if p.Info.IsTCP() && header.TCP(p.Data[p.Info.Transport:]).Flags()&header.TCPFlagSyn != 0 {
		h.syn(p, upward, now)
	}
}

func (h *Handshakes) syn(p *sched.Packet, upward bool, now shaper.Instant) {
	tcp := header.TCP(p.Data[p.Info.Transport:])
	if answer := tcp.Flags()&header.TCPFlagAck != 0; answer == upward {
		return // the far end is connecting to us
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	switch s := &h.list[(p.Info.SrcPort^p.Info.DstPort)%watchedHandshakes]; {
	case !upward:
		if s.key == p.Info.Reverse() && s.answered == 0 && tcp.AckNumber() == s.sequence+1 {
			s.answered = now
		}
	case s.key != p.Info.Key || s.sequence != tcp.SequenceNumber():
		*s = handshake{key: p.Info.Key, sequence: tcp.SequenceNumber()}
	case s.answered != 0 && now.Sub(s.answered) > crossing:
		s.repeated = true
	}
}

// Unheard reports whether the answers of several servers have gone unheard, and no answer since the first of them was heard.
func (h *Handshakes) Unheard(now shaper.Instant) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	since := now.Add(-handshakeMemory)
	for i := range h.list {
		if s := &h.list[i]; !s.repeated && s.answered != 0 && now.Sub(s.answered) > heardAfter {
			since = max(since, s.answered)
		}
	}
	unheard, servers := 0, map[classify.Addr]bool{}
	for i := range h.list {
		if s := &h.list[i]; s.repeated && s.answered > since {
			unheard, servers[s.key.Dst] = unheard+1, true
		}
	}
	return unheard >= leastUnheard && len(servers) > 1
}

// Forget drops what was seen through an earlier detour.
func (h *Handshakes) Forget() {
	h.mu.Lock()
	defer h.mu.Unlock()
	clear(h.list[:])
}
