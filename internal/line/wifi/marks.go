package wifi

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	maxMarks = 8192 // the latest segments, to all devices: a tenth of a second at 1 Gbit/s
	maxFlows = 4096
	keepFlow = time.Second
)

// mark is a segment that awaits its acknowledgement.
type mark struct {
	end  uint32
	next number // of its connection's next
	sent shaper.Bytes
	left shaper.Instant
}

// number counts marks, and wraps.
type number uint32

// flow is a connection's marks.
type flow struct {
	first, last number
	waiting     bool   // there are some
	highest     uint32 // the end of all its data so far
	begun       bool
	missing     classify.Block // from what the device has acknowledged to the highest that it has
	repair      mark           // its latest segment for that, if it has left
}

// marks turns TCP's acknowledgements into receipts.
type marks struct {
	ring  []mark
	count number
	flows *track.Notes[flow]
}

func newMarks() marks {
	return marks{ring: make([]mark, maxMarks), flows: track.NewNotes[flow](maxFlows, keepFlow)}
}

func (ms *marks) at(n number) *mark { return &ms.ring[n%maxMarks] }

// has reports whether a flow has marks, of which none has made room for a later one.
func (ms *marks) has(f *flow) bool { return f.waiting && ms.count-f.first <= maxMarks }

// add marks a segment, and reports whether it is data of a connection that is followed.
func (ms *marks) add(p *sched.Packet, sent shaper.Bytes, now shaper.Instant) bool {
	size := len(p.Body.Payload(p.Data))
	if p.Body.Flags&header.TCPFlagSyn != 0 { // which counts as a byte, and shows the base delay before any queue
		ms.flows.Close(p.Conn)
		size++
	}
	if size == 0 {
		return false
	}
	f, end := ms.flows.Open(p.Conn, now), header.TCP(p.Body.Header(p.Data)).SequenceNumber()+uint32(size)
	if f == nil {
		return false
	}
	if f.begun && !classify.Before(f.highest, end) {
		// Of any other segment that is sent again, an acknowledgement may be for the first sending.
		if classify.Before(f.missing.Start, end) && classify.Before(end, f.missing.End) {
			f.repair = mark{end: end, sent: sent, left: now}
		}
		return true
	}
	if ms.has(f) {
		ms.at(f.last).next = ms.count
	} else {
		f.first = ms.count
	}
	*ms.at(ms.count) = mark{end: end, sent: sent, left: now}
	f.last, f.waiting, f.highest, f.begun = ms.count, true, end, true
	ms.count++
	return true
}

// acknowledged returns the receipt for the latest segment that a packet from the device tells of, with SACK too.
func (ms *marks) acknowledged(p *sched.Packet, now shaper.Instant) (r receipt, ok bool) {
	f := ms.flows.Of(p.Conn)
	if f == nil || p.Body.Flags&header.TCPFlagAck == 0 {
		return r, false
	}
	tcp := header.TCP(p.Body.Header(p.Data))
	var options classify.TCPOptions
	options.Parse(tcp[header.TCPMinimumSize:])
	highest := tcp.AckNumber()
	for _, block := range options.SACK[:options.Blocks] {
		if classify.Before(highest, block.End) {
			highest = block.End
		}
	}
	f.missing = classify.Block{Start: tcp.AckNumber(), End: highest}
	for m := ms.at(f.first); ms.has(f) && !classify.Before(highest, m.end); m = ms.at(f.first) {
		f.waiting, f.first = f.first != f.last, m.next
		// A device may delay the acknowledgement of a connection's last segment, but more of this one's is on the way.
		r, ok = receipt{sent: m.sent, left: m.left, at: now, eager: f.waiting}, true
	}
	if m := f.repair; m.left != 0 && !classify.Before(tcp.AckNumber(), m.end) {
		if f.repair.left = 0; m.sent > r.sent {
			return receipt{sent: m.sent, left: m.left, at: now}, true
		}
	}
	return r, ok
}
