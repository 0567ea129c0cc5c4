package meter

import (
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	// The first hop is often the modem, on our side of the queue.
	firstHop, lastHop = 2, 4

	// Each hop has one of traceroute's ports, so that its probes keep to one route. Their lengths tell them apart.
	tracePort = 33434
	probeIDs  = 32

	// Probes go often while they are needed and answered, and for the first baselines. The rest keep those fresh.
	oftenEvery     = 2 * Tick
	seldomEvery    = 10 * time.Second
	baselineProbes = 9
	maxUnanswered  = 30
)

// Probe is a UDP datagram of zeros, which a router will answer when it expires there.
type Probe struct {
	To   netip.AddrPort
	TTL  int
	Size int // of the payload
}

// hops measures the round trip to the ISP's first routers. The taps see the probes leave and the answers
// come, so neither our own queues nor the firewall are in the way.
type hops struct {
	panel   *panel
	pending [probeIDs]mark

	target     classify.Addr
	reach      int // the last hop before the target
	last       shaper.Instant
	sent       int
	unanswered int
}

func newHops(p *panel) hops { return hops{panel: p} }

// next takes the hops in turn. The target is a host that the LAN is talking to, or zero.
func (h *hops) next(target classify.Addr, needed bool, now shaper.Instant) (Probe, bool) {
	if target != h.target {
		h.target, h.reach = target, lastHop
	}
	every := seldomEvery
	if h.sent < baselineProbes || needed && h.unanswered < maxUnanswered {
		every = oftenEvery
	}
	if target == (classify.Addr{}) || h.reach < firstHop || now.Sub(h.last) < every-Tick/2 {
		return Probe{}, false
	}
	h.last, h.sent, h.unanswered = now, h.sent+1, h.unanswered+1
	ttl := firstHop + h.sent%(h.reach-firstHop+1)
	return Probe{To: netip.AddrPortFrom(target.IP(), uint16(tracePort+ttl)), TTL: ttl, Size: h.sent % probeIDs}, true
}

func (h *hops) departed(s *sighting) {
	if s.far() == h.target {
		h.pending[s.id%probeIDs] = markOf(s, s.id)
	}
}

func (h *hops) arrived(s *sighting) {
	question := &h.pending[s.id%probeIDs]
	if question.left == 0 || question.left > s.at || question.id != s.id {
		return
	}
	if s.kind == refusal {
		h.reach = min(h.reach, hopOf(s.id)-1)
	} else {
		h.unanswered = 0
		h.panel.roundTrip(source{addr: s.far(), hop: true}, *question, s)
	}
	*question = mark{}
}

func isProbe(udp header.UDP) bool {
	hop, size := int(udp.DestinationPort())-tracePort, int(udp.Length())-header.UDPMinimumSize
	return hop >= firstHop && hop <= lastHop && size >= 0 && size < probeIDs
}

// probeID packs the source port, the hop and the size: all of a probe that its answer is sure to quote.
func probeID(udp header.UDP) uint32 {
	return uint32(udp.SourcePort())<<16 | uint32(udp.DestinationPort()-tracePort)<<8 | uint32(udp.Length()-header.UDPMinimumSize)
}

func hopOf(id uint32) int { return int(uint8(id >> 8)) }

// readAnswer looks for a probe in an ICMP message.
func readAnswer(protocol classify.Protocol, icmp []byte) (kind, uint32) {
	expired, unreachable := byte(header.ICMPv4TimeExceeded), byte(header.ICMPv4DstUnreachable)
	quoted, size := icmp[header.ICMPv4MinimumSize:], header.IPv6MinimumSize
	if protocol == classify.ICMPv6 {
		expired, unreachable = byte(header.ICMPv6TimeExceeded), byte(header.ICMPv6DstUnreachable)
	} else if len(quoted) > 0 {
		size = int(header.IPv4(quoted).HeaderLength())
	}
	if len(quoted) < size+header.UDPMinimumSize || !isProbe(quoted[size:]) {
		return plain, 0
	}
	switch icmp[0] {
	case expired:
		return probe, probeID(quoted[size:])
	case unreachable:
		return refusal, probeID(quoted[size:])
	}
	return plain, 0
}
