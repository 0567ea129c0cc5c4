package classify

import "encoding/binary"

// Content is what a UDP datagram seems to carry. It is a guess from one packet, which any sender can mislead.
type Content uint8

// The contents that are told apart.
const (
	Opaque   Content = iota
	RealTime         // RTP, RTCP, or the STUN and DTLS that share a port with them
	QUIC
)

const (
	stunCookie = 0x2112a442
	httpsPort  = 443

	quicVersion1, quicVersion2 = 1, 0x6b3343cf
)

// Carries goes by the first bytes of the payload, as RFC 7983 does. Most of QUIC's packets show too
// little for that, so it is known by its handshake or by its port.
func (i *Info) Carries(raw []byte) Content {
	if i.Protocol != UDP || i.Payload == 0 || len(raw) < int(i.Payload)+8 {
		return Opaque
	}
	payload := raw[i.Payload:]
	first, version := payload[0], binary.BigEndian.Uint32(payload[1:])
	switch {
	case first>>6 == 2, IsDTLS(payload), first < 4 && binary.BigEndian.Uint32(payload[4:]) == stunCookie:
		return RealTime
	case first>>6 == 3 && (version == quicVersion1 || version == quicVersion2):
		return QUIC
	case first>>6 == 1 && (i.SrcPort == httpsPort || i.DstPort == httpsPort):
		return QUIC
	}
	return Opaque
}

// IsDTLS reports whether a UDP payload starts with a DTLS record.
func IsDTLS(payload []byte) bool {
	return len(payload) >= 2 && payload[0] >= 20 && payload[0] <= 25 && payload[1] == 0xfe
}
