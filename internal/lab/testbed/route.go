package testbed

import (
	"encoding/binary"
	"net/netip"
	"time"

	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// Route is the way between a device and a far end.
type Route struct {
	Device int
	Server int    // or Neighbour, or Television
	Port   uint16 // the device's, where it can be chosen
}

// Far ends that are no servers.
const (
	Neighbour  = -1 // a host on the WAN's own subnet, before the line
	Television = -2 // multicast, which crosses the line and goes past the gateway
)

// The WAN's private subnet, and the television's channel.
var (
	neighbourAddr, neighbourWAN = netip.MustParseAddr("192.168.1.1"), netip.MustParsePrefix("192.168.1.2/24")
	tvChannel                   = netip.MustParseAddrPort("239.1.1.1:5004")
)

// Ends returns the addresses on a route's packets.
func (r Route) Ends() (near, far netip.Addr) {
	switch r.Server {
	case Neighbour:
		return ClientAddr(r.Device), neighbourAddr
	case Television:
		return tvChannel.Addr(), ServerAddr(0)
	}
	return ClientAddr(r.Device), ServerAddr(r.Server)
}

// Stream is both ends of a connection.
type Stream interface {
	Send(track.Direction, shaper.Bytes)
	Close()
}

// Datagram is what a UDP packet says.
type Datagram struct {
	Size   int // of its payload, at least LeastDatagram
	Number uint32
	Time   time.Duration
}

// Its fields follow room for TURN's header and RTP's.
const (
	turnHeader, sequenceAt, numberAt, timeAt = 4, 2, 16, 20
	LeastDatagram                            = 28
)

// The first bytes of RTP, and of RTP through a TURN relay.
const RTP, TURN = 0x80, 0x40

// Write fills in a payload that starts with the given byte.
func (g Datagram) Write(payload []byte, first byte) {
	header := payload
	if first == TURN {
		binary.BigEndian.PutUint32(payload, TURN<<24|uint32(g.Size-turnHeader))
		header, first = payload[turnHeader:], RTP
	}
	header[0] = first
	binary.BigEndian.PutUint16(header[sequenceAt:], uint16(g.Number))
	binary.BigEndian.PutUint32(payload[numberAt:], g.Number)
	binary.BigEndian.PutUint64(payload[timeAt:], uint64(g.Time))
}

// ReadDatagram is the reverse of Write.
func ReadDatagram(payload []byte) Datagram {
	return Datagram{len(payload), binary.BigEndian.Uint32(payload[numberAt:]), time.Duration(binary.BigEndian.Uint64(payload[timeAt:]))}
}
