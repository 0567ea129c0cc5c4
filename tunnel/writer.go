package tunnel

import (
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/frame"
)

// Outgoing is a packet to write. Info must describe Data.
type Outgoing struct {
	Data     []byte
	Info     *classify.Info
	Verified bool // its checksums are known to be good

	// Envelope is the one that Receive gave. Without it, the packet gets the link header last read in its flow, or else between its
	// addresses, or else the only one that has been read. If there is none of those, it is refused.
	Envelope *frame.Envelope
}

// Writer joins consecutive packets of a TCP or UDP flow into one write, which the kernel splits again into the same packets.
// wireguard/tun's would not do: it knows no frames, copies every payload and may reorder a flow.
type Writer struct {
	virtio             bool // the device expects a virtio header
	joinsTCP, joinsUDP bool // and has not refused such a write
	needsLink          bool // it is in TAP mode
	download           bool
	links              *frame.Book // nil if the WAN has no link headers
	answered           *answered
	writev             func([]unix.Iovec) unix.Errno

	made    frame.Link // scratch
	runs    []run
	next    []int // for each packet of the batch, the one after it in its run
	parts   []unix.Iovec
	headers [frame.OffloadSize + frame.MaxLink + header.IPv6MinimumSize + header.TCPHeaderMaximumSize]byte
}

var noEnvelope frame.Envelope

func (p *Outgoing) envelope() *frame.Envelope {
	if p.Envelope == nil {
		return &noEnvelope
	}
	return p.Envelope
}

// Write sends a batch, each flow's packets in order, and returns how many the kernel refused.
func (w *Writer) Write(batch []Outgoing) (refused int) {
	w.runs, w.next = w.runs[:0], w.next[:0]
	for i := range batch {
		w.next = append(w.next, 0)
		w.place(batch, i)
	}
	for i := range w.runs {
		r := &w.runs[i]
		info := batch[r.first].Info
		if !w.download && info.Protocol == classify.UDP {
			w.answered.note(info)
		}
		if r.count > 1 && w.joined(batch, r) == 0 {
			continue
		}
		lost := 0
		for at, n := r.first, 0; n < r.count; at, n = w.next[at], n+1 {
			if w.single(&batch[at]) != 0 {
				lost++
			}
		}
		if refused += lost; r.count > 1 && lost == 0 { // the packets were fine, so it was the joining
			w.joinsTCP, w.joinsUDP = w.joinsTCP && !info.IsTCP(), w.joinsUDP && info.IsTCP()
		}
	}
	return refused
}

// linkOf returns the link header that p is to have, or nil if its next hop is not known.
func (w *Writer) linkOf(p *Outgoing) *frame.Link {
	link := &p.envelope().Link
	switch {
	case link.Size() > 0:
	case w.links != nil:
		return w.links.Find(p.Info)
	case w.needsLink:
		w.made = frame.Ethernet(p.Data)
		return &w.made
	}
	return link
}

// lead returns what goes before a packet of the given length.
func (w *Writer) lead(link *frame.Link, offload *frame.Offload, length int) []byte {
	lead := w.headers[:0]
	if w.virtio {
		lead = offload.Append(lead, link.Size())
	}
	lead = link.Append(lead, length)
	w.mark(lead[len(lead)-link.Size():])
	return lead
}

// mark tells the rules that a download frame has been here.
func (w *Writer) mark(linkHeader []byte) {
	if w.download && len(linkHeader) > frame.SourceAt {
		linkHeader[frame.SourceAt] |= frame.GroupBit
	}
}

func (w *Writer) joined(batch []Outgoing, r *run) unix.Errno {
	first := &batch[r.first]
	info := *first.Info
	offload := frame.Offload{Sum: frame.SumOf(&info), Kind: unix.VIRTIO_NET_HDR_GSO_UDP_L4, Headers: info.Payload, Segment: uint16(payloadSize(first))}
	if info.IsTCP() {
		if offload.Kind = unix.VIRTIO_NET_HDR_GSO_TCPV4; info.Version == 6 {
			offload.Kind = unix.VIRTIO_NET_HDR_GSO_TCPV6
		}
	}
	headers := append(w.lead(w.linkOf(first), &offload, r.size), first.Data[:info.Payload]...)
	ip := headers[len(headers)-int(info.Payload):]
	if frame.Resize(ip, &info, r.size); info.IsTCP() {
		header.TCP(ip[info.Transport:]).SetFlags(uint8(header.TCP(batch[r.last].Data[info.Transport:]).Flags()))
	}
	w.parts = append(w.parts[:0], iovec(headers))
	for at, n := r.first, 0; n < r.count; at, n = w.next[at], n+1 {
		w.parts = append(w.parts, iovec(batch[at].Data[info.Payload:]))
	}
	return w.writev(w.parts)
}

func (w *Writer) single(p *Outgoing) unix.Errno {
	if len(p.Data) == 0 {
		return unix.EINVAL
	}
	link := w.linkOf(p)
	if link == nil {
		return unix.EHOSTUNREACH
	}
	return w.write(w.lead(link, &frame.Offload{Sum: p.envelope().Sum}, len(p.Data)), p.Data)
}

// unopened puts back a frame that has no IP packet, such as PPP's own.
func (w *Writer) unopened(offload frame.Offload, whole []byte) error {
	lead := w.headers[:0]
	if w.mark(whole); w.virtio {
		lead = offload.Append(lead, 0)
	}
	if errno := w.write(lead, whole); errno != 0 {
		return errno
	}
	return nil
}

func (w *Writer) write(lead, rest []byte) unix.Errno {
	if w.parts = w.parts[:0]; len(lead) > 0 {
		w.parts = append(w.parts, iovec(lead))
	}
	w.parts = append(w.parts, iovec(rest))
	return w.writev(w.parts)
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: &b[0]}
	v.SetLen(len(b))
	return v
}
