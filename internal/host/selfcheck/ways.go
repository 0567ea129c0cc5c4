package selfcheck

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"confucius-gw/internal/host/routes"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// WrongInterface notices an interface that has no default route, in any table, while another has. A bridge's port needs none,
// nor does the port that PPPoE runs on, or the line under a VPN.
func WrongInterface(wan netlink.Link, outward []netlink.Link) *status.Problem {
	a := wan.Attrs()
	isWAN := func(l netlink.Link) bool { return l.Attrs().Index == a.Index }
	if len(outward) == 0 || a.MasterIndex != 0 || slices.ContainsFunc(outward, isWAN) || carriesPPPoE(a.Name) {
		return nil
	}
	other := outward[0]
	if other.Type() == "macvlan" && other.Attrs().ParentIndex == a.Index { // its frames are shaped on the port too
		return nil
	}
	if own, _ := netlink.RouteList(wan, netlink.FAMILY_ALL); routes.IsVPN(other) && slices.ContainsFunc(own, func(r netlink.Route) bool { return r.Gw != nil }) {
		return nil
	}
	name := other.Attrs().Name
	return &status.Problem{
		ID:      status.WrongInterface,
		Message: fmt.Sprintf("the default route leads through %s, not %s; on the LAN's side, download and upload are swapped and devices cannot be told apart", name, a.Name),
		Remedy:  fmt.Sprintf("if %s is the WAN, name it with -i or in the config", name),
	}
}

func carriesPPPoE(name string) bool {
	sessions, _ := os.ReadFile("/proc/thread-self/net/pppoe") // a kernel without PPPoE has none
	return slices.Contains(strings.Fields(string(sessions)), name)
}

// OtherWays follows the traffic on the other interfaces that lead to the internet. The zero value is ready.
type OtherWays struct{ tallies map[string]*Tally }

// Check notices traffic that leaves another way, whatever rule or failover sends it there. Call it every Every.
// It is told which interfaces have gateways of their own.
func (o *OtherWays) Check(wan netlink.Link, outward []netlink.Link, isShaped func(name string) bool) (problem *status.Problem) {
	carried := func(l netlink.Link) shaper.Bytes {
		if s := l.Attrs().Statistics; s != nil {
			return shaper.Bytes(s.RxBytes + s.TxBytes)
		}
		return 0
	}
	before := o.tallies
	o.tallies = map[string]*Tally{}
	for _, link := range outward {
		name := link.Attrs().Name
		if link.Attrs().Index == wan.Attrs().MasterIndex { // its traffic is the LAN's too
			continue
		}
		if o.tallies[name] = before[name]; before[name] == nil {
			o.tallies[name] = &Tally{}
		}
		if o.tallies[name].Add(Counts{WAN: carried(link), Seen: carried(wan)}).Unseen && !isShaped(name) {
			problem = &status.Problem{
				ID:      status.WrongInterface,
				Message: fmt.Sprintf("most traffic now leaves through %s, and only %s is shaped", name, wan.Attrs().Name),
				Remedy:  fmt.Sprintf("run a second gateway for it, with -i %s and that line's rates", name),
			}
		}
	}
	return problem
}

// HiddenByVPN notices a VPN client on this machine, beyond which the WAN cannot tell devices apart.
func HiddenByVPN(wan netlink.Link, outward []netlink.Link, isShaped func(name string) bool) *status.Problem {
	for _, link := range outward {
		if name := link.Attrs().Name; routes.IsVPN(link) && !routes.IsVPN(wan) && !isShaped(name) {
			return &status.Problem{
				ID:      status.VPNHidesDevices,
				Message: fmt.Sprintf("what goes through the VPN %s is one flow on %s, so devices' caps, weights and rules do not reach it, and its calls are not found", name, wan.Attrs().Name),
				Remedy:  fmt.Sprintf("run a second gateway with -i %s, at rates a tenth below the line's", name),
			}
		}
	}
	return nil
}
