// Package tunnel takes packets out of the kernel at the WAN interface and puts them back at the
// same spot, as a qdisc would. Firewall, NAT and routes are neither changed nor bypassed.
//
//	upload    WAN egress  > up   > [program] > up   > WAN's queue
//	download  WAN ingress > down > [program] > down > WAN ingress
//
// Up and down are TUN devices. On Ethernet they are in TAP mode and carry whole frames, so that no route, neighbour or TTL
// is involved. The way in is an nftables table owned by a socket, and the way back is a tc filter on each device, so everything
// vanishes with the process. A direction is diverted only while its Port gets a heartbeat, so a hung process is bypassed too.
package tunnel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"confucius-gw/internal/host/routes"
	"confucius-gw/shaper"
)

// Errors that callers act on.
var (
	ErrNoInterface = errors.New("no such interface")
	ErrBusy        = errors.New("another confucius-gw is shaping it; see `confucius-gw status`")
)

// bridgeEvery is how often a bridge is looked at, as nothing announces br_netfilter.
const bridgeEvery = time.Second

// Detour is the path through the program for one WAN interface.
type Detour struct {
	Download, Upload *Port

	wan     netlink.Link // as it was at Open
	site    atomic.Pointer[Site]
	devices []*device
	entry   *device // where the download is sent: its Port's device, or one before that
	beats   *device
	table   *table
	noIPsec bool // the kernel has none
	events  *mdnetlink.Conn
	stats   *mdnetlink.Conn

	rulesMu   sync.Mutex // held while what follows is put into the table
	local     Local
	withdrawn bool
}

// Open builds the detour. No packet takes it until a Port's first heartbeat.
func Open(wan string, offload bool) (d *Detour, err error) {
	if err := CheckPrivileges(); err != nil {
		return nil, err
	}
	d = &Detour{}
	if err := d.build(wan, offload); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Detour) build(name string, offload bool) (err error) {
	// Subscribing first means that no change is missed between looking and listening.
	if d.events, err = mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Groups: unix.RTMGRP_LINK | unix.RTMGRP_TC}); err != nil {
		return fmt.Errorf("listening for changes of interfaces: %w", err)
	}
	if d.stats, err = mdnetlink.Dial(unix.NETLINK_ROUTE, nil); err != nil {
		return fmt.Errorf("a socket to read interfaces' counters: %w", err)
	}
	if d.wan, err = FindWAN(name); err != nil {
		return err
	}
	site := siteOf(d.wan, 0)
	d.site.Store(&site)
	if err := d.openDevices(&site, offload); err != nil {
		return fmt.Errorf("%s: %w", d.wan.Attrs().Name, err)
	}
	beatsOn := site.loopback
	if beatsOn == "" {
		beatsOn = d.beats.name
	}
	if d.table, err = createTable(site.Link, beatsOn); err != nil {
		return err
	}
	if err = d.table.setRules(d.rules()); errors.Is(err, unix.EOPNOTSUPP) {
		d.noIPsec = true
		err = d.table.setRules(d.rules())
	}
	return err
}

func (d *Detour) openDevices(site *Site, offload bool) error {
	var err error
	open := func(role string, carries cargo, offload bool) (dev *device) {
		if err == nil {
			if dev, err = openDevice(deviceName(role, site.Link), carries, offload); err == nil {
				d.devices = append(d.devices, dev)
			}
		}
		return dev
	}
	frames, carries := site.mac != "", barePackets
	if frames {
		carries = wholeFrames
	}
	up, down := open("u", carries, offload), open("d", carries, offload)
	d.entry, d.beats = down, open("h", onlyHeartbeats, false)
	if !frames {
		// On the way in, this strips what a tunnel has left before the IP header. On the way back, it marks the packet as another host's.
		d.entry = open("b", wholeFrames, offload)
	}
	if err != nil {
		return err
	}
	errs := []error{up.redirect(written, netlink.TCA_EGRESS_REDIR, site.index), d.entry.redirect(written, netlink.TCA_INGRESS_REDIR, site.index)}
	if !frames {
		errs = append(errs, d.entry.redirect(sent, netlink.TCA_EGRESS_REDIR, down.index))
	}
	if site.loopback != "" {
		errs = append(errs, d.beats.redirect(written, netlink.TCA_INGRESS_REDIR, loopbackIndex))
	}
	answered := newAnswered()
	d.Download, d.Upload = newPort(downloadSide, down, d.entry, d.beats, answered), newPort(uploadSide, up, up, d.beats, answered)
	return errors.Join(errs...)
}

