package meter

import (
	"encoding/binary"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	maxSightings = 2048 // between two ticks

	// Flows share these slots, and each slot yields one ordinary packet in spacing.
	tapSlots = 16
	spacing  = 2 * time.Millisecond

	// leastBulkPacket is more than an acknowledgement takes, even inside a VPN.
	leastBulkPacket = 256

	// leastFullSegment is the payload from which a receiver counts a segment towards an ACK at once.
	leastFullSegment = 1000
)

// kind is what a packet can tell of delay.
type kind uint8

const (
	plain    kind = iota
	greeting      // a SYN, a STUN request or QUIC's first flight; or on arrival the answer, with the same id
	segment       // on departure a full one, whose id is its end; on arrival any, whose id is what it acknowledges
	bareACK       // as an arriving segment, with no data
	probe         // one of ours, or on arrival a router's word that it expired
	refusal       // a host's word that a probe has reached it
)

// count is the bytes that have passed a tap since the start.
type count struct{ all, bulk shaper.Bytes }

// sighting is a packet on the WAN side of our queues.
type sighting struct {
	key classify.Key
	at  shaper.Instant
	count
	kind kind
	id   uint32

	stamped     bool // it has TCP timestamps
	stamp, echo uint32
}

// Tap is one packet loop's end of the measurement. It never waits, and wakes nobody.
type Tap struct {
	sightings  chan sighting
	departures bool
	count      count
	next       [tapSlots]shaper.Instant
}

func newTap(departures bool) *Tap {
	return &Tap{sightings: make(chan sighting, maxSightings), departures: departures}
}

// Observe is called as a download packet arrives, or an upload packet leaves.
func (t *Tap) Observe(p *sched.Packet, now shaper.Instant) {
	content := p.Info.Carries(p.Data)
	if t.count.all += p.Wire; len(p.Data) >= leastBulkPacket && content != classify.RealTime {
		t.count.bulk += p.Wire
	}
	kind, id := t.rare(p, content)
	next := &t.next[p.Flow%tapSlots]
	if kind == plain && now < *next || len(t.sightings) == maxSightings {
		return
	}
	*next = now.Add(spacing)
	s := sighting{key: p.Info.Key, at: now, count: t.count, kind: kind, id: id}
	if p.Info.IsTCP() {
		t.readTCP(p, &s)
	}
	t.sightings <- s
}

// rare knows the packets that are too few to be skipped.
func (t *Tap) rare(p *sched.Packet, content classify.Content) (kind, uint32) {
	if p.Info.Transport == 0 {
		return plain, 0
	}
	transport := p.Data[p.Info.Transport:]
	switch p.Info.Protocol {
	case classify.TCP:
		tcp := header.TCP(transport)
		switch flags := tcp.Flags() & (header.TCPFlagSyn | header.TCPFlagAck); {
		case t.departures && flags == header.TCPFlagSyn:
			return greeting, tcp.SequenceNumber() + 1
		case !t.departures && flags == header.TCPFlagSyn|header.TCPFlagAck:
			return greeting, tcp.AckNumber()
		}
	case classify.UDP:
		if t.departures && isProbe(transport) {
			return probe, probeID(transport)
		}
		return t.greetingIn(p.Data[p.Info.Payload:], content)
	case classify.ICMP, classify.ICMPv6:
		if !t.departures {
			return readAnswer(p.Info.Protocol, transport)
		}
	}
	return plain, 0
}

// greetingIn knows STUN's binding requests and their responses (RFC 8489), and QUIC's long headers (RFC 9000).
func (t *Tap) greetingIn(payload []byte, content classify.Content) (kind, uint32) {
	const (
		stunHeader, stunTransaction = 20, 8
		stunRequest, stunResponse   = 0x0001, 0x0101
		quicLongHeader              = 0x80
	)
	switch {
	case content == classify.QUIC && payload[0]&quicLongHeader != 0:
		return greeting, 0
	case content == classify.RealTime && len(payload) >= stunHeader:
		if message := binary.BigEndian.Uint16(payload); t.departures && message == stunRequest || !t.departures && message == stunResponse {
			return greeting, binary.BigEndian.Uint32(payload[stunTransaction:])
		}
	}
	return plain, 0
}

func (t *Tap) readTCP(p *sched.Packet, s *sighting) {
	tcp, size := header.TCP(p.Data[p.Info.Transport:p.Info.Payload]), len(p.Data)-int(p.Info.Payload)
	var options classify.TCPOptions
	options.Parse(tcp[header.TCPMinimumSize:])
	s.stamped, s.stamp, s.echo = options.Timestamps, options.TSVal, options.TSEcr
	switch {
	case s.kind == greeting, !tcp.Flags().Contains(header.TCPFlagAck):
	case t.departures && size >= leastFullSegment:
		s.kind, s.id = segment, tcp.SequenceNumber()+uint32(size)
	case t.departures:
	case size == 0:
		s.kind, s.id = bareACK, tcp.AckNumber()
	default:
		s.kind, s.id = segment, tcp.AckNumber()
	}
}
