package replay

import (
	"iter"
	"slices"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
)

const lineMTU = 1500

// segments yields a packet as it crossed the line. A capture made with GRO or TSO has TCP's segments joined, up to 64 kB at a time.
// Joined UDP does not say where its datagrams ended, so it stays whole.
func segments(packet []byte, info *classify.Info) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		headers := int(info.Payload)
		if !info.IsTCP() || info.Length <= lineMTU || headers >= lineMTU/2 {
			yield(packet)
			return
		}
		payload := packet[headers:info.Length]
		for at, most := 0, lineMTU-headers; at < len(payload); at += most {
			segment := slices.Concat(packet[:headers], payload[at:min(at+most, len(payload))])
			tcp := header.TCP(segment[info.Transport:])
			if tcp.SetSequenceNumber(tcp.SequenceNumber() + uint32(at)); at+most < len(payload) {
				tcp.SetFlags(uint8(tcp.Flags() &^ (header.TCPFlagPsh | header.TCPFlagFin)))
			}
			// Nothing in a replay reads the checksums, and a joined packet's were not right to begin with.
			if info.Version == 4 {
				header.IPv4(segment).SetTotalLength(uint16(len(segment)))
			} else {
				header.IPv6(segment).SetPayloadLength(uint16(len(segment) - header.IPv6MinimumSize))
			}
			if !yield(segment) {
				return
			}
		}
	}
}
