package pacer

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// kind is what an upload packet asks for.
type kind uint8

const (
	hurried kind = iota // it must not wait, so neither may those before it
	more                // an acknowledgement
	hello               // the start of a TLS handshake, which brings a certificate
	request
)

func (k kind) isRequest() bool { return k >= hello }

type ask struct {
	kind  kind
	acked shaper.Bytes // on the wire
}

const (
	// So many full packets in a row are an upload. A long request or a TLS hello has fewer.
	uploadFrom = 3

	tlsHandshake = 0x16 // the first byte of such a record

	tcpEnds = header.TCPFlagFin | header.TCPFlagRst
)

// followed reports whether an upload packet is of a kind of flow that is paced.
func followed(p *sched.Packet) bool {
	const dns, dnsOverTLS = 53, 853
	if port := p.Conn.Key.SrcPort; port == dns || port == dnsOverTLS {
		return false
	}
	return p.Body.Protocol == classify.TCP || p.Body.Carries == classify.QUIC
}

func tcpOf(p *sched.Packet) header.TCP { return p.Body.Header(p.Data) }

func reportsLoss(p *sched.Packet) bool {
	var options classify.TCPOptions
	if p.Body.Protocol == classify.TCP {
		options.Parse(tcpOf(p)[header.TCPMinimumSize:])
	}
	return options.Blocks > 0
}

// reader follows what one flow's headers and sizes tell.
type reader struct {
	// Of the download.
	full       int          // the largest payload
	fullWire   shaper.Bytes // and that packet's size
	sending    bool         // the server has more, as far as can be told
	unanswered shaper.Bytes // has come, and is not yet acknowledged

	// Of the upload.
	seen       bool // seq and ack are set
	seq, ack   uint32
	spoke      bool // it has had data
	greeting   bool // that was a TLS hello, and no answer has come
	fullInARow uint8
}

// readDownload reads a packet, and reports whether it has data. A short one ends what the server had to send.
func (r *reader) readDownload(p *sched.Packet) (data bool) {
	payload := p.Body.Payload(p.Data)
	var last bool
	if size := len(payload); p.Body.Protocol == classify.TCP {
		flags := p.Body.Flags
		data = size > 0 || flags.Intersects(tcpEnds)
		last = size < max(r.full, track.LeastFull) && flags.Contains(header.TCPFlagPsh) || flags.Intersects(tcpEnds)
	} else {
		data, last = size >= track.LeastQUICData, size < track.LeastFull || payload[0]&track.QUICLongHeader != 0
	}
	if len(payload) > r.full {
		r.full, r.fullWire = len(payload), p.Wire
	}
	if data {
		r.sending, r.unanswered, r.greeting = !last, r.unanswered+p.Wire, false
	}
	return data
}

// readUpload says what a packet asks for.
func (r *reader) readUpload(p *sched.Packet) (a ask) {
	if payload := p.Body.Payload(p.Data); p.Body.Protocol == classify.TCP {
		a = r.readTCP(tcpOf(p), payload)
	} else {
		a = r.readQUIC(payload)
	}
	a.acked = min(a.acked, r.unanswered)
	if r.unanswered -= a.acked; !r.sending {
		r.unanswered = 0
	}
	return a
}

func (r *reader) readTCP(h header.TCP, payload []byte) ask {
	if h.Flags().Intersects(header.TCPFlagSyn | tcpEnds) {
		return ask{kind: hurried}
	}
	if !r.seen {
		r.seen, r.seq, r.ack = true, h.SequenceNumber(), h.AckNumber()
	}
	a := ask{kind: more}
	if classify.Before(r.ack, h.AckNumber()) {
		a.acked = shaper.Bytes(h.AckNumber()-r.ack) * r.fullWire / shaper.Bytes(max(r.full, 1))
		r.ack = h.AckNumber()
	} else if len(payload) == 0 {
		a.acked = r.fullWire // after a loss, each duplicate tells of a packet that has left the network
	}
	end := h.SequenceNumber() + uint32(len(payload))
	if len(payload) == 0 || !classify.Before(r.seq, end) {
		return a // a request that is sent again asks for nothing new
	}
	if !r.spoke {
		r.spoke, r.greeting = true, payload[0] == tlsHandshake
	}
	switch r.seq = end; {
	case r.isFull(payload): // the server acts on a request's last packet
	case r.greeting:
		a.kind = hello
	default:
		a.kind = request
	}
	return a
}

// readQUIC goes by sizes, as all else is hidden. Receivers acknowledge every second packet or, later,
// about every tenth. Taking a quarter of what is unanswered comes to the right mean for both.
func (r *reader) readQUIC(payload []byte) ask {
	a := ask{kind: more, acked: max(2*r.fullWire, r.unanswered/4)}
	switch long := len(payload) > 0 && payload[0]&track.QUICLongHeader != 0; {
	case long && r.full == 0:
		a.kind = hello
	case long, r.isFull(payload):
	case !r.spoke, len(payload) >= track.LeastQUICData, r.unanswered == 0 && !r.sending:
		a.kind, r.spoke = request, true
	}
	return a
}

// isFull also counts such packets. The short one that ends a long run of them still counts as part of it.
func (r *reader) isFull(payload []byte) bool {
	switch {
	case len(payload) >= track.LeastFull:
		r.fullInARow = min(r.fullInARow+1, uploadFrom+1)
		return true
	case r.fullInARow > uploadFrom:
		r.fullInARow = uploadFrom
	default:
		r.fullInARow = 0
	}
	return false
}

func (r *reader) uploads() bool { return r.fullInARow >= uploadFrom }
