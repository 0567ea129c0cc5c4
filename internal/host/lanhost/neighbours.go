package lanhost

import (
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"

	"confucius-gw/internal/track"
)

const (
	maxNeighbours = 4096
	maxAddresses  = 16 // of one device

	// The copy is read again when it is stale, or sooner for an address that it lacks.
	staleAfter = 10 * time.Second
	missAfter  = 100 * time.Millisecond
)

// neighbours is a copy of the kernel's neighbour table and of the gateway's own addresses.
type neighbours struct {
	read    time.Time
	macs    map[netip.Addr][6]byte
	links   map[netip.Addr]int
	devices map[[6]byte][]netip.Addr
	ipv4s   map[[6]byte]int
	own     map[netip.Addr]bool
}

func (n *neighbours) host(addr netip.Addr) track.Host {
	_, known := n.macs[addr]
	if age := time.Since(n.read); age > staleAfter || age > missAfter && !known && !n.own[addr] {
		n.refresh()
	}
	mac := n.macs[addr]
	if n.ipv4s[mac] > 1 { // different IPv4 addresses are different devices
		return track.Host{Addr: addr, MAC: mac, Link: n.links[addr], SharedMAC: true}
	}
	return track.Host{Addr: addr, MAC: mac, Link: n.links[addr], Addresses: n.devices[mac], Self: n.own[addr]}
}

// refresh makes do with partial dumps: an address that is missed is a host of its own for a while.
func (n *neighbours) refresh() {
	n.read, n.macs, n.devices, n.own = time.Now(), map[netip.Addr][6]byte{}, map[[6]byte][]netip.Addr{}, map[netip.Addr]bool{}
	n.ipv4s, n.links = map[[6]byte]int{}, map[netip.Addr]int{}
	entries, _ := netlink.NeighList(0, netlink.FAMILY_ALL)
	for _, e := range entries {
		addr, ok := netip.AddrFromSlice(e.IP)
		if addr = addr.Unmap(); !ok || !addr.IsGlobalUnicast() || len(e.HardwareAddr) != 6 || e.State&netlink.NUD_NOARP != 0 || len(n.macs) == maxNeighbours {
			continue
		}
		mac := [6]byte(e.HardwareAddr)
		if _, seen := n.macs[addr]; addr.Is4() && !seen {
			n.ipv4s[mac]++
		}
		n.macs[addr], n.links[addr] = mac, e.LinkIndex
		if len(n.devices[mac]) < maxAddresses {
			n.devices[mac] = append(n.devices[mac], addr)
		}
	}
	own, _ := netlink.AddrList(nil, netlink.FAMILY_ALL)
	for _, a := range own {
		if addr, ok := netip.AddrFromSlice(a.IP); ok {
			n.own[addr.Unmap()] = true
		}
	}
}
