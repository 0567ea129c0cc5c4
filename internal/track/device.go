package track

import (
	"cmp"
	"net/netip"
	"slices"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	maxDevices   = 256
	maxAddresses = 8 // the latest of each
)

// Identity is who a host is, and what the settings say of that device.
type Identity struct {
	ID         classify.Hash
	Name       string // empty unless the settings give one
	Configured bool   // by a [[device]]
	Self       bool   // it is the gateway
	Weight     float64
	Limits     [2]shaper.Rate
	Tin        string
}

// Terms is what a device gets now.
type Terms struct {
	Weight          float64
	Limits          [2]shaper.Rate
	Boosted, Paused bool
	Order           string // the key of the first order that has changed them
}

// Own returns a device's terms while no order changes them.
func (i *Identity) Own() Terms { return Terms{Weight: i.Weight, Limits: i.Limits} }

// Device is one device on the LAN, in both directions and by all of its addresses.
type Device struct {
	Identity
	Terms Terms
	Hosts []Host // one for each address, the latest last

	Total  [2]Tally // of IP bytes
	Recent [2]Tally // in the last period
	before [2]Tally // Total, as that ended

	slot uint8
	gone bool // it has become part of another, or made room for one
}

// Devices is the devices of one line. An address belongs to one of them at a time.
type Devices struct {
	list      []*Device
	byID      map[classify.Hash]*Device
	byAddress map[netip.Addr]*Device
}

// NewDevices makes an empty table.
func NewDevices() Devices {
	return Devices{byID: map[classify.Hash]*Device{}, byAddress: map[netip.Addr]*Device{}}
}

// All returns the devices, in the order in which they came.
func (ds *Devices) All() []*Device { return ds.list }

// Of returns a connection's device, or nil.
func (ds *Devices) Of(c *Conn) *Device {
	if c == nil {
		return nil
	}
	if c.Device != nil && c.Device.gone {
		c.Device = ds.byAddress[c.Host.Addr]
	}
	return c.Device
}

// At returns the device that has an address, or nil.
func (ds *Devices) At(addr netip.Addr) *Device { return ds.byAddress[addr] }

func (ds *Devices) freeSlot() uint8 {
	var taken [maxDevices]bool
	for _, d := range ds.list {
		taken[d.slot] = true
	}
	return uint8(slices.Index(taken[:], false))
}

// Enter returns a host's device. In a full table a new one replaces the one that has sent least.
func (ds *Devices) Enter(who Identity, host *Host) *Device {
	d := ds.byID[who.ID]
	if d == nil {
		if len(ds.list) == maxDevices {
			ds.remove(slices.MinFunc(ds.list, func(a, b *Device) int { return cmp.Compare(a.Sent(), b.Sent()) }))
		}
		d = &Device{slot: ds.freeSlot()}
		ds.list, ds.byID[who.ID] = append(ds.list, d), d
	}
	d.Identity = who
	// The same machine may have been known by another identity, as before its MAC was. With another MAC it is a new holder of the lease.
	if old := ds.byAddress[host.Addr]; old != nil && old != d {
		if was := &old.Hosts[old.indexOf(host.Addr)]; !was.HasMAC() || !host.HasMAC() || was.MAC == host.MAC {
			ds.take(old, old.indexOf(host.Addr))
			if len(old.Hosts) == 0 {
				ds.merge(old, d)
			}
		}
	}
	ds.give(d, host)
	return d
}

// Reidentify is called when the settings have changed. A device keeps its counts under its new identity. Those that now
// share one become one, and of one that comes apart the latest host has the counts.
func (ds *Devices) Reidentify(identify func(*Host) Identity) {
	var strays []Host
	clear(ds.byID)
	for _, d := range slices.Clone(ds.list) {
		who := identify(d.Latest())
		for i := len(d.Hosts) - 1; i >= 0; i-- {
			if host := &d.Hosts[i]; identify(host).ID != who.ID {
				strays = append(strays, *host)
				ds.take(d, i)
			}
		}
		if same := ds.byID[who.ID]; same != nil {
			ds.merge(d, same)
		} else {
			d.Identity, ds.byID[who.ID] = who, d
		}
	}
	for i := range strays {
		if host := &strays[i]; ds.byAddress[host.Addr] == nil {
			ds.Enter(identify(host), host)
		}
	}
}

// EndPeriod brings each device's Recent up to date.
func (ds *Devices) EndPeriod() {
	for _, d := range ds.list {
		for way := range d.Total {
			d.Recent[way], d.before[way] = d.Total[way].Since(d.before[way]), d.Total[way]
		}
	}
}

// Latest returns the host that it was last seen as.
func (d *Device) Latest() *Host { return &d.Hosts[len(d.Hosts)-1] }

// Sent returns the bytes of both directions.
func (d *Device) Sent() shaper.Bytes { return d.Total[Download].Bytes + d.Total[Upload].Bytes }

func (d *Device) indexOf(addr netip.Addr) int {
	return slices.IndexFunc(d.Hosts, func(h Host) bool { return h.Addr == addr })
}

func (ds *Devices) give(d *Device, host *Host) {
	if at := d.indexOf(host.Addr); at >= 0 {
		d.Hosts = slices.Delete(d.Hosts, at, at+1)
	} else if len(d.Hosts) == maxAddresses {
		ds.take(d, 0)
	}
	d.Hosts, ds.byAddress[host.Addr] = append(d.Hosts, *host), d
}

func (ds *Devices) take(d *Device, at int) {
	if addr := d.Hosts[at].Addr; ds.byAddress[addr] == d {
		delete(ds.byAddress, addr)
	}
	d.Hosts = slices.Delete(d.Hosts, at, at+1)
}

func (ds *Devices) merge(from, into *Device) {
	for way := range from.Total {
		into.Total[way].add(from.Total[way])
		into.Recent[way].add(from.Recent[way])
		into.before[way].add(from.before[way])
	}
	for i := range from.Hosts {
		if host := &from.Hosts[i]; ds.byAddress[host.Addr] == from {
			ds.give(into, host)
		}
	}
	ds.remove(from)
}

func (ds *Devices) remove(d *Device) {
	for len(d.Hosts) > 0 {
		ds.take(d, 0)
	}
	if ds.byID[d.ID] == d {
		delete(ds.byID, d.ID)
	}
	ds.list = slices.DeleteFunc(ds.list, func(other *Device) bool { return other == d })
	*d = Device{gone: true}
}
