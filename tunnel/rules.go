package tunnel

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/internal/frame"
)

const (
	link, network, transport = expr.PayloadBaseLLHeader, expr.PayloadBaseNetworkHeader, expr.PayloadBaseTransportHeader

	metaIPsec = expr.MetaKey(25) // NFT_META_SECPATH
	ttlAt     = 8                // in IPv4
)

// family is where an IP version keeps the fields that the rules read.
type family struct {
	etherType        uint16
	sourceAt, destAt uint32
	icmp             byte
	multicast        netip.Prefix
	notUnicast       netip.Prefix // multicast and broadcast; for IPv6 link-local too
	dhcpLo, dhcpHi   uint16
}

var (
	ipv4 = family{unix.ETH_P_IP, 12, 16, unix.IPPROTO_ICMP, netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("224.0.0.0/3"), 67, 68}
	ipv6 = family{unix.ETH_P_IPV6, 8, 24, unix.IPPROTO_ICMPV6, netip.MustParsePrefix("ff00::/8"), netip.MustParsePrefix("fe00::/7"), 546, 547}

	groupMask = []byte{frame.GroupBit, 5: 0}
)

// rules builds the whole ruleset. Once withdrawn, it only takes back what was put back.
func (d *Detour) rules() map[chain][]rule {
	site, divert := d.Site(), !d.withdrawn
	rules := map[chain][]rule{
		heartbeats: {d.heartbeat(downloadSide), d.heartbeat(uploadSide)},
		wanIn:      slices.Concat(site.takeBack(), d.local.spareDownload()),
		wanOut:     slices.Concat(d.local.spareUpload(), countACKs()),
	}
	if divert && site.NoDownload == "" {
		var exempt []rule
		if !d.noIPsec { // a decrypted packet passes the hook again, and would lose its proof of that
			exempt = append(exempt, slices.Concat(meta(metaIPsec), equals([]byte{1})))
		}
		if site.mac != "" { // a bridge also takes frames for its ports as its own, and these would come back as another host's
			exempt = append(exempt, slices.Concat(packetType(unix.PACKET_HOST), load(link, 0, 6), differs([]byte(site.mac))))
		}
		rules[wanIn] = append(rules[wanIn], site.divert(downloadSide, d.entry, exempt)...)
	}
	if divert && site.NoUpload == "" { // what tc redirects skips this hook, so nothing comes twice
		rules[wanOut] = append(rules[wanOut], site.divert(uploadSide, d.Upload.device, nil)...)
	}
	rules[wanIn], rules[wanOut] = append(rules[wanIn], count(bypassed(downloadSide))), append(rules[wanOut], count(bypassed(uploadSide)))
	return rules
}

// takeBack lets the download in when it comes again. Having passed a TAP device, it counts as another host's, which on
// a bare-IP link nothing else does. On Ethernet the Writer also sets the group bit of its sender, which no true frame has.
func (s *Site) takeBack() []rule {
	others, ours, done := packetType(unix.PACKET_OTHERHOST), setPacketType(unix.PACKET_HOST), slices.Concat(count(returned), accept())
	if s.mac == "" {
		return []rule{slices.Concat(others, ours, done)}
	}
	sender := load(link, frame.SourceAt, 6)
	marked := slices.Concat(others, sender, masked(groupMask), equals(groupMask))
	unmark := slices.Concat(sender, masked([]byte{0xff &^ frame.GroupBit, 0xff, 0xff, 0xff, 0xff, 0xff}),
		of(&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: link, Offset: frame.SourceAt, Len: 6}))
	return []rule{slices.Concat(marked, load(link, 0, 6), equals([]byte(s.mac)), unmark, ours, done), slices.Concat(marked, unmark, done)}
}

// divert sends a direction's unicast traffic to a device, but for what keeps the link up.
func (s *Site) divert(direction side, into *device, exempt []rule) (rules []rule) {
	carried := []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6}
	if s.mac != "" {
		carried = append(carried, unix.ETH_P_PPP_SES)
		exempt = append(exempt, slices.Concat(load(link, 0, 6), masked(groupMask), equals(groupMask)))
		for _, tag := range []uint16{unix.ETH_P_8021Q, unix.ETH_P_8021AD} {
			if s.tagged {
				carried = append(carried, tag)
			} else { // VLAN 0 only carries a priority
				exempt = append(exempt, slices.Concat(load(link, 12, 2), equals(netShort(tag)), load(link, 14, 2), masked(netShort(0xfff)), differs(netShort(0))))
			}
		}
	}
	neighbourDiscovery := slices.Concat(protocol(ipv6.etherType), carries(unix.IPPROTO_ICMPV6), load(transport, 0, 1),
		between([]byte{byte(header.ICMPv6RouterSolicit)}, []byte{byte(header.ICMPv6RedirectMsg)}))
	for _, r := range append(exempt, ipv4.dhcp(), to(ipv4.notUnicast), ipv6.dhcp(), to(ipv6.notUnicast), neighbourDiscovery) {
		rules = append(rules, slices.Concat(r, count(bypassed(direction)), accept()))
	}
	for _, kind := range carried {
		rules = append(rules, slices.Concat(protocol(kind), alive(direction), forward(into)))
	}
	return rules
}

