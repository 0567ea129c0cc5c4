// Package routes reads which ways lead to the internet.
package routes

import (
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Way is a next hop of a default route.
type Way struct {
	Link   int
	Router net.IP // nil on a link without addresses
}

// Outward lists the default routes of every table. It makes do with a dump that was interrupted.
func Outward() (ways []Way) {
	all, _ := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
	for _, r := range all {
		if !IsDefault(&r) {
			continue
		}
		if r.LinkIndex != 0 {
			ways = append(ways, Way{r.LinkIndex, r.Gw})
		}
		for _, hop := range r.MultiPath {
			ways = append(ways, Way{hop.LinkIndex, hop.Gw})
		}
	}
	return ways
}

// Through returns those of Outward that leave by an interface.
func Through(link int) []Way {
	return slices.DeleteFunc(Outward(), func(w Way) bool { return w.Link != link })
}

// LeadsOut reports whether the named interface has a default route.
func LeadsOut(name string) bool {
	link, err := netlink.LinkByName(name)
	return err == nil && len(Through(link.Attrs().Index)) > 0
}

// IsDefault reports whether a route leads to every address, or to half of them, as each of a VPN client's two does.
func IsDefault(r *netlink.Route) bool {
	bits := 0
	if r.Dst != nil {
		bits, _ = r.Dst.Mask.Size()
	}
	return r.Type == unix.RTN_UNICAST && bits <= 1
}

// NoLinkIsUp reports whether the loopback is all that there is.
func NoLinkIsUp() bool {
	links, err := net.Interfaces()
	return err == nil && !slices.ContainsFunc(links, func(l net.Interface) bool { return l.Flags&(net.FlagUp|net.FlagLoopback) == net.FlagUp })
}
