// Package doctor looks for what would keep the gateway from working. It changes nothing on the host.
package doctor

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"confucius-gw/internal/gateway/control"
	"confucius-gw/internal/host/lanhost"
	"confucius-gw/internal/host/routes"
	"confucius-gw/internal/host/selfcheck"
	"confucius-gw/internal/observe/status"
	"confucius-gw/tunnel"
)

// Run prints a line for each check, and reports whether the gateway can work. An empty wan stands for the default.
func Run(out io.Writer, wan string) (healthy bool) {
	healthy = true
	check := func(name, severity string, err error) bool {
		if err == nil {
			fmt.Fprintf(out, "ok    %s\n", name)
			return true
		}
		fmt.Fprintf(out, "%-5s %s: %s\n", severity, name, strings.ReplaceAll(err.Error(), "\n", "; "))
		healthy = healthy && severity != "FAIL"
		return false
	}
	privileged := check("privileges", "FAIL", tunnel.CheckPrivileges())
	hasTUN := check("TUN device", "FAIL", tunnel.CheckTUN())
	var wrong *status.Problem
	link, err := findWAN(wan)
	if err == nil {
		wan = link.Attrs().Name
	}
	if check(strings.TrimSpace("interface "+wan), "FAIL", err) {
		check("no other shaper", "warn", otherShaper(link))
		if wrong = selfcheck.WrongInterface(link, routes.OutwardLinks()); wrong != nil {
			check(string(wrong.ID), "warn", &selfcheck.Doubt{Cause: wrong.Message, Remedy: wrong.Remedy})
		}
	}
	s, unreached := control.Status(wan)
	if unreached == nil {
		for _, p := range s.Problems {
			if p.ID != status.SavedTable && (p.ID != status.WrongInterface || wrong == nil) { // which are looked for here
				check(string(p.ID), "FAIL", &selfcheck.Doubt{Cause: p.Message, Remedy: p.Remedy})
			}
		}
		for _, p := range s.Hints {
			check(string(p.ID), "warn", &selfcheck.Doubt{Cause: p.Message, Remedy: p.Remedy})
		}
	}
	if privileged {
		if hasTUN {
			severity, err := "FAIL", kernelFeatures(wan)
			if errors.Is(err, errUntested) {
				severity = "warn"
			}
			check("kernel features", severity, err)
		}
		check("conntrack", "warn", conntrack())
		check("no flow offload", "warn", flowOffload())
		if p := lanhost.CheckAsking(); p != nil && unreached != nil { // a gateway that runs speaks for itself
			check(string(p.ID), "warn", &selfcheck.Doubt{Cause: p.Message, Remedy: p.Remedy})
		}
	}
	check("firewall's boot file", "FAIL", bootFiles())
	return healthy
}

func findWAN(name string) (link netlink.Link, err error) {
	if name == "" {
		if name, err = tunnel.DefaultWAN(); err != nil {
			return nil, err
		}
	}
	return tunnel.FindWAN(name)
}

var errUntested = errors.New("not tested, as a trial needs CAP_SYS_ADMIN; start the gateway, which names whatever it lacks")

// kernelFeatures builds a whole detour in a network namespace that ends with its thread.
func kernelFeatures(wan string) error {
	if s, err := control.Status(wan); err == nil && s.Shaping {
		return nil
	}
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Unshare(unix.CLONE_NEWNET) != nil {
			result <- errUntested
			return
		}
		result <- trial()
	}()
	return <-result
}

func trial() error {
	if err := netlink.LinkAdd(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "trial"}, Mode: netlink.TUNTAP_MODE_TUN}); err != nil {
		return err
	}
	detour, err := tunnel.Open("trial", true)
	if err == nil {
		detour.Close()
	}
	return err
}

func conntrack() error {
	if err := lanhost.Check(); err != nil {
		return fmt.Errorf("%w; devices behind NAT will count as one host: run `modprobe nf_conntrack_netlink`", err)
	}
	return nil
}

func otherShaper(link netlink.Link) error {
	qdiscs, err := netlink.QdiscList(link)
	name := link.Attrs().Name
	for _, q := range qdiscs {
		if slices.Contains([]string{"cake", "cake_mq", "htb", "tbf", "hfsc", "netem"}, q.Type()) {
			return fmt.Errorf("%s has a %s qdisc, so a queue may form there; stop SQM, or run `tc qdisc del dev %[1]s root`", name, q.Type())
		}
	}
	if doubt := selfcheck.Redirect(link); doubt != nil {
		return doubt
	}
	return err
}

func bootFiles() error {
	problem, err := selfcheck.SavedTable(selfcheck.BootFiles)
	if problem != nil {
		return &selfcheck.Doubt{Cause: problem.Message, Remedy: problem.Remedy}
	}
	return err
}
