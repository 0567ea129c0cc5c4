package classify

import "encoding/binary"

// Content is what a UDP datagram seems to carry. It is a guess from one packet, which any sender can mislead.
type Content uint8

// The contents that are told apart.
const (
	Opaque   Content = iota
	RealTime         // RTP, RTCP, or the STUN, TURN and DTLS that share a port with them
	QUIC
)

const (
	stunHeader, stunCookie = 20, 0x2112a442
	turnHeader             = 4
	rtpHeader, rtpVersion  = 12, 2
	httpsPort              = 443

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
	case first>>6 == rtpVersion, IsDTLS(payload), hasSTUNCookie(payload), isTURN(payload):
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

// IsSTUN reports whether a payload starts with a STUN message, as a connection to a TURN relay does.
func IsSTUN(payload []byte) bool { return len(payload) >= stunHeader && hasSTUNCookie(payload) }

func hasSTUNCookie(payload []byte) bool {
	return payload[0] < 4 && binary.BigEndian.Uint32(payload[4:]) == stunCookie
}

// isTURN knows a relay's ChannelData (RFC 8656, section 12.4). It starts as QUIC does, but gives its own length, less any padding.
func isTURN(payload []byte) bool {
	return payload[0]>>4 == 4 && uint(len(payload)-turnHeader-int(binary.BigEndian.Uint16(payload[2:]))) < 4
}

// Zoom's headers, by their first byte (Michel et al., "Enabling Passive Measurement of Zoom Performance", 2022).
const zoomServer = 5

var zoomHeaders = [...]int{zoomServer: 8, 13: 27, 15: 19, 16: 24} // then a screen's, a voice's and a camera's

// RTPIn returns what may be an RTP packet in a UDP payload, also behind TURN's or Zoom's header, or nil.
func RTPIn(payload []byte) []byte {
	if len(payload) > rtpHeader && isTURN(payload) {
		payload = payload[turnHeader:]
	}
	for range 2 {
		if len(payload) > 0 && int(payload[0]) < len(zoomHeaders) {
			payload = payload[min(zoomHeaders[payload[0]], len(payload)):]
		}
	}
	const firstRTCP, lastRTCP = 192, 223 // RFC 5761
	if len(payload) < rtpHeader || payload[0]>>6 != rtpVersion || payload[1] >= firstRTCP && payload[1] <= lastRTCP {
		return nil
	}
	return payload
}
