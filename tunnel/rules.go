package tunnel

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// doneMark tells a packet that has been through the program from one that has not.
// It is cleared before any firewall chain sees it.
const doneMark = 0x63677721

// rule is a list of expressions, each ready to be encoded.
type rule []func() ([]byte, error)

// family is where an IP version keeps the fields that the rules read.
type family struct {
	etherType      uint16
	proto          uint32
	ttlAt, destAt  uint32
	unspecified    netip.Addr
	notUnicast     netip.Prefix // multicast and broadcast; for IPv6 link-local too
	dhcpLo, dhcpHi uint16
}

var (
	ipv4 = family{unix.ETH_P_IP, unix.NFPROTO_IPV4, 8, 16, netip.IPv4Unspecified(), netip.MustParsePrefix("224.0.0.0/3"), 67, 68}
	ipv6 = family{unix.ETH_P_IPV6, unix.NFPROTO_IPV6, 7, 24, netip.IPv6Unspecified(), netip.MustParsePrefix("fe00::/7"), 546, 547}
)

// rules builds the whole ruleset. Without divert, it only puts packets back.
func (d *Detour) rules(divert bool) map[chain][]rule {
	returned := slices.Concat(meta(expr.MetaKeyMARK), equals(hostWord(doneMark)), setMark(0), accept())
	rules := map[chain][]rule{
		wanIn:    {returned},
		wanOut:   {returned},
		downDone: {heartbeat(downloadSide), slices.Concat(setMark(doneMark), forward(d.back.index))},
		upDone:   {heartbeat(uploadSide), setMark(doneMark)},
	}
	add := func(c chain, parts ...rule) { rules[c] = append(rules[c], slices.Concat(parts...)) }
	for _, f := range []family{ipv4, ipv6} {
		var inFrame, outFrame rule
		if d.plan.mac != nil {
			// Frames of a VLAN or a macvlan on the same port would come back as the WAN's own.
			inFrame = slices.Concat(load(expr.PayloadBaseLLHeader, 12, 2, 1), equals(netShort(f.etherType)))
			outFrame = slices.Concat(load(expr.PayloadBaseLLHeader, 6, 8, 1), equals(slices.Concat([]byte(d.plan.mac), netShort(f.etherType))))
		}
		if divert {
			for _, exempt := range []rule{f.dhcp(), f.to(f.notUnicast)} {
				add(wanIn, f.is(), exempt, count(downloadSide), accept())
				add(wanOut, f.is(), exempt, count(uploadSide), accept())
			}
			add(wanIn, f.is(), inFrame, meta(expr.MetaKeyPKTTYPE), equals([]byte{unix.PACKET_HOST}), f.ttlFrom(2), alive(downloadSide),
				f.forwardVia(f.unspecified, d.Download.index))
		}
		for _, r := range d.plan.routes {
			switch {
			case r.prefix.Addr().Is4() != f.unspecified.Is4():
			case !r.hop.certain:
				add(wanOut, f.is(), f.to(r.prefix), count(uploadSide), accept())
			default:
				add(upDone, f.is(), f.to(r.prefix), f.forwardVia(r.hop.gateway, d.wan.Index))
				if divert {
					add(wanOut, f.is(), f.to(r.prefix), outFrame, f.ttlFrom(1), alive(uploadSide), forward(d.strip.index))
				}
			}
		}
	}
	add(wanIn, count(downloadSide))
	add(wanOut, count(uploadSide))
	return rules
}

// heartbeatPacket is an IPv4 header with TTL 0, which no diverted packet has.
var heartbeatPacket = []byte{0: 0x45, 3: 20, 19: 0}

func heartbeat(s side) rule {
	return slices.Concat(ipv4.is(), load(expr.PayloadBaseNetworkHeader, ipv4.ttlAt, 1, 1), equals([]byte{0}), meta(expr.MetaKeyMARK),
		of(&expr.Dynset{SrcRegKey: 1, SetName: string(s), Operation: unix.NFT_DYNSET_OP_UPDATE}, &expr.Verdict{Kind: expr.VerdictDrop}))
}

