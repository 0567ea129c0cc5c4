// Package frame takes IP packets out of what a TUN or TAP device reads, and keeps what is needed to put each back as it was.
package frame

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

const (
	// SourceAt is where an Ethernet header has its sender, and GroupBit marks the first byte of a multicast address.
	SourceAt, GroupBit = 6, 1

	tagSize, maxTags = 4, 2
	pppoeSize        = 8 // with PPP's protocol
	pppIPv4, pppIPv6 = 0x21, 0x57

	// MaxLink is the longest link header: Ethernet, two VLAN tags and PPPoE.
	MaxLink = header.EthernetMinimumSize + maxTags*tagSize + pppoeSize
)

// Link is what stood before an IP packet. The zero value is nothing.
type Link struct {
	header [MaxLink]byte
	size   uint8
	pppoe  bool
}

// Envelope is what a packet travels with, besides its own bytes.
type Envelope struct {
	Link Link
	Sum  Sum
}

// Packet is an IP packet as it crosses the line.
type Packet struct {
	Data     []byte
	Envelope Envelope
	Verified bool // nobody need check its checksums
}

// Open reads an Ethernet frame's link header, and returns the IP packet after it. It fails for anything else.
func (l *Link) Open(frame []byte) (packet []byte, ok bool) {
	*l = Link{}
	for at := header.EthernetMinimumSize; at <= len(frame); at += tagSize {
		switch binary.BigEndian.Uint16(frame[at-2:]) {
		case unix.ETH_P_8021Q, unix.ETH_P_8021AD:
			if at < header.EthernetMinimumSize+maxTags*tagSize {
				continue
			}
		case unix.ETH_P_PPP_SES:
			if at += pppoeSize; at <= len(frame) && frame[at-2] == 0 && (frame[at-1] == pppIPv4 || frame[at-1] == pppIPv6) {
				l.pppoe, ok = true, true
			}
		case unix.ETH_P_IP, unix.ETH_P_IPV6:
			ok = true
		}
		if !ok || at == len(frame) {
			break
		}
		l.size = uint8(copy(l.header[:], frame[:at]))
		if l.pppoe {
			clear(l.header[at-4 : at-2]) // Append writes the length, and without it a session's headers are all the same
		}
		return frame[at:], true
	}
	*l = Link{}
	return nil, false
}

// Ethernet returns a header for an IP packet that had none. It is addressed to no device.
func Ethernet(packet []byte) Link {
	l := Link{header: [MaxLink]byte{0: 2, SourceAt: 2}, size: header.EthernetMinimumSize}
	binary.BigEndian.PutUint16(l.header[12:], unix.ETH_P_IP)
	if packet[0]>>4 == 6 {
		binary.BigEndian.PutUint16(l.header[12:], unix.ETH_P_IPV6)
	}
	return l
}

// Size returns the header's length.
func (l *Link) Size() int { return int(l.size) }

// Destination returns the MAC address that the frame is for, or zero without a header.
func (l *Link) Destination() [6]byte { return [6]byte(l.header[:]) }

// PPPoE reports whether the header ends in PPPoE, behind which the kernel cannot split a joined packet.
func (l *Link) PPPoE() bool { return l.pppoe }

// Append adds the header for a packet of the given length to b.
func (l *Link) Append(b []byte, length int) []byte {
	if b = append(b, l.header[:l.size]...); l.pppoe {
		binary.BigEndian.PutUint16(b[len(b)-4:], uint16(length+2))
	}
	return b
}
