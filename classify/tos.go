package classify

import "encoding/binary"

const (
	ecnMask = 0b11
	ect1    = 0b01

	// nqb is the DSCP of flows that promise to build no queue (RFC 9956).
	nqb = 45
)

// NQB reports whether the packet's sender promises to build no queue.
func (i *Info) NQB() bool { return i.DSCP() == nqb }

// ECNCapable reports whether the packet's sender takes a mark in place of a loss.
func (i *Info) ECNCapable() bool { return i.TOS&ecnMask != 0 }

// L4S reports whether the packet is ECT(1), whose sender wants marks at a shallow queue, or CE, which may have been (RFC 9331).
func (i *Info) L4S() bool { return i.TOS&ect1 != 0 }

// MarkCE marks the packet as having met congestion, and reports whether its sender allows that.
func (i *Info) MarkCE(raw []byte) bool {
	if !i.ECNCapable() {
		return false
	}
	i.setTOS(raw, i.TOS|ecnMask)
	return true
}

// CE reports whether the packet is marked as having met congestion.
func (i *Info) CE() bool { return i.TOS&ecnMask == ecnMask }

// Wash clears the packet's DSCP and keeps its ECN bits.
func (i *Info) Wash(raw []byte) {
	if i.DSCP() != 0 {
		i.SetDSCP(raw, 0)
	}
}

// SetDSCP changes the packet's DSCP and keeps its ECN bits.
func (i *Info) SetDSCP(raw []byte, dscp uint8) { i.setTOS(raw, dscp<<2|i.TOS&ecnMask) }

func (i *Info) setTOS(raw []byte, tos uint8) {
	i.TOS = tos
	if i.Version == 6 {
		raw[0], raw[1] = raw[0]&0xf0|tos>>4, raw[1]&0x0f|tos<<4
		return
	}
	rewrite4(raw, 0, uint16(raw[0])<<8|uint16(tos))
}

// TTL returns the packet's TTL or hop limit.
func (i *Info) TTL(raw []byte) int {
	if i.Version == 6 {
		return int(raw[7])
	}
	return int(raw[8])
}

// AddHop raises an IP packet's TTL or hop limit by one, whether or not the rest of it is sound.
func AddHop(raw []byte) {
	switch {
	case len(raw) >= 20 && raw[0]>>4 == 4:
		rewrite4(raw, 8, binary.BigEndian.Uint16(raw[8:])+0x100)
	case len(raw) >= 40 && raw[0]>>4 == 6:
		raw[7]++
	}
}

// rewrite4 changes a word of an IPv4 header. The checksum is updated (RFC 1624), not
// computed anew, so a damaged header stays damaged.
func rewrite4(raw []byte, at int, word uint16) {
	sum := uint32(^binary.BigEndian.Uint16(raw[10:])) + uint32(^binary.BigEndian.Uint16(raw[at:])) + uint32(word)
	sum = sum&0xffff + sum>>16
	binary.BigEndian.PutUint16(raw[10:], ^uint16(sum+sum>>16))
	binary.BigEndian.PutUint16(raw[at:], word)
}
