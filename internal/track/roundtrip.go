package track

import (
	"encoding/binary"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	// QUICLongHeader is set in the first byte of QUIC's handshake packets (RFC 9000).
	QUICLongHeader = 0x80

	// STUN's binding request and its response (RFC 8489).
	stunHeader, stunTransaction = 20, 8
	stunRequest, stunResponse   = 0x0001, 0x0101

	// oneFlight is the time within which a greeting's packets are one: QUIC's may be two.
	oneFlight = 2 * time.Millisecond
)

// RoundTrip times the way from the gateway to a connection's far end and back. It starts with a greeting: a SYN,
// QUIC's first flight or a STUN request, which the far end answers at once. That may have met a queue, so TCP's data is timed too.
type RoundTrip struct {
	Least time.Duration // 0 until a greeting of ours has been answered

	left     shaper.Instant // when the question did
	question question
	id       uint32 // of the last greeting
	awaited  uint32 // the acknowledgement that answers data
	sent     uint32 // the end of all TCP data so far
	greeted  bool   // id is set
}

// question is what awaits an answer.
type question uint8

const (
	noQuestion question = iota
	greeting
	repeatedGreeting // an answer could be to either
	data
)

// greetingIn returns the id that a greeting and its answer share.
func greetingIn(d Direction, body *classify.Body, raw []byte) (id uint32, ok bool) {
	switch payload := body.Payload(raw); {
	case body.Flags&header.TCPFlagSyn != 0 && d == Upload:
		return header.TCP(body.Header(raw)).SequenceNumber() + 1, body.Flags&header.TCPFlagAck == 0
	case body.Flags&header.TCPFlagSyn != 0:
		return header.TCP(body.Header(raw)).AckNumber(), body.Flags&header.TCPFlagAck != 0
	case body.Carries == classify.QUIC:
		return 0, payload[0]&QUICLongHeader != 0
	case body.Carries == classify.RealTime && len(payload) >= stunHeader:
		want := [...]uint16{Download: stunResponse, Upload: stunRequest}[d]
		return binary.BigEndian.Uint32(payload[stunTransaction:]), binary.BigEndian.Uint16(payload) == want
	}
	return 0, false
}

// departed reports whether a packet is a new greeting, and whether it is TCP data that is sent for the first time.
func (r *RoundTrip) departed(body *classify.Body, raw []byte, now shaper.Instant) (greets, news bool) {
	size := uint32(len(body.Payload(raw)))
	if id, ok := greetingIn(Upload, body, raw); ok {
		if !r.greeted || id != r.id {
			*r = RoundTrip{left: now, question: greeting, id: id, sent: id + size, greeted: true}
			return true, false
		}
		if r.awaitsGreeting() && now.Sub(r.left) > oneFlight {
			r.left, r.question = now, repeatedGreeting
		}
		return false, false
	}
	if body.Protocol != classify.TCP || size == 0 {
		return false, false
	}
	end := header.TCP(body.Header(raw)).SequenceNumber() + size
	if r.greeted && !classify.Before(r.sent, end) {
		return false, false
	}
	if r.question == noQuestion && r.Least != 0 {
		r.left, r.question, r.awaited = now, data, end
	}
	r.sent = end
	return false, true
}

func (r *RoundTrip) awaitsGreeting() bool {
	return r.question == greeting || r.question == repeatedGreeting
}

// arrived reports whether a packet answers a greeting that was sent only once.
func (r *RoundTrip) arrived(body *classify.Body, raw []byte, now shaper.Instant) (timed bool) {
	if r.question == data {
		if body.Flags&header.TCPFlagAck != 0 && !classify.Before(header.TCP(body.Header(raw)).AckNumber(), r.awaited) {
			r.Least, r.question = min(r.Least, max(now.Sub(r.left), 1)), noQuestion
		}
		return false
	}
	// With TCP Fast Open the answer acknowledges the SYN's data too.
	if id, ok := greetingIn(Download, body, raw); !ok || id != r.id && (body.Protocol != classify.TCP || id != r.sent) {
		return false
	}
	timed = r.question == greeting
	r.Least, r.question = max(now.Sub(r.left), 1), noQuestion
	return timed
}