// spareDownload lets multicast and local traffic pass, and counts it. The answers to probes may come from a local address, and must be seen.
func (l *Local) spareDownload() (rules []rule) {
	pass := spare(downloadSide)
	for _, subnet := range l.Subnets {
		rules = append(rules, slices.Concat(from(subnet), to(familyOf(subnet).multicast), pass))
	}
	rules = append(rules, slices.Concat(to(ipv4.multicast), count(multicast), pass), slices.Concat(to(ipv6.multicast), count(multicast), pass))
	for _, p := range l.Download {
		rules = append(rules, slices.Concat(from(p), meta(expr.MetaKeyL4PROTO), differs([]byte{familyOf(p).icmp}), pass))
	}
	return rules
}

func (l *Local) spareUpload() (rules []rule) {
	for _, p := range slices.Concat([]netip.Prefix{ipv4.multicast, ipv6.multicast}, l.Upload) {
		rules = append(rules, slices.Concat(to(p), spare(uploadSide)))
	}
	return rules
}

func spare(direction side) rule {
	return slices.Concat(count(spared(direction)), count(bypassed(direction)), accept())
}

// countACKs takes any small frame of a PPPoE session for one, as the rules cannot look inside.
func countACKs() []rule {
	const largest = 120 // bytes, with IPv6 and options
	small := slices.Concat(meta(expr.MetaKeyLEN), of(&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4}),
		between(make([]byte, 4), []byte{3: largest}))
	bare := slices.Concat(carries(unix.IPPROTO_TCP), load(transport, header.TCPFlagsOffset, 1), equals([]byte{byte(header.TCPFlagAck)}))
	return []rule{slices.Concat(bare, small, count(acks)), slices.Concat(protocol(unix.ETH_P_PPP_SES), small, count(acks))}
}

// heartbeatPacket is an unsound IPv4 header with TTL 0. Its destination, in 0.0.0.0/8, names the detour and the direction.
func heartbeatPacket(beats *device, s side) []byte {
	name := 2 * uint32(beats.index) & 0xffffff
	if s == uploadSide {
		name++
	}
	return binary.BigEndian.AppendUint32([]byte{0: 0x45, 3: header.IPv4MinimumSize, 15: 0}, name)
}

func (d *Detour) heartbeat(s side) rule {
	return slices.Concat(protocol(ipv4.etherType), load(network, ttlAt, 1), equals([]byte{0}),
		load(network, ipv4.destAt, 4), equals(heartbeatPacket(d.beats, s)[ipv4.destAt:]), meta(expr.MetaKeyMARK),
		of(&expr.Dynset{SrcRegKey: 1, SetName: string(s), Operation: unix.NFT_DYNSET_OP_UPDATE}, &expr.Verdict{Kind: expr.VerdictDrop}))
}

// alive looks up the constant 0, written as "mark & 0" so that the nft program can print it.
func alive(s side) rule {
	return slices.Concat(meta(expr.MetaKeyMARK), masked(hostWord(0)), of(&expr.Lookup{SourceRegister: 1, SetName: string(s)}))
}

func protocol(etherType uint16) rule {
	return slices.Concat(meta(expr.MetaKeyPROTOCOL), equals(netShort(etherType)))
}

func carries(ipProtocol byte) rule {
	return slices.Concat(meta(expr.MetaKeyL4PROTO), equals([]byte{ipProtocol}))
}

func packetType(kind byte) rule {
	return slices.Concat(meta(expr.MetaKeyPKTTYPE), equals([]byte{kind}))
}

func familyOf(p netip.Prefix) *family {
	if p.Addr().Is4() {
		return &ipv4
	}
	return &ipv6
}

func from(p netip.Prefix) rule { return hasAddress(familyOf(p).sourceAt, p) }

func to(p netip.Prefix) rule { return hasAddress(familyOf(p).destAt, p) }

func hasAddress(at uint32, p netip.Prefix) rule {
	bits := p.Addr().BitLen()
	return slices.Concat(protocol(familyOf(p).etherType), load(network, at, uint32(bits/8)), masked(net.CIDRMask(p.Bits(), bits)), equals(p.Addr().AsSlice()))
}

func (f *family) dhcp() rule {
	ports := between(netShort(f.dhcpLo), netShort(f.dhcpHi))
	return slices.Concat(protocol(f.etherType), carries(unix.IPPROTO_UDP), load(transport, 0, 2), ports, load(transport, 2, 2), ports)
}
