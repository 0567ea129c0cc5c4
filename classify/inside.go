package classify

import "encoding/binary"

// The tunnels that hide nothing.
const (
	ipv4InIP Protocol = 4  // DS-Lite, MAP-E and IPIP
	ipv6InIP Protocol = 41 // 6in4 and 6rd
	gre      Protocol = 47
)

// FlowKey returns the 5-tuple by which a packet is queued. In DS-Lite, MAP-E, 6in4 and GRE that is the one inside,
// as otherwise a whole household would be one flow of one host. It looks one tunnel deep.
func (i *Info) FlowKey(raw []byte) Key {
	if i.tunnelled == 0 {
		return i.Key
	}
	return i.insideKey(raw)
}

// FlowHash hashes the FlowKey, without a copy.
func (i *Info) FlowHash(h *Hasher, raw []byte) Hash {
	if i.tunnelled == 0 {
		return h.Flow(&i.Key)
	}
	inside := i.insideKey(raw)
	return h.Flow(&inside)
}

func (i *Info) insideKey(raw []byte) Key {
	var inside Info
	if _, ok := i.open(raw, &inside); !ok {
		return i.Key
	}
	return inside.Key
}

// open parses the packet inside a tunnel, and returns where it starts.
func (i *Info) open(raw []byte, inside *Info) (at int, ok bool) {
	packet := raw[i.tunnelled:i.Length]
	if i.Protocol == gre {
		packet = insideGRE(packet)
	}
	return int(i.Length) - len(packet), inside.Parse(packet)
}

// insideGRE returns the IP packet after a header of RFC 2784 and 2890, or nil. A tunnel that numbers its packets stays
// one flow, since its far end drops those that are overtaken.
func insideGRE(packet []byte) []byte {
	const (
		checksum, key      = 0x8000, 0x2000
		etherIP4, etherIP6 = 0x0800, 0x86dd
	)
	flags, kind, size := binary.BigEndian.Uint16(packet), binary.BigEndian.Uint16(packet[2:]), 4
	for _, field := range [...]uint16{checksum, key} {
		if flags&field != 0 {
			size += 4
		}
	}
	if flags&^(checksum|key) != 0 || kind != etherIP4 && kind != etherIP6 || len(packet) < size {
		return nil
	}
	return packet[size:]
}
