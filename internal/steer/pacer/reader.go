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
	more  kind = iota // an acknowledgement
	hello             // the start of a TLS handshake, which brings a certificate
	request
)

type ask struct {
	kind  kind
	acked shaper.Bytes // on the wire
}

const (
	// So many full packets in a row are an upload. A long request or a TLS hello has fewer.
	uploadFrom = 3

	tlsHandshake, tlsData = 0x16, 0x17 // the first byte of such a record

	// HTTP/2 confirms settings, widens its window and pings in records of up to this size. They come amid an answer, and ask for no other.
	mostUpkeep = 39

	tcpEnds = header.TCPFlagFin | header.TCPFlagRst
)

// followed reports whether an upload packet is of a kind of flow that is paced.
func followed(p *sched.Packet) bool {
	return !isDNS(p.Conn) && (p.Body.Protocol == classify.TCP || p.Body.Carries == classify.QUIC)
}

func isDNS(c *track.Conn) bool {
	const dns, dnsOverTLS = 53, 853
	return c.Key.SrcPort == dns || c.Key.SrcPort == dnsOverTLS
}

func reportsLoss(p *sched.Packet) bool {
	var options classify.TCPOptions
	if p.Body.Protocol == classify.TCP {
		options.Parse(p.Body.Header(p.Data)[header.TCPMinimumSize:])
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
		data, last = size >= track.LeastQUICData, size < track.LeastFull || isLong(payload)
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
		a = r.readTCP(p.Body.Header(p.Data), payload)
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
		return ask{}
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
	case r.greeting:
		a.kind = hello
	case payload[0] == tlsData && len(payload) <= mostUpkeep:
	case !r.isFull(payload): // the server acts on a request's last packet
		a.kind = request
	}
	return a
}

// readQUIC goes by sizes, as all else is hidden. Any packet may acknowledge all that has come.
func (r *reader) readQUIC(payload []byte) ask {
	a := ask{kind: more, acked: r.unanswered}
	switch long := isLong(payload); {
	case long && hasEarlyData(payload):
		a.kind = request
	case long && r.full == 0:
		a.kind = hello
	case !long && !r.isFull(payload) && len(payload) >= track.LeastQUICData:
		a.kind = request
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
