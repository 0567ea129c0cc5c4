package zhuge

import (
	"encoding/binary"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"confucius-gw/classify"
	"confucius-gw/sched"
)

// sniff looks for signs of SRTP.
func (f *flow) sniff(p *sched.Packet) {
	payload := p.Data[p.Info.Payload:]
	if p.Info.Protocol != classify.UDP || len(payload) < 8 {
		return
	}
	// SRTCP ends in an index and a tag, so its lengths do not add up. That tag needs keys which a
	// gateway cannot learn, so it can neither write nor trim such reports.
	if classify.IsDTLS(payload) || isRTCP(payload) && !eachRTCP(payload, func([]byte) {}) {
		f.sealed, f.rtp = true, nil
	}
}

func isRTCP(b []byte) bool { return len(b) >= 4 && b[0]>>6 == 2 && b[1] >= 192 && b[1] <= 223 }

func isTWCC(b []byte) bool {
	return b[1] == uint8(rtcp.TypeTransportSpecificFeedback) && b[0]&0x1f == rtcp.FormatTCC
}

// eachRTCP visits the parts of a compound packet, and reports whether they fill it exactly.
func eachRTCP(b []byte, visit func(part []byte)) bool {
	for isRTCP(b) {
		size := 4 * (int(binary.BigEndian.Uint16(b[2:])) + 1)
		if size > len(b) {
			return false
		}
		visit(b[:size])
		b = b[size:]
	}
	return len(b) == 0
}

// sequenceOf reads an RTP packet's transport-wide sequence number.
func (h *Helper) sequenceOf(p *sched.Packet) (seq uint16, ssrc uint32, ok bool) {
	id, payload := h.extension, p.Data[p.Info.Payload:]
	if id == 0 || isRTCP(payload) {
		return 0, 0, false
	}
	if _, err := h.header.Unmarshal(payload); err != nil || h.header.Version != 2 {
		return 0, 0, false
	}
	var extension rtp.TransportCCExtension
	err := extension.Unmarshal(h.header.GetExtension(id))
	return extension.TransportSequence, h.header.SSRC, err == nil
}
