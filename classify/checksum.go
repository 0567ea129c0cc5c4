package classify

import (
	"encoding/binary"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// PseudoSum returns the sum of the pseudo-header that TCP's and UDP's checksums cover.
func (i *Info) PseudoSum() uint16 {
	from := 0
	if i.Version == 4 {
		from = 12
	}
	sum := checksum.Combine(uint16(i.Protocol), uint16(i.Length-int32(i.Transport)))
	return checksum.Checksum(i.Dst[from:], checksum.Checksum(i.Src[from:], sum))
}

// TransportSum returns the sum over a TCP or UDP packet, which is 0xffff if its checksum is right.
func (i *Info) TransportSum(raw []byte) uint16 {
	return checksum.Checksum(raw[i.Transport:i.Length], i.PseudoSum())
}

// Resize writes a new length into the IP header that raw starts with.
func (i *Info) Resize(raw []byte, length int) {
	if i.Length = int32(length); i.Version == 4 {
		rewrite4(raw, 2, uint16(length))
	} else {
		binary.BigEndian.PutUint16(raw[4:], uint16(length-header.IPv6MinimumSize))
	}
}
