package tunnel

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func TestOnlyCertainNextHopsAreMirrored(t *testing.T) {
	const wan, other = 2, 3
	via := func(table, metric, link int, prefix string, gateways ...string) netlink.Route {
		_, dst, _ := net.ParseCIDR(prefix)
		r := netlink.Route{Family: netlink.FAMILY_V4, Type: unix.RTN_UNICAST, Table: table, Priority: metric, LinkIndex: link, Dst: dst}
		for _, g := range gateways {
			r.MultiPath = append(r.MultiPath, &netlink.NexthopInfo{LinkIndex: link, Gw: net.ParseIP(g)})
		}
		return r
	}
	onLink, usual := via(254, 0, wan, "192.0.2.0/24"), via(254, 10, wan, "0.0.0.0/0", "192.0.2.1")
	for _, c := range []struct {
		name string
		more netlink.Route
		want string
	}{
		{"another link's route", via(254, 0, other, "10.0.0.0/8"), "192.0.2.0/24 direct, 0.0.0.0/0 192.0.2.1"},
		{"a better metric", via(254, 5, wan, "0.0.0.0/0", "192.0.2.9"), "192.0.2.0/24 direct, 0.0.0.0/0 192.0.2.9"},
		{"multipath", via(254, 5, wan, "0.0.0.0/0", "192.0.2.1", "192.0.2.9"), "192.0.2.0/24 direct, 0.0.0.0/0 unsure"},
		{"a table that agrees", via(7, 0, wan, "0.0.0.0/0", "192.0.2.1"), "192.0.2.0/24 unsure, 0.0.0.0/0 192.0.2.1"},
		{"a table that does not", via(7, 0, wan, "10.0.0.0/8", "192.0.2.9"), "192.0.2.0/24 direct, 10.0.0.0/8 unsure, 0.0.0.0/0 192.0.2.1"},
	} {
		var got []string
		for _, r := range mirror([]netlink.Route{usual, onLink, c.more}, wan) {
			next := r.hop.gateway.String()
			if !r.hop.certain {
				next = "unsure"
			} else if !r.hop.gateway.IsValid() {
				next = "direct"
			}
			got = append(got, fmt.Sprint(r.prefix, " ", next))
		}
		if strings.Join(got, ", ") != c.want {
			t.Errorf("%s: %v, want %s", c.name, got, c.want)
		}
	}
}
