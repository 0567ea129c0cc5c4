// Package testbed builds a small home network with something in the gateway's place:
//
//	clients - gateway - ISP (delay, and perhaps a bottleneck) - servers
//
// either from gVisor's netstack within this process, or from network namespaces of its own making.
package testbed

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// System is what stands in the gateway's place: one of our schedulers by its name, or one of these.
type System string

// The systems that are not schedulers of ours.
const (
	Paper     System = "paper"   // confucius without the guard or the reserve
	Zhuge     System = "zhuge"   // confucius, with Zhuge for the first client
	Unpaced   System = "unpaced" // confucius without request pacing
	NoWiFi    System = "nowifi"  // confucius without following Wi-Fi
	PlainFQ   System = "plain"   // fq without request pacing
	Auto      System = "auto"    // confucius with no rate given
	None      System = "none"
	CAKE      System = "cake"
	FQCoDel   System = "fq_codel"
	LinuxFIFO System = "pfifo"
)

// Systems lists them all.
var Systems = []System{"confucius", "confucius-classes", "fq", "fifo", Paper, Zhuge, Unpaced, NoWiFi, PlainFQ, Auto, None, CAKE, FQCoDel, LinuxFIFO}

// Linux reports whether the system is a qdisc of the real kernel.
func (s System) Linux() bool { return slices.Contains([]System{CAKE, FQCoDel, LinuxFIFO}, s) }

// Side is one direction of a Spec.
type Side struct {
	Rate     shaper.Rate
	Auto     bool
	Keywords string       // tc-cake's, for CAKE and for us alike
	ISP      shaper.Rate  // a bottleneck beyond the gateway
	ISPQueue shaper.Bytes // what may wait there
	Flaws
}

// Spec describes a testbed.
type Spec struct {
	System       System
	Down, Up     Side
	RTT          time.Duration
	Farther      [Hosts]time.Duration // what each server adds to the RTT
	FirstWindow  int                  // the servers' TCP's, in packets; 0 is the usual 10
	Routers      Routers
	Crowd        bool              // there are CrowdSize servers, not just Hosts
	NoTimestamps bool              // in the clients' TCP, as on Windows
	VPN          bool              // the first client's traffic is inside one UDP flow
	Clients      []Client          // the first ones; there are at least Hosts
	AccessPoint  AccessPoint       // of those that have Wi-Fi
	MarkCalls    bool              // our config has mark_calls
	Seed         uint64            // of the line's flaws
	Neighbour    bool              // the WAN has a private subnet too, with a host on it
	Local        bool              // our config has local = "private"
	Confucius    map[string]string // keys of our [confucius]
	Extra        string            // more of our config
}

// Client is how a device differs from a wired Linux one.
type Client struct {
	NoTimestamps bool
	WiFi         shaper.Rate // at which its packets cross the air, at first; 0 is a cable

	// These need Wi-Fi.
	Sleeps, Scans bool
	StretchesACKs bool // as Windows does
}

// Client describes one of the clients.
func (s *Spec) Client(i int) (c Client) {
	if i < len(s.Clients) {
		c = s.Clients[i]
	}
	c.NoTimestamps = c.NoTimestamps || s.NoTimestamps
	return c
}

func (s *Spec) servers() int {
	if s.Crowd {
		return CrowdSize
	}
	return Hosts
}

// Config returns gw.toml for the spec.
func (s *Spec) Config() string {
	scheduler, extra, confucius := s.System, s.Extra, map[string]string{}
	maps.Copy(confucius, s.Confucius)
	switch s.System {
	case Paper:
		scheduler, confucius["guard"], confucius["reserve"] = "confucius", "0s", "0%"
	case Zhuge:
		scheduler, extra = "confucius", fmt.Sprintf("[zhuge]\nhosts = ['%v']\ntwcc_extension = %d\n%s", ClientAddr(0), traffic.TWCCExtension, extra)
	case Unpaced, NoWiFi, Auto:
		scheduler = "confucius"
	case PlainFQ:
		scheduler = "fq"
	case None:
		return "[download]\nrate = 'off'\n[upload]\nrate = 'off'\n"
	}
	var text strings.Builder
	if s.Local {
		text.WriteString("local = 'private'\n")
	}
	for i, side := range []Side{s.Down, s.Up} {
		speed := conf.Speed{Mode: conf.Fixed, Rate: side.Rate}
		if side.Auto || s.System == Auto {
			speed.Mode = conf.Auto
		}
		fmt.Fprintf(&text, "[%s]\nrate = '%v'\nscheduler = '%s'\ncake = '%s'\n", []string{"download", "upload"}[i], speed, scheduler, side.Keywords)
		if i == 0 && (s.System == Unpaced || s.System == PlainFQ) {
			text.WriteString("pace_requests = false\n")
		}
		if i == 0 && (s.System == NoWiFi || scheduler == "fq" || scheduler == "fifo") { // those two stand for other routers
			text.WriteString("follow_wifi = false\n")
		}
		if i == 0 && s.MarkCalls {
			text.WriteString("mark_calls = true\n")
		}
	}
	text.WriteString("[confucius]\n")
	for _, key := range slices.Sorted(maps.Keys(confucius)) {
		fmt.Fprintf(&text, "%s = %q\n", key, confucius[key])
	}
	return text.String() + extra
}

// Bed is a running testbed.
type Bed interface {
	Path(client, server int) traffic.Path
	SetRates(down, up shaper.Rate) error // of the system; 0 leaves one alone
	SetISP(down, up shaper.Rate)
	SetWiFi(client int, rate shaper.Rate)          // of one that has Wi-Fi
	SetDetour(from netip.Addr, more time.Duration) // delays one server's packets, or with the zero address all; it replaces the last
	Status() (status.Status, error)
	Close()
}

// Hosts is how many clients and servers a bed has.
const Hosts = 4

// CrowdSize is how many servers it has if the spec asks for a crowd.
const CrowdSize = 250

const firstClient = 10 // the last byte of its address

// ClientAddr returns a client's address. These and the servers' exist only inside a testbed.
func ClientAddr(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{192, 168, 77, byte(firstClient + i)})
}

// ServerAddr returns a server's address.
func ServerAddr(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 51, 100, byte(1 + i)}) }

// ErrNoStatus is returned for a system that is not ours.
var ErrNoStatus = errors.New("only confucius-gw has a status")
