package tunnel

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"confucius-gw/internal/host/routes"
)

// CheckPrivileges says what to do if the process lacks CAP_NET_ADMIN.
func CheckPrivileges() error {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	if err != nil || sets[0].Effective&(1<<unix.CAP_NET_ADMIN) == 0 {
		return errors.New("shaping needs CAP_NET_ADMIN: run it with sudo, or in Docker with --cap-add NET_ADMIN")
	}
	return nil
}

// FindWAN looks an interface up, and refuses one that cannot be a WAN.
func FindWAN(name string) (netlink.Link, error) {
	link, err := netlink.LinkByName(name)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return nil, fmt.Errorf("%s: %w; %s", name, ErrNoInterface, choices())
	}
	if err != nil {
		return nil, fmt.Errorf("looking up %s: %w", name, err)
	}
	if link.Attrs().Flags&net.FlagLoopback != 0 {
		return nil, fmt.Errorf("%s is the loopback; name the interface that leads to the internet", name)
	}
	if master, err := netlink.LinkByIndex(link.Attrs().MasterIndex); err == nil && (master.Type() == "bond" || master.Type() == "team") {
		return nil, fmt.Errorf("%s is a part of %s; shape %[2]s, which carries all of the traffic", name, master.Attrs().Name)
	}
	return link, nil
}

// placeholders are the devices that a tunnel's module adds to every namespace as it loads.
var placeholders = []string{"erspan0", "gre0", "gretap0", "ip6_vti0", "ip6gre0", "ip6tnl0", "ip_vti0", "sit0", "tunl0"}

func choices() string {
	all, _ := net.Interfaces() // only for a hint
	var names []string
	for _, i := range all {
		unused := i.Flags&net.FlagUp == 0 && slices.Contains(placeholders, i.Name)
		if i.Flags&net.FlagLoopback == 0 && !unused && !strings.HasPrefix(i.Name, devicePrefix) && len(names) < 20 {
			names = append(names, i.Name)
		}
	}
	if len(names) == 0 {
		return "this machine has no network interface but the loopback; in Docker, use --network host or --network container:NAME"
	}
	return "set interface or -i to one of: " + strings.Join(names, ", ")
}

// DefaultWAN names the interface with the best default route that is in use, IPv4's if there is one.
// Where that is a VPN's, it names the line under the VPN if it can find that.
func DefaultWAN() (string, error) {
	var all []netlink.Route
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		some, err := retried(func() ([]netlink.Route, error) { return netlink.RouteList(nil, family) })
		if err != nil {
			return "", fmt.Errorf("reading routes: %w", err)
		}
		slices.SortStableFunc(some, func(a, b netlink.Route) int { return a.Priority - b.Priority })
		all = append(all, some...)
	}
	defaults := linksOf(all, routes.IsDefault)
	if len(defaults) == 0 {
		return "", fmt.Errorf("no default route, so %w; %s", ErrNoInterface, choices())
	}
	for _, link := range append(defaults, linksOf(all, routes.LeadsToServer)...) {
		if !routes.IsVPN(link) {
			return link.Attrs().Name, nil
		}
	}
	return defaults[0].Attrs().Name, nil
}

// linksOf lists the interfaces of some routes. Those that the kernel passes over, as for a lost carrier, come last.
func linksOf(all []netlink.Route, wanted func(*netlink.Route) bool) []netlink.Link {
	var live, dead []netlink.Link
	for _, r := range all {
		if !wanted(&r) {
			continue
		}
		hops := r.MultiPath
		if len(hops) == 0 {
			hops = []*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Flags: r.Flags}}
		}
		for _, hop := range hops {
			switch link, err := netlink.LinkByIndex(hop.LinkIndex); {
			case err != nil:
			case hop.Flags&unix.RTNH_F_DEAD != 0:
				dead = append(dead, link)
			default:
				live = append(live, link)
			}
		}
	}
	return append(live, dead...)
}

// retried repeats a netlink dump that a concurrent change interrupted. If that keeps happening
// the last result will do, since each change also brings a notification.
func retried[T any](dump func() ([]T, error)) (result []T, err error) {
	for range 3 {
		if result, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			return result, err
		}
	}
	return result, nil
}
