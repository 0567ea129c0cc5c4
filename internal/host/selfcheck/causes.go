package selfcheck

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"confucius-gw/internal/host/routes"
	"confucius-gw/internal/observe/status"
	"confucius-gw/tunnel"
)

// The functions here make do with a dump that failed or was interrupted. They only explain.

// Explain describes traffic that goes unseen in the download, the upload or both. With neither it returns nil.
func Explain(link netlink.Link, site tunnel.Site, download, upload bool) *status.Problem {
	name, what := link.Attrs().Name, "traffic"
	switch {
	case !upload && !download:
		return nil
	case !upload:
		what = "download"
	case !download:
		what = "upload"
	}
	doubt := &Doubt{"its packets are of a kind that is left alone, such as multicast, or IPsec that esp4_offload has decrypted",
		"see what is not shaped in the manual's limits.md"}
	if redirect := Redirect(link); download && redirect != nil {
		doubt = redirect
	} else if download && site.NoDownload != "" {
		doubt = doubtOf(site.NoDownload)
	} else if upload && site.NoUpload != "" {
		doubt = doubtOf(site.NoUpload)
	} else if upper := busiestOn(link); upper != "" {
		doubt = &Doubt{fmt.Sprintf("it may belong to %s, which lies on %s", upper, name), fmt.Sprintf("name %s with -i or in the config", upper)}
	}
	return &status.Problem{ID: status.NotShaping, Message: fmt.Sprintf("most of the %s on %s goes past the gateway: %s", what, name, doubt.Cause), Remedy: doubt.Remedy}
}

// Harm describes how the detour cuts traffic, or returns nil.
func Harm(name string, download, upload Finding, unheard bool) *status.Problem {
	var doubt Doubt
	switch {
	case upload.Lost:
		doubt = Doubt{name + " does not send the upload that is put back", "look at its tc filters; if it is a tunnel, name the interface that carries it with -i"}
	case download.Lost:
		doubt = Doubt{"the download that is put back does not reach " + name, "look at its tc filters and netdev chains, which see each packet twice"}
	case unheard && !download.Busy:
		doubt = Doubt{"devices do not hear the servers' answers that are put back", "look for a firewall rule that needs a mark set before " + name + "'s ingress"}
	default:
		return nil
	}
	return &status.Problem{ID: status.NotShaping, Message: "the gateway has stepped aside, as " + doubt.Cause, Remedy: doubt.Remedy}
}

// Doubts lists what may keep traffic from a new detour.
func Doubts(wan netlink.Link, site tunnel.Site) []*Doubt {
	all := []*Doubt{Redirect(wan), doubtOf(site.NoDownload), doubtOf(site.NoUpload)}
	return slices.DeleteFunc(all, func(d *Doubt) bool { return d == nil })
}

// doubtOf parts a Site's reason, which ends in its remedy.
func doubtOf(reason string) *Doubt {
	if cause, remedy, ok := strings.Cut(reason, "; "); ok {
		return &Doubt{cause, remedy}
	}
	return nil
}

// Doubt is something about the host that may keep traffic from the gateway.
type Doubt struct{ Cause, Remedy string }

func (d *Doubt) Error() string { return d.Cause + "; " + d.Remedy }

// Redirect looks for a tc filter that takes the download first, as SQM's does.
func Redirect(wan netlink.Link) *Doubt {
	filters, _ := netlink.FilterList(wan, netlink.HANDLE_MIN_INGRESS)
	for _, filter := range filters {
		for _, action := range actionsOf(filter) {
			if m, ok := action.(*netlink.MirredAction); ok && m.MirredAction == netlink.TCA_EGRESS_REDIR {
				name := wan.Attrs().Name
				return &Doubt{
					fmt.Sprintf("a tc filter on the ingress of %s redirects packets to %s", name, nameOf(m.Ifindex)),
					fmt.Sprintf("stop SQM, or run `tc filter del dev %s ingress`", name),
				}
			}
		}
	}
	return nil
}

func actionsOf(filter netlink.Filter) []netlink.Action {
	switch f := filter.(type) {
	case *netlink.U32:
		return f.Actions
	case *netlink.MatchAll:
		return f.Actions
	case *netlink.Flower:
		return f.Actions
	}
	return nil
}

func nameOf(index int) string {
	link, err := netlink.LinkByIndex(index)
	if err != nil {
		return "a device that is gone"
	}
	return link.Attrs().Name
}

// WrongInterface notices an interface that has no default route, in any table, while another has. A bridge's port needs none,
// nor does the port that PPPoE runs on.
func WrongInterface(wan netlink.Link) *status.Problem {
	outward := routes.Outward()
	if len(outward) == 0 || wan.Attrs().MasterIndex != 0 || len(routes.Through(wan.Attrs().Index)) > 0 || carriesPPPoE(wan.Attrs().Name) {
		return nil
	}
	if upper, err := netlink.LinkByIndex(outward[0].Link); err == nil && upper.Type() == "macvlan" && upper.Attrs().ParentIndex == wan.Attrs().Index {
		return nil // its frames are shaped on the port too
	}
	other := nameOf(outward[0].Link)
	return &status.Problem{
		ID:      status.WrongInterface,
		Message: fmt.Sprintf("the default route leads through %s, not %s; on the LAN's side, download and upload are swapped and devices cannot be told apart", other, wan.Attrs().Name),
		Remedy:  fmt.Sprintf("if %s is the WAN, name it with -i or in the config", other),
	}
}

func carriesPPPoE(name string) bool {
	sessions, _ := os.ReadFile("/proc/thread-self/net/pppoe") // a kernel without PPPoE has none
	return slices.Contains(strings.Fields(string(sessions)), name)
}

// busiestOn names the VLAN on an interface that has received most, if there is one.
func busiestOn(wan netlink.Link) (name string) {
	links, _ := netlink.LinkList()
	var most uint64
	for _, link := range links {
		a := link.Attrs()
		if link.Type() == "vlan" && a.ParentIndex == wan.Attrs().Index && a.Statistics != nil && a.Statistics.RxBytes > most {
			name, most = a.Name, a.Statistics.RxBytes
		}
	}
	return name
}
