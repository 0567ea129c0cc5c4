package tunnel

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"

	"github.com/vishvananda/netlink"

	"confucius-gw/internal/host/routes"
)

// Site is where a detour meets the WAN.
type Site struct {
	// Link is the WAN itself or, for a bridge, its port towards the internet.
	Link string
	// NoDownload and NoUpload say why a direction cannot be put back there, and so is left alone. They are usually empty.
	NoDownload, NoUpload string

	index    int
	mac      string // empty on a bare-IP link such as PPP
	tagged   bool   // frames of every VLAN are taken
	loopback string // where heartbeats go, or empty while it is down
}

// siteOf looks at the WAN as it is now. A bridge keeps the port that it had, given by its index, until another is known to be right.
func siteOf(wan netlink.Link, had int) Site {
	// Between a router and its modem, all VLANs use the line. Elsewhere one may be the LAN.
	master, err := netlink.LinkByIndex(wan.Attrs().MasterIndex)
	s, link := Site{tagged: err == nil && master.Type() == "bridge"}, wan
	if bridge, ok := wan.(*netlink.Bridge); ok {
		if port := outwardPort(bridge, had); port != nil {
			link = port
		} else if bridgeNetfilter() {
			s.NoDownload = fmt.Sprintf("%s is a bridge under br_netfilter, where packets have passed NAT already; name its port towards the modem with -i", wan.Attrs().Name)
		}
	}
	a := link.Attrs()
	if s.Link, s.index = a.Name, a.Index; a.EncapType == "ether" {
		s.mac = string(a.HardwareAddr)
	}
	if a.Flags&net.FlagPointToPoint == 0 && slices.Contains([]string{"sit", "ipip", "gre", "ip6tnl", "ip6gre"}, link.Type()) {
		s.NoUpload = fmt.Sprintf("%s is a tunnel without a fixed far end, such as 6rd, which needs each packet's route; name the interface that carries it with -i", a.Name)
	}
	if lo, err := netlink.LinkByIndex(loopbackIndex); err == nil && lo.Attrs().Flags&net.FlagUp != 0 {
		s.loopback = lo.Attrs().Name
	}
	return s
}

const loopbackIndex = 1

// outwardPort returns the port behind which a bridge's default router is, or nil. Only there does all traffic pass, and outside NAT.
// The ports of a bridge that filters VLANs may carry other networks too.
func outwardPort(bridge *netlink.Bridge, had int) netlink.Link {
	ways := routes.Through(bridge.Index)
	if len(ways) == 0 || bridge.VlanFiltering != nil && *bridge.VlanFiltering {
		return nil
	}
	// A dump that fails is tried again within a second.
	ports, _ := retried(netlink.LinkList)
	ports = slices.DeleteFunc(ports, func(l netlink.Link) bool { return l.Attrs().MasterIndex != bridge.Index })
	if len(ports) == 1 {
		return ports[0]
	}
	var candidates []int
	for _, way := range ways {
		candidates = append(candidates, routes.PortsTo(bridge.Index, way.Router)...)
	}
	if slices.Contains(candidates, had) {
		candidates = nil
	}
	for _, index := range append(candidates, had) {
		if at := slices.IndexFunc(ports, func(l netlink.Link) bool { return l.Attrs().Index == index }); at >= 0 {
			return ports[at]
		}
	}
	return nil
}

// bridgeNetfilter reports whether bridges run the firewall on their ports. A setting that cannot be read counts as on.
func bridgeNetfilter() bool {
	return slices.ContainsFunc([]string{"iptables", "ip6tables"}, func(name string) bool {
		text, err := os.ReadFile("/proc/sys/net/bridge/bridge-nf-call-" + name)
		return !errors.Is(err, os.ErrNotExist) && !bytes.HasPrefix(text, []byte("0"))
	})
}
