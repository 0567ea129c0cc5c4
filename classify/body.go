package classify

import "gvisor.dev/gvisor/pkg/tcpip/header"

// Body is what a packet carries, and where. In an open tunnel it is that of the packet inside, as the FlowKey is.
type Body struct {
	Protocol Protocol // 0 without a complete transport header, as in a fragment
	Carries  Content
	Flags    header.TCPFlags

	transport, payload uint16
}

// Parse fills b from a parsed packet, and returns its FlowKey. That lies in i, or else in the caller's scratch.
func (b *Body) Parse(i *Info, raw []byte, scratch *Info) *Key {
	at := 0
	if i.tunnelled != 0 {
		if start, ok := i.open(raw, scratch); ok {
			i, at = scratch, start
		}
	}
	*b = Body{}
	b.transport, b.payload = uint16(at)+i.Transport, uint16(at)+i.Payload // each header ends within 17 kB
	if i.Transport == 0 {
		return &i.Key
	}
	b.Protocol = i.Protocol
	switch i.Protocol {
	case TCP:
		b.Flags = header.TCP(raw[b.transport:]).Flags()
	case UDP:
		b.Carries = i.Carries(raw[at:])
	}
	return &i.Key
}

// Header returns the packet from its transport header on. For TCP it ends where the payload starts.
func (b *Body) Header(raw []byte) []byte {
	if b.Protocol == TCP {
		return raw[b.transport:b.payload]
	}
	return raw[b.transport:]
}

// Payload returns TCP's or UDP's payload, or else the whole IP packet.
func (b *Body) Payload(raw []byte) []byte { return raw[b.payload:] }
