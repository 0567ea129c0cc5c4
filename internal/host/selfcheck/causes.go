package selfcheck

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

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
	doubt := &Doubt{"its packets are of a kind that is left alone, such as IPsec that esp4_offload has decrypted",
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
