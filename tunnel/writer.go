package tunnel

import (
	"bytes"
	"encoding/binary"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
)

const (
	virtioSize = 10 // struct virtio_net_hdr
	maxHeaders = header.IPv6MinimumSize + header.TCPHeaderMaximumSize

	// searchRuns bounds how far back a packet looks for its flow's run.
	searchRuns = 32
)

// Outgoing is a packet to write. Info must describe Data.
type Outgoing struct {
	Data     []byte
	Info     *classify.Info
	Verified bool // its checksums are known to be good
}

// Writer joins consecutive TCP segments of a flow into one write, which the kernel splits again
// into the same packets. It stands in for the library's writer, which copies every payload,
// verifies checksums that it has just computed, and may reorder a flow.
type Writer struct {
	virtio bool // the device expects a virtio header
	joins  bool // and has not refused a joined write
	writev func([]unix.Iovec) unix.Errno

	runs    []run
	next    []int // for each packet of the batch, the one after it in its run
	parts   []unix.Iovec
	headers [virtioSize + maxHeaders]byte
}

// run is packets of a batch that leave in one write.
type run struct {
	ports       uint32
	first, last int
	count, size int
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
		if r.count > 1 && w.joined(batch, r) == 0 {
			continue
		}
		lost := 0
		for at, n := r.first, 0; n < r.count; at, n = w.next[at], n+1 {
			if w.single(batch[at].Data) != nil {
				lost++
			}
		}
		if refused += lost; r.count > 1 && lost == 0 {
			w.joins = false // the packets were fine, so it was the joining
		}
	}
	return refused
}

// place adds a packet to its flow's latest run, or starts a new one.
func (w *Writer) place(batch []Outgoing, at int) {
	p := &batch[at]
	ports := uint32(p.Info.SrcPort)<<16 | uint32(p.Info.DstPort)
	if w.joins && p.Info.IsTCP() {
		for i := len(w.runs) - 1; i >= max(len(w.runs)-searchRuns, 0); i-- {
			r := &w.runs[i]
			if r.ports != ports {
				continue
			}
			if !r.takes(batch, p) {
				break
			}
			w.next[r.last], r.last = at, at
			r.count, r.size = r.count+1, r.size+payloadSize(p)
			return
		}
	}
	w.runs = append(w.runs, run{ports: ports, first: at, last: at, count: 1, size: len(p.Data)})
}

func payloadSize(p *Outgoing) int { return len(p.Data) - int(p.Info.Payload) }

// takes reports whether splitting the run with p appended would give p back.
func (r *run) takes(batch []Outgoing, p *Outgoing) bool {
	first, last := &batch[r.first], &batch[r.last]
	size := payloadSize(p)
	if !last.Info.IsTCP() || last.Info.Transport != p.Info.Transport || last.Info.Payload != p.Info.Payload || last.Info.Version != p.Info.Version ||
		size == 0 || size > payloadSize(first) || payloadSize(last) != payloadSize(first) || r.size+size > 65535 || r.count == maxSegments {
		return false
	}
	a, b := header.TCP(last.Data[p.Info.Transport:p.Info.Payload]), header.TCP(p.Data[p.Info.Transport:p.Info.Payload])
	return followsInIP(last.Data, p) && a.Flags() == header.TCPFlagAck && b.Flags()&^header.TCPFlagPsh == header.TCPFlagAck &&
		b.SequenceNumber() == a.SequenceNumber()+uint32(payloadSize(last)) &&
		bytes.Equal(a[8:13], b[8:13]) && bytes.Equal(a[14:16], b[14:16]) && bytes.Equal(a[18:], b[18:]) &&
		verify(last) && verify(p)
}

// followsInIP compares plain IP headers but for length and checksum. IPv4's identifier must count up.
func followsInIP(a []byte, p *Outgoing) bool {
	b := p.Data
	if p.Info.Version == 6 {
		return p.Info.Transport == header.IPv6MinimumSize && bytes.Equal(a[:4], b[:4]) && bytes.Equal(a[6:40], b[6:40])
	}
	return p.Info.Transport == header.IPv4MinimumSize && a[1] == b[1] && bytes.Equal(a[6:10], b[6:10]) && bytes.Equal(a[12:20], b[12:20]) &&
		header.IPv4(b).ID() == header.IPv4(a).ID()+1
}

// verify keeps a damaged packet out of a run, where it would get a fresh checksum.
func verify(p *Outgoing) bool {
	p.Verified = p.Verified || p.Info.TransportSum(p.Data) == 0xffff &&
		(p.Info.Version == 6 || checksum.Checksum(p.Data[:p.Info.Transport], 0) == 0xffff)
	return p.Verified
}

func (w *Writer) joined(batch []Outgoing, r *run) unix.Errno {
	first := &batch[r.first]
	info := *first.Info
	virtio, ip := w.headers[:virtioSize], w.headers[virtioSize:][:info.Payload]
	copy(ip, first.Data)
	info.Resize(ip, r.size)
	tcp := header.TCP(ip[info.Transport:])
	tcp.SetFlags(uint8(header.TCP(batch[r.last].Data[info.Transport:]).Flags()))
	tcp.SetChecksum(info.PseudoSum())

	virtio[0], virtio[1] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_TCPV4
	if info.Version == 6 {
		virtio[1] = unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	for i, field := range [...]uint16{info.Payload, uint16(payloadSize(first)), info.Transport, header.TCPChecksumOffset} {
		binary.NativeEndian.PutUint16(virtio[2+2*i:], field)
	}
	w.parts = append(w.parts[:0], iovec(w.headers[:virtioSize+len(ip)]))
	for at, n := r.first, 0; n < r.count; at, n = w.next[at], n+1 {
		w.parts = append(w.parts, iovec(batch[at].Data[info.Payload:]))
	}
	return w.writev(w.parts)
}

var plainVirtio [virtioSize]byte

func (w *Writer) single(packet []byte) error {
	if len(packet) == 0 {
		return unix.EINVAL
	}
	if w.parts = w.parts[:0]; w.virtio {
		w.parts = append(w.parts, iovec(plainVirtio[:]))
	}
	w.parts = append(w.parts, iovec(packet))
	if errno := w.writev(w.parts); errno != 0 {
		return errno
	}
	return nil
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: &b[0]}
	v.SetLen(len(b))
	return v
}
