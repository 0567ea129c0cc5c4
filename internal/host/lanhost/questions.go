package lanhost

import (
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// solicitationSize includes the option with our MAC address, so that the device need not ask for that first.
const solicitationSize = header.ICMPv6NeighborSolicitMinimumSize + 8

// links is what questions need of the gateway's interfaces.
type links struct {
	read    time.Time
	byIndex map[int]*link // and under 0 the bridge that has the WAN, if there is one
}

// link is one with Ethernet.
type link struct {
	index   int
	mac     net.HardwareAddr
	subnets []netip.Prefix // our IPv4 addresses on it
	local6  netip.Addr
}

// readLinks makes do with partial dumps.
func readLinks(wan string) *links {
	known := &links{read: time.Now(), byIndex: map[int]*link{}}
	all, _ := netlink.LinkList()
	bridge := 0
	for _, l := range all {
		a := l.Attrs()
		if len(a.HardwareAddr) == header.EthernetAddressSize {
			known.byIndex[a.Index] = &link{index: a.Index, mac: a.HardwareAddr}
		}
		if a.Name == wan && l.Type() == "bridge" {
			bridge = a.Index
		} else if a.Name == wan {
			bridge = a.MasterIndex
		}
	}
	known.byIndex[0] = known.byIndex[bridge]
	own, _ := netlink.AddrList(nil, netlink.FAMILY_ALL)
	for _, a := range own {
		addr, _ := netip.AddrFromSlice(a.IP)
		bits, _ := a.Mask.Size()
		switch l := known.byIndex[a.LinkIndex]; {
		case l == nil:
		case addr.Unmap().Is4():
			l.subnets = append(l.subnets, netip.PrefixFrom(addr.Unmap(), bits))
		case addr.IsLinkLocalUnicast():
			l.local6 = addr
		}
	}
	return known
}

// request writes ARP's. If we have no address in the device's subnet, as a bridge may not, it is from none (RFC 5227).
func (l *link) request(room []byte, addr netip.Addr, mac [6]byte) []byte {
	arp := header.ARP(room[:header.ARPSize])
	arp.SetIPv4OverEthernet()
	arp.SetOp(header.ARPRequest)
	copy(arp.HardwareAddressSender(), l.mac)
	copy(arp.HardwareAddressTarget(), mac[:])
	*(*[4]byte)(arp.ProtocolAddressTarget()) = addr.As4()
	for _, subnet := range l.subnets {
		if subnet.Contains(addr) {
			*(*[4]byte)(arp.ProtocolAddressSender()) = subnet.Addr().As4()
		}
	}
	return arp
}

// solicitation writes an IPv6 packet with one (RFC 4861).
func (l *link) solicitation(room []byte, addr netip.Addr) []byte {
	const sourceAddressOption = 1
	from, to := tcpip.AddrFrom16(l.local6.As16()), tcpip.AddrFrom16(addr.As16())
	ip := header.IPv6(room[:header.IPv6MinimumSize+solicitationSize])
	ip.Encode(&header.IPv6Fields{PayloadLength: solicitationSize, TransportProtocol: header.ICMPv6ProtocolNumber, HopLimit: header.NDPHopLimit, SrcAddr: from, DstAddr: to})
	message := header.ICMPv6(ip.Payload())
	message.SetType(header.ICMPv6NeighborSolicit)
	header.NDPNeighborSolicit(message.MessageBody()).SetTargetAddress(to)
	option := message[header.ICMPv6NeighborSolicitMinimumSize:]
	option[0], option[1] = sourceAddressOption, 1
	copy(option[2:], l.mac)
	message.SetChecksum(header.ICMPv6Checksum(header.ICMPv6ChecksumParams{Header: message, Src: from, Dst: to}))
	return ip
}

func replyFrom(packet []byte) (netip.Addr, bool) {
	if arp := header.ARP(packet); arp.IsValid() && arp.Op() == header.ARPReply {
		return netip.AddrFromSlice(arp.ProtocolAddressSender())
	}
	return netip.Addr{}, false
}

func advertFrom(packet []byte) (netip.Addr, bool) {
	message := header.ICMPv6(packet)
	if len(packet) < header.ICMPv6NeighborAdvertMinimumSize || message.Type() != header.ICMPv6NeighborAdvert {
		return netip.Addr{}, false
	}
	advert := header.NDPNeighborAdvert(message.MessageBody())
	return netip.AddrFrom16(advert.TargetAddress().As16()), advert.SolicitedFlag()
}
