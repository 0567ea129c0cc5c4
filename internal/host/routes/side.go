package routes

import (
	"bytes"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// PortsTo returns the ports of a bridge on which a neighbour has been heard. It makes do with dumps that fail.
func PortsTo(bridge int, neighbour net.IP) (ports []int) {
	neighbours, _ := netlink.NeighList(bridge, netlink.FAMILY_ALL)
	at := slices.IndexFunc(neighbours, func(n netlink.Neigh) bool { return n.IP.Equal(neighbour) && len(n.HardwareAddr) > 0 })
	if at < 0 {
		return nil
	}
	learnt, _ := netlink.NeighList(0, unix.AF_BRIDGE)
	for _, entry := range learnt {
		if bytes.Equal(entry.HardwareAddr, neighbours[at].HardwareAddr) {
			ports = append(ports, entry.LinkIndex)
		}
	}
	return ports
}

// IsOutside reports whether the way to a peer leads through the named WAN, or through any link with a default route.
// A bridge that has the WAN as a port is the LAN too, so there the port counts. What cannot be told is outside.
func IsOutside(peer *net.TCPAddr, wan string) bool {
	ways, err := netlink.RouteGetWithOptions(peer.IP, &netlink.RouteGetOptions{Oif: peer.Zone})
	if err != nil || len(ways) == 0 {
		return true
	}
	way := ways[0]
	if way.Type == unix.RTN_LOCAL {
		return false
	}
	if port, err := netlink.LinkByName(wan); err == nil && port.Attrs().MasterIndex == way.LinkIndex {
		next := way.Gw
		if next == nil {
			next = peer.IP
		}
		ports := PortsTo(way.LinkIndex, next)
		return len(ports) == 0 || slices.Contains(ports, port.Attrs().Index)
	}
	return isOutward(way.LinkIndex, wan)
}

// IsOutwardAddress reports whether an address is one of the named WAN's, or of any link with a default route but a bridge.
func IsOutwardAddress(ip net.IP, wan string) bool {
	if ip.IsUnspecified() || ip.IsLoopback() {
		return false
	}
	own, _ := netlink.AddrList(nil, netlink.FAMILY_ALL) // without them, none is
	return slices.ContainsFunc(own, func(a netlink.Addr) bool {
		link, err := netlink.LinkByIndex(a.LinkIndex)
		return a.IP.Equal(ip) && err == nil && link.Type() != "bridge" && isOutward(a.LinkIndex, wan)
	})
}

func isOutward(index int, wan string) bool {
	link, err := netlink.LinkByIndex(index)
	return err != nil || link.Attrs().Name == wan || len(Through(index)) > 0
}