// Site says where the detour meets the WAN now. Any goroutine may call it.
func (d *Detour) Site() Site { return *d.site.Load() }

// Follow keeps the detour in step with the host until ctx ends. It returns an error when the
// detour is beyond repair, and then the caller should close it and open another.
func (d *Detour) Follow(ctx context.Context) error {
	stop := context.AfterFunc(ctx, func() { _ = d.events.SetReadDeadline(time.Unix(1, 0)) })
	defer stop()
	raw, err := d.events.SyscallConn()
	if err != nil {
		return err
	}
	drain := func(fd uintptr) bool { return routes.Heard(int(fd)) }
	for {
		if d.wan.Type() == "bridge" {
			_ = d.events.SetReadDeadline(time.Now().Add(bridgeEvery)) // a closed socket fails the read too
		}
		if err := raw.Read(drain); ctx.Err() != nil {
			return nil
		} else if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		if err := d.sync(); err != nil {
			return err
		}
		time.Sleep(20 * time.Millisecond) // bounds the work in a storm of changes
	}
}

func (d *Detour) sync() error {
	for _, dev := range d.devices {
		if err := dev.check(); err != nil {
			return err
		}
	}
	name := d.wan.Attrs().Name
	wan, err := FindWAN(name)
	if err != nil {
		return err
	}
	old := d.Site()
	switch site := siteOf(wan, old.index); {
	case wan.Attrs().Index != d.wan.Attrs().Index:
		return fmt.Errorf("%s was created anew", name)
	case site.index != old.index || site.Link != old.Link:
		return fmt.Errorf("%s is now best shaped at %s", name, site.Link)
	case site.loopback != old.loopback:
		return errors.New("the loopback has changed")
	case site != old:
		d.site.Store(&site)
		d.rulesMu.Lock()
		defer d.rulesMu.Unlock()
		return d.table.setRules(d.rules())
	}
	return nil
}

// Missed counts packets that did not reach the program.
type Missed struct {
	Bypassed uint64 // went their normal way, unshaped
	Overrun  uint64 // were lost because the program did not read in time
}

// Missed reads the kernel's counters. Any goroutine may call it.
func (d *Detour) Missed() (download, upload Missed, err error) {
	var errs [4]error
	download.Bypassed, _, errs[0] = d.table.count(bypassed(downloadSide))
	upload.Bypassed, _, errs[1] = d.table.count(bypassed(uploadSide))
	download.Overrun, errs[2] = d.Download.device.overruns(d.stats)
	upload.Overrun, errs[3] = d.Upload.device.overruns(d.stats)
	return download, upload, errors.Join(errs[:]...)
}

// Returned counts the download that has come back to the WAN's ingress. Any goroutine may call it.
func (d *Detour) Returned() (shaper.Bytes, error) {
	_, size, err := d.table.count(returned)
	return size, err
}

// Close removes the detour. Nobody may be using its Ports.
func (d *Detour) Close() {
	// The table goes first, so that no rule sends packets to a device that is gone.
	if d.table != nil {
		d.table.close()
	}
	for _, dev := range d.devices {
		dev.close()
	}
	for _, socket := range []*mdnetlink.Conn{d.events, d.stats} {
		if socket != nil {
			socket.Close()
		}
	}
}
