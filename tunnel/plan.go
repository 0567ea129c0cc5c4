package tunnel

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// maxRoutes bounds the rules that a packet passes. With more routes through the WAN, no upload is diverted.
const maxRoutes = 256

// plan is all that the rules depend on.
type plan struct {
	mac    net.HardwareAddr // nil on a bare-IP link such as PPP
	routes []route          // longest prefix first
}

// route says where an upload packet goes when it is put back.
type route struct {
	prefix netip.Prefix
	hop    hop
}

// hop is a next hop. Unless it is certain, packets are not diverted.
type hop struct {
	certain bool
	gateway netip.Addr // the zero value for the destination itself
}

func planFor(wan netlink.Link) (plan, error) {
	if wan.Attrs().EncapType != "ether" {
		// With no link-layer address, every next hop is the same.
		return plan{routes: []route{
			{netip.PrefixFrom(netip.IPv4Unspecified(), 0), hop{true, netip.IPv4Unspecified()}},
			{netip.PrefixFrom(netip.IPv6Unspecified(), 0), hop{true, netip.IPv6Unspecified()}},
		}}, nil
	}
	all, err := retried(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
	})
	if err != nil {
		return plan{}, fmt.Errorf("reading routes: %w", err)
	}
	return plan{mac: wan.Attrs().HardwareAddr, routes: mirror(all, wan.Attrs().Index)}, nil
}

// candidate is one of the kernel's routes through the WAN.
type candidate struct {
	route
	table, metric int
}

// mirror merges every table's routes through the WAN. Which table a packet used cannot be known
// afterwards, so a prefix is certain only if all the tables that cover it agree.
func mirror(all []netlink.Route, wan int) []route {
	var candidates []candidate
	for i := range all {
		r := &all[i]
		for _, h := range hopsOf(r, wan) {
			candidates = append(candidates, candidate{route{prefixOf(r), h}, r.Table, r.Priority})
		}
	}
	if len(candidates) > maxRoutes {
		return nil
	}
	preference := func(a, b candidate) int { return cmp.Or(b.prefix.Bits()-a.prefix.Bits(), a.metric-b.metric) }
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Or(preference(a, b), a.prefix.Addr().Compare(b.prefix.Addr())) })
	var routes []route
	for _, c := range candidates {
		if slices.ContainsFunc(routes, func(r route) bool { return r.prefix == c.prefix }) {
			continue
		}
		best, hops := map[int]candidate{}, map[hop]bool{}
		for _, other := range candidates {
			covers := other.prefix.Bits() <= c.prefix.Bits() && other.prefix.Contains(c.prefix.Addr())
			if first, seen := best[other.table]; covers && (!seen || preference(first, other) == 0) {
				best[other.table], hops[other.hop] = other, true
			}
		}
		merged := route{prefix: c.prefix}
		if len(hops) == 1 {
			merged.hop = slices.Collect(maps.Keys(hops))[0]
		}
		routes = append(routes, merged)
	}
	return routes
}

// hopsOf lists a route's next hops on the WAN.
func hopsOf(r *netlink.Route, wan int) (hops []hop) {
	if r.Family != netlink.FAMILY_V4 && r.Family != netlink.FAMILY_V6 || r.Type != unix.RTN_UNICAST && r.Type != unix.RTN_BROADCAST {
		return nil
	}
	paths := r.MultiPath
	if len(paths) == 0 {
		paths = []*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Gw: r.Gw, Via: r.Via, Encap: r.Encap}}
	}
	for _, p := range paths {
		if p.LinkIndex == wan {
			gateway, _ := netip.AddrFromSlice(p.Gw)
			hops = append(hops, hop{certain: r.Type == unix.RTN_UNICAST && p.Via == nil && p.Encap == nil, gateway: gateway.Unmap()})
		}
	}
	return hops
}

func prefixOf(r *netlink.Route) netip.Prefix {
	addr, bits := netip.IPv6Unspecified(), 0
	if r.Family == netlink.FAMILY_V4 {
		addr = netip.IPv4Unspecified()
	}
	if r.Dst != nil {
		if bits, _ = r.Dst.Mask.Size(); bits > 0 {
			addr, _ = netip.AddrFromSlice(r.Dst.IP)
		}
	}
	if r.Family == netlink.FAMILY_V4 {
		addr = addr.Unmap()
	}
	return netip.PrefixFrom(addr, bits)
}
