package pacer

import (
	"encoding/binary"

	"github.com/quic-go/quic-go/quicvarint"

	"confucius-gw/internal/track"
)

// The layout of QUIC's long header (RFC 9000, section 17.2). Version 2 numbers each type one higher (RFC 9369).
const (
	fixedBit, typeShift, types = 0x40, 4, 4
	initial, zeroRTT           = 0, 1
	versionAt, idsAt           = 1, 5
)

func isLong(packet []byte) bool { return len(packet) > 0 && packet[0]&track.QUICLongHeader != 0 }

// hasEarlyData reports whether a datagram that starts with a long header carries a request too: as 0-RTT, or behind the handshake's packets.
func hasEarlyData(datagram []byte) bool {
	for rest := datagram; len(rest) > idsAt && rest[0]&fixedBit != 0; {
		kind := rest[0] >> typeShift
		if binary.BigEndian.Uint32(rest[versionAt:]) != 1 {
			kind--
		}
		if !isLong(rest) || kind%types == zeroRTT {
			return true
		}
		rest = skipField(skipField(rest[idsAt:])) // the two connection ids
		if kind%types == initial {
			rest = skipField(rest) // its token
		}
		rest = skipField(rest)
	}
	return false
}

// skipField returns what follows a length and that many bytes.
func skipField(b []byte) []byte {
	size, n, err := quicvarint.Parse(b)
	if err != nil || size > uint64(len(b)-n) {
		return nil
	}
	return b[n+int(size):]
}
