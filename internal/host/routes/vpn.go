package routes

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// IsVPN reports whether an interface is of a kind that VPN clients make. Such a link may also be the only way out.
func IsVPN(link netlink.Link) bool {
	return slices.Contains([]string{"wireguard", "tuntap", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6", "vxlan"}, link.Type())
}

// OutwardLinks lists the interfaces of Outward, each once.
func OutwardLinks() (links []netlink.Link) {
	for _, way := range Outward() {
		if slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().Index == way.Link }) {
			continue
		}
		if link, err := netlink.LinkByIndex(way.Link); err == nil {
			links = append(links, link)
		}
	}
	return links
}

// LeadsToServer reports whether a route leads through a router to one public host. A VPN client that takes the default route leaves such a one to its server.
func LeadsToServer(r *netlink.Route) bool {
	if r.Dst == nil || r.Gw == nil {
		return false
	}
	ones, bits := r.Dst.Mask.Size()
	return ones == bits && r.Dst.IP.IsGlobalUnicast() && !r.Dst.IP.IsPrivate()
}

// PrivateSubnets lists those on which an interface, or the bridge that it is a port of, has an address. A line to one far end has none.
func PrivateSubnets(link netlink.Link) (subnets []netip.Prefix) {
	if master, err := netlink.LinkByIndex(link.Attrs().MasterIndex); err == nil {
		link = master
	}
	if link.Attrs().EncapType != "ether" || IsVPN(link) {
		return nil
	}
	addrs, _ := netlink.AddrList(link, netlink.FAMILY_ALL) // it is asked again soon
	for _, a := range addrs {
		if subnet, err := netip.ParsePrefix(a.IPNet.String()); err == nil && subnet.Addr().IsPrivate() {
			subnets = append(subnets, subnet.Masked())
		}
	}
	slices.SortFunc(subnets, netip.Prefix.Compare)
	subnets = slices.Compact(subnets)
	return subnets[:min(len(subnets), maxSubnets)]
}

const maxSubnets = 16