// alive looks up the constant 0, written as "mark & 0" so that the nft program can print it.
func alive(s side) rule {
	return slices.Concat(meta(expr.MetaKeyMARK), masked(hostWord(0)), of(&expr.Lookup{SourceRegister: 1, SetName: string(s)}))
}

func (f *family) is() rule {
	return slices.Concat(meta(expr.MetaKeyPROTOCOL), equals(netShort(f.etherType)))
}

func (f *family) to(p netip.Prefix) rule {
	if p.Bits() == 0 {
		return nil
	}
	return slices.Concat(f.destination(1), masked(net.CIDRMask(p.Bits(), p.Addr().BitLen())), equals(p.Addr().AsSlice()))
}

func (f *family) destination(register uint32) rule {
	return load(expr.PayloadBaseNetworkHeader, f.destAt, uint32(f.unspecified.BitLen()/8), register)
}

// ttlFrom matches packets that can lose a hop and get it back. Neighbour discovery, with 255, cannot.
func (f *family) ttlFrom(least byte) rule {
	return slices.Concat(load(expr.PayloadBaseNetworkHeader, f.ttlAt, 1, 1), between([]byte{least}, []byte{254}))
}

func (f *family) dhcp() rule {
	ports := between(netShort(f.dhcpLo), netShort(f.dhcpHi))
	return slices.Concat(meta(expr.MetaKeyL4PROTO), equals([]byte{unix.IPPROTO_UDP}),
		load(expr.PayloadBaseTransportHeader, 0, 2, 1), ports, load(expr.PayloadBaseTransportHeader, 2, 2, 1), ports)
}

// forwardVia sends a packet to a neighbour, or with the zero gateway to its own destination. It costs one hop.
func (f *family) forwardVia(gateway netip.Addr, device int) rule {
	address := f.destination(2)
	if gateway.IsValid() {
		address = of(&expr.Immediate{Register: 2, Data: gateway.AsSlice()})
	}
	return slices.Concat(address, fwd(device, func(a *attrs) {
		a.Uint32(fwdAddressRegister, 2)
		a.Uint32(fwdProtocol, f.proto)
	}))
}

// forward hands a frame to a device as it is.
func forward(device int) rule { return fwd(device, func(*attrs) {}) }

const (
	fwdAddressRegister = 2 // NFTA_FWD_SREG_ADDR
	fwdProtocol        = 3 // NFTA_FWD_NFPROTO
)

func fwd(device int, more func(*attrs)) rule {
	return append(of(&expr.Immediate{Register: 1, Data: hostWord(uint32(device))}), func() ([]byte, error) {
		return encode(func(a *attrs) {
			a.String(unix.NFTA_EXPR_NAME, "fwd")
			nest(a, unix.NFTA_EXPR_DATA, func(a *attrs) {
				a.Uint32(unix.NFTA_FWD_SREG_DEV, 1)
				more(a)
			})
		})
	})
}

func of(expressions ...expr.Any) (r rule) {
	for _, e := range expressions {
		r = append(r, func() ([]byte, error) { return expr.Marshal(unix.NFPROTO_NETDEV, e) })
	}
	return r
}

func meta(key expr.MetaKey) rule { return of(&expr.Meta{Key: key, Register: 1}) }

func load(base expr.PayloadBase, at, size, register uint32) rule {
	return of(&expr.Payload{Base: base, Offset: at, Len: size, DestRegister: register})
}

func masked(mask []byte) rule {
	return of(&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))})
}

func equals(value []byte) rule { return of(&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value}) }

func between(least, most []byte) rule {
	return of(&expr.Range{Op: expr.CmpOpEq, Register: 1, FromData: least, ToData: most})
}

func setMark(mark uint32) rule {
	return of(&expr.Immediate{Register: 1, Data: hostWord(mark)}, &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1})
}

func count(s side) rule { return of(&expr.Objref{Type: counterObject, Name: string(s)}) }

func accept() rule { return of(&expr.Verdict{Kind: expr.VerdictAccept}) }

func hostWord(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

func netShort(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }
