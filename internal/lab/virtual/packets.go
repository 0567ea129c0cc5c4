package virtual

import (
	"encoding/binary"
	"net/netip"
	"sync"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

const (
	udpHeaders = header.IPv4MinimumSize + header.UDPMinimumSize
	httpsPort  = 443
	mediaPort  = 5004

	// A VPN's packets are as WireGuard's.
	vpnPort, vpnData, vpnHeader = 51820, 4, 32

	// A packet is lost once so many later ones have been sent, which takes two seconds at 1 Gbit/s.
	maxNotes = 1 << 18

	// Where an IPv4 header has its id and its checksum. The gateway reads neither, so they hold the number of the packet's note.
	idAt, checksumAt = 4, 10
)

// note is what a packet means to the host that gets it. Hosts read this and not the packet, which only has to look right to the gateway.
type note struct {
	number uint32
	way    track.Direction

	heard    func(track.Direction, testbed.Datagram)
	datagram testbed.Datagram

	to      *end // unless it is a datagram
	flags   header.TCPFlags
	data    span
	ack     shaper.Bytes
	sacks   [3]span
	this    stamp
	answers stamp // the packet that came last
}

// stamp tells one sending of a packet from another.
type stamp struct {
	number uint32
	at     shaper.Instant
}

// post builds packets, and keeps their notes.
type post struct {
	notes  *[maxNotes]note
	sent   uint32
	buffer [2000]byte
}

var spareNotes = sync.Pool{New: func() any { return new([maxNotes]note) }}

func newPost() post { return post{notes: spareNotes.Get().(*[maxNotes]note)} }

func (p *post) close() {
	clear(p.notes[:min(p.sent+1, maxNotes)])
	spareNotes.Put(p.notes)
}

func (p *post) deliver(packet []byte) {
	if info := new(classify.Info); packet[1] != 0 && info.Parse(packet) {
		info.Wash(packet) // a DSCP has changed the checksum
	}
	number := uint32(binary.BigEndian.Uint16(packet[idAt:]))<<16 | uint32(binary.BigEndian.Uint16(packet[checksumAt:]))
	switch n := p.notes[number%maxNotes]; {
	case n.number != number:
	case n.to != nil:
		n.to.receive(&n)
	case n.heard != nil:
		n.heard(n.way, n.datagram)
	}
}

func (n *Network) inVPN(r testbed.Route) bool { return n.spec.VPN && r.Device == 0 && r.Server >= 0 }

func (n *Network) send(r testbed.Route, d track.Direction, packet []byte, meaning *note) {
	if n.inVPN(r) {
		packet = n.udp(testbed.Route{Port: vpnPort}, d, len(packet)+vpnHeader)
		packet[udpHeaders] = vpnData
	}
	p := &n.post
	p.sent++
	meaning.number = p.sent
	p.notes[p.sent%maxNotes] = *meaning
	binary.BigEndian.PutUint16(packet[idAt:], uint16(p.sent>>16))
	binary.BigEndian.PutUint16(packet[checksumAt:], uint16(p.sent))
	if d == track.Upload {
		n.model.FromClient(packet, n.now)
	} else {
		n.model.FromServer(packet, n.now)
	}
}

// ip starts a packet, up to its ports. It lasts until the next.
func (n *Network) ip(r testbed.Route, d track.Direction, protocol classify.Protocol, serverPort uint16, size int) []byte {
	const allHeaders = 128
	clear(n.post.buffer[:allHeaders])
	packet := n.post.buffer[:size]
	client, server := r.Ends()
	from, to := netip.AddrPortFrom(client, r.Port), netip.AddrPortFrom(server, serverPort)
	if d == track.Download {
		from, to = to, from
	}
	packet[0], packet[8], packet[9] = 0x45, 64, byte(protocol)
	binary.BigEndian.PutUint16(packet[2:], uint16(size))
	*(*[4]byte)(packet[12:]), *(*[4]byte)(packet[16:]) = from.Addr().As4(), to.Addr().As4()
	binary.BigEndian.PutUint16(packet[20:], from.Port())
	binary.BigEndian.PutUint16(packet[22:], to.Port())
	return packet
}

func (n *Network) udp(r testbed.Route, d track.Direction, payload int) []byte {
	return n.udpTo(mediaPort, r, d, payload)
}

func (n *Network) udpTo(port uint16, r testbed.Route, d track.Direction, payload int) []byte {
	packet := n.ip(r, d, classify.UDP, port, udpHeaders+payload)
	header.UDP(packet[header.IPv4MinimumSize:]).SetLength(uint16(header.UDPMinimumSize + payload))
	return packet
}

// quic is as long as Chromium's: a bare acknowledgement has 32 bytes, and data comes with about as many.
func (e *end) quic(m *note) []byte {
	const overhead, short, long, version = 32, 0x40, 0xc0, 1
	packet := e.network.udpTo(httpsPort, e.route, e.way, overhead+int(m.data.size()))
	packet[udpHeaders] = short
	if m.data.size() > 0 && m.data.from < e.handshake[e.way] {
		packet[udpHeaders], packet[udpHeaders+4] = long, version
	}
	return packet
}

func (e *end) tcp(m *note) []byte {
	var room [header.TCPOptionsMaximumSize]byte
	options := room[:0]
	if e.timestamps {
		millis := func(s stamp) uint32 { return uint32(time.Duration(s.at) / time.Millisecond) }
		options = append(options, header.TCPOptionNOP, header.TCPOptionNOP, header.TCPOptionTS, header.TCPOptionTSLength)
		options = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(options, millis(m.this)), millis(m.answers))
	}
	var blocks [len(m.sacks)]header.SACKBlock
	sacks := blocks[:0]
	for _, s := range m.sacks {
		if s.size() > 0 && m.data.size() == 0 {
			sacks = append(sacks, s.block())
		}
	}
	if len(sacks) > 0 {
		options = append(options, header.TCPOptionNOP, header.TCPOptionNOP)
		options = room[:len(options)+header.EncodeSACKBlocks(sacks, room[len(options):])]
	}
	size := header.TCPMinimumSize + len(options)
	packet := e.network.ip(e.route, e.way, classify.TCP, httpsPort, header.IPv4MinimumSize+size+int(m.data.size()))
	tcp := header.TCP(packet[header.IPv4MinimumSize:])
	if !m.flags.Contains(header.TCPFlagSyn) {
		tcp.SetSequenceNumber(uint32(m.data.from) + 1)
	}
	tcp.SetAckNumber(uint32(m.ack) + 1)
	tcp.SetDataOffset(uint8(size))
	tcp.SetFlags(uint8(m.flags))
	copy(tcp[header.TCPMinimumSize:], options)
	if m.data.size() > 0 && m.data.from < e.handshake[e.way] {
		const tlsHandshake = 0x16
		tcp[size] = tlsHandshake
	}
	return packet
}
