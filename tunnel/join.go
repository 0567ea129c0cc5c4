package tunnel

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/frame"
)

const (
	// searchRuns bounds how far back a packet looks for its flow's run.
	searchRuns = 32

	maxDatagrams = 64 // that every kernel takes in one write
)

// run is packets of a batch that leave in one write.
type run struct {
	ports       uint32
	first, last int
	count, size int
}

// place adds a packet to its flow's latest run, or starts a new one.
func (w *Writer) place(batch []Outgoing, at int) {
	p := &batch[at]
	ports := uint32(p.Info.SrcPort)<<16 | uint32(p.Info.DstPort)
	if p.Info.Payload != 0 && (w.joinsTCP && p.Info.IsTCP() || w.joinsUDP && p.Info.Protocol == classify.UDP) {
		for i := len(w.runs) - 1; i >= max(len(w.runs)-searchRuns, 0); i-- {
			r := &w.runs[i]
			if r.ports != ports {
				continue
			}
			if r.count == 1 && !w.mayJoin(p) || !r.takes(batch, p) {
				break
			}
			w.next[r.last], r.last = at, at
			r.count, r.size = r.count+1, r.size+payloadSize(p)
			return
		}
	}
	w.runs = append(w.runs, run{ports: ports, first: at, last: at, count: 1, size: len(p.Data)})
}

// mayJoin keeps a stranger's datagrams apart, so that a firewall which counts or reads them meets each.
func (w *Writer) mayJoin(p *Outgoing) bool {
	link := w.linkOf(p)
	return link != nil && !link.PPPoE() && (p.Info.IsTCP() || !w.download || w.answered.has(p.Info))
}

func payloadSize(p *Outgoing) int { return len(p.Data) - int(p.Info.Payload) }

// takes reports whether splitting the run with p appended would give p back.
func (r *run) takes(batch []Outgoing, p *Outgoing) bool {
	first, last := &batch[r.first], &batch[r.last]
	size := payloadSize(p)
	if last.Info.Protocol != p.Info.Protocol || last.Info.Transport != p.Info.Transport || last.Info.Payload != p.Info.Payload || last.Info.Version != p.Info.Version ||
		size == 0 || size > payloadSize(first) || payloadSize(last) != payloadSize(first) || r.size+size > 65535 || r.count == maxSegments ||
		last.envelope().Link != p.envelope().Link || !followsInIP(last.Data, p) {
		return false
	}
	if !p.Info.IsTCP() {
		return r.count < maxDatagrams && isPlainUDP(last) && isPlainUDP(p) && verify(last) && verify(p)
	}
	a, b := header.TCP(last.Data[p.Info.Transport:p.Info.Payload]), header.TCP(p.Data[p.Info.Transport:p.Info.Payload])
	return a.Flags() == header.TCPFlagAck && b.Flags()&^header.TCPFlagPsh == header.TCPFlagAck &&
		b.SequenceNumber() == a.SequenceNumber()+uint32(payloadSize(last)) &&
		bytes.Equal(a[8:13], b[8:13]) && bytes.Equal(a[14:16], b[14:16]) && bytes.Equal(a[18:], b[18:]) &&
		verify(last) && verify(p)
}

// isPlainUDP reports whether a datagram has a checksum and fills its packet, as one that the kernel splits off does.
func isPlainUDP(p *Outgoing) bool {
	udp := header.UDP(p.Data[p.Info.Transport:])
	return udp.Checksum() != 0 && int(udp.Length()) == len(udp)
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

// verify keeps a damaged packet out of a run, where it would get a fresh checksum. An unfinished checksum cannot be wrong,
// but one that lies deeper, inside a tunnel, would never be finished.
func verify(p *Outgoing) bool {
	if sum := p.envelope().Sum; sum.From != 0 {
		return sum == frame.SumOf(p.Info)
	}
	p.Verified = p.Verified || p.Info.TransportSum(p.Data) == 0xffff &&
		(p.Info.Version == 6 || checksum.Checksum(p.Data[:p.Info.Transport], 0) == 0xffff)
	return p.Verified
}

// answered remembers UDP flows in which our side has spoken. The upload writes it and the download reads it.
type answered struct {
	hasher classify.Hasher
	flows  [4096]atomic.Uint32
}

func newAnswered() *answered { return &answered{hasher: classify.NewHasher(rand.Uint64())} }

func (a *answered) place(inbound *classify.Key) (slot *atomic.Uint32, tag uint32) {
	hash := a.hasher.Flow(inbound)
	return &a.flows[uint64(hash)%uint64(len(a.flows))], uint32(hash >> 32)
}

func (a *answered) note(upload *classify.Info) {
	inbound := upload.Reverse()
	if slot, tag := a.place(&inbound); slot.Load() != tag {
		slot.Store(tag)
	}
}

func (a *answered) has(download *classify.Info) bool {
	slot, tag := a.place(&download.Key)
	return slot.Load() == tag
}

// splitsUDPForTunnels reports whether this is Linux 6.9 or later. Earlier ones can hand joined UDP whole to a VXLAN or Geneve socket.
func splitsUDPForTunnels() bool {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name) // a release that cannot be read counts as old
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return major > 6 || major == 6 && minor >= 9
}
