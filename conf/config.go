// Package conf turns gw.toml into one validated Config, and CAKE or SQM settings into gw.toml.
package conf

import (
	"net"
	"net/netip"
	"time"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Config is everything that a gateway can be told.
type Config struct {
	Interface         string // empty for the one with the default route
	Offload           bool
	Local             []netip.Prefix // far ends that do not cross the line, and are not shaped
	Download, Upload  Direction
	PaceRequests      bool // delay the upload packets that ask for more than the download can bring
	FollowWiFi        bool // keep the queue of each device's own slow hop short
	MarkCalls         bool // give calls DSCP 34 towards the LAN
	Zhuge             Zhuge
	Probes            []string // host:port, for rate "auto"
	ProbeISP          bool     // "auto" may probe the ISP's first hops
	ProbeAtFixedRates bool     // and so may fixed rates, since the file asks for it in so many words
	Listen            string   // the monitor's address; empty for none
	Monitor           Monitor
	Devices           []Device
	Rules             []classify.Rule
	Schedules         []Schedule

	// Warnings tells of settings that were accepted but may not do what their author meant.
	Warnings []string
}

// Direction is the settings of the download or the upload.
type Direction struct {
	Speed            Speed
	MinRate, MaxRate shaper.Rate // bound Auto
	Link             shaper.Link
	Queue            sched.Config
	NAT, Wash        bool
}

// Monitor is the rest of [monitor].
type Monitor struct {
	Names   []string // that it answers to, besides the machine's own
	FromWAN bool     // it answers the WAN's side too
	Leases  []string // patterns of DHCP lease files; empty for the usual ones
}

// Zhuge says whose senders get early feedback.
type Zhuge struct {
	Hosts         []netip.Prefix
	TWCCExtension uint8 // RTP header extension with the transport-wide sequence number; 0 leaves RTP alone
}

// Device is a named host on the LAN. Everything that it matches counts as one host.
// With no address and no MAC, it matches the device whose lease has its name.
type Device struct {
	Name             string
	Addresses        []netip.Prefix
	MACs             []net.HardwareAddr
	Weight           float64
	Download, Upload shaper.Rate // caps
	Tin              string      // of all its traffic that no rule gives one; empty leaves that to the DSCP
}

// ByLease reports whether the device is known by its name alone.
func (d *Device) ByLease() bool { return len(d.Addresses)+len(d.MACs) == 0 }

// Bounds on a config.
const (
	maxFileSize  = 1 << 20
	maxDevices   = 64
	maxRules     = 256
	maxSchedules = 64
	maxListed    = 64 // values under one key
)

// Default returns the config of an empty file.
func Default() Config {
	up := Direction{
		Speed: Speed{Mode: Auto}, MinRate: 256 * shaper.Kbit, NAT: true,
		Link: shaper.Link{Framing: shaper.FramingNone},
		Queue: sched.Config{
			Kind: sched.Confucius, Isolation: sched.DualSrcHost, DiffServ: classify.DiffServ3, AckFilter: sched.AckFilterOff,
			RTT: 100 * time.Millisecond, Doubling: 250 * time.Millisecond, Guard: 50 * time.Millisecond, Reserve: 0.5, ReserveOf: sched.Line,
		},
	}
	down := up
	down.Queue.Isolation, down.Queue.DiffServ, down.Queue.Ingress = sched.DualDstHost, classify.BestEffort, true
	return Config{Offload: true, PaceRequests: true, FollowWiFi: true, ProbeISP: true, Download: down, Upload: up}
}
