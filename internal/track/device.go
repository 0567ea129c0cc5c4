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
	Weight     float64
	Limits     [2]shaper.Rate
}

// Device is one device on the LAN, in both directions and by all of its addresses.
type Device struct {
	Identity
	Host      Host // as last seen
	Addresses []netip.Addr

	Total  [2]Tally // of IP bytes
	Recent [2]Tally // in the last period
	before [2]Tally // Total, as that ended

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

// Enter returns a host's device. In a full table a new one replaces the one that has sent least.
func (ds *Devices) Enter(who Identity, host *Host) *Device {
	d := ds.byID[who.ID]
	if d == nil {
		if len(ds.list) == maxDevices {
			ds.remove(slices.MinFunc(ds.list, func(a, b *Device) int { return cmp.Compare(a.Sent(), b.Sent()) }))
		}
		d = &Device{}
		ds.list, ds.byID[who.ID] = append(ds.list, d), d
	}
	d.Identity, d.Host = who, *host
	// The same machine may have been known by another identity, as before its MAC was. With another MAC it is a new holder of the lease.
	if old := ds.byAddress[host.Addr]; old != nil && old != d && (!old.Host.HasMAC() || !host.HasMAC() || old.Host.MAC == host.MAC) {
		old.Addresses = slices.DeleteFunc(old.Addresses, func(a netip.Addr) bool { return a == host.Addr })
		if len(old.Addresses) == 0 {
			ds.merge(old, d)
		}
	}
	ds.give(d, host.Addr)
	return d
}

// Reidentify is called when the settings have changed. A device keeps its counts under its new identity, and those that now share one become one.
func (ds *Devices) Reidentify(identify func(*Host) Identity) {
	clear(ds.byID)
	for _, d := range slices.Clone(ds.list) {
		who := identify(&d.Host)
		if same := ds.byID[who.ID]; same != nil {
			ds.merge(d, same)
		} else {
			d.Identity, ds.byID[who.ID] = who, d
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

// Sent returns the bytes of both directions.
func (d *Device) Sent() shaper.Bytes { return d.Total[Download].Bytes + d.Total[Upload].Bytes }

func (ds *Devices) give(d *Device, addr netip.Addr) {
	ds.byAddress[addr] = d
	if slices.Contains(d.Addresses, addr) {
		return
	}
	if len(d.Addresses) == maxAddresses {
		ds.take(d, d.Addresses[0])
		d.Addresses = slices.Delete(d.Addresses, 0, 1)
	}
	d.Addresses = append(d.Addresses, addr)
}

func (ds *Devices) take(d *Device, addr netip.Addr) {
	if ds.byAddress[addr] == d {
		delete(ds.byAddress, addr)
	}
}

func (ds *Devices) merge(from, into *Device) {
	for way := range from.Total {
		into.Total[way].add(from.Total[way])
		into.Recent[way].add(from.Recent[way])
		into.before[way].add(from.before[way])
	}
	for _, addr := range from.Addresses {
		if ds.byAddress[addr] == from {
			ds.give(into, addr)
		}
	}
	ds.remove(from)
}

func (ds *Devices) remove(d *Device) {
	for _, addr := range d.Addresses {
		ds.take(d, addr)
	}
	if ds.byID[d.ID] == d {
		delete(ds.byID, d.ID)
	}
	ds.list = slices.DeleteFunc(ds.list, func(other *Device) bool { return other == d })
	*d = Device{gone: true}
}
