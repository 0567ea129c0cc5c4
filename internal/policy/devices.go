package policy

import (
	"encoding/binary"
	"hash/crc64"
	"net"
	"net/netip"
	"slices"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/spelling"
	"confucius-gw/internal/track"
)

// marks is what hosts are known by.
type marks struct {
	prefixes []netip.Prefix
	macs     [][6]byte
	leased   bool // then a MAC that several hosts share is a repeater's, and says nothing
}

// marksOf reads addresses, prefixes and MACs. It reports whether there was one.
func marksOf(texts ...string) (m marks, ok bool) {
	for _, text := range texts {
		if addr, err := netip.ParseAddr(text); err == nil {
			addr = addr.Unmap().WithZone("")
			m.prefixes = append(m.prefixes, netip.PrefixFrom(addr, addr.BitLen()))
		} else if prefix, err := netip.ParsePrefix(text); err == nil {
			m.prefixes = append(m.prefixes, prefix)
		} else if mac, err := net.ParseMAC(text); err == nil && len(mac) == 6 {
			m.macs = append(m.macs, [6]byte(mac))
		}
	}
	return m, len(m.prefixes)+len(m.macs) > 0
}

func (h *Household) leasedTo(name string) marks {
	m, _ := marksOf(h.Leases[spelling.KeyOf(name)]...)
	m.leased = true
	return m
}

func (m *marks) match(host *track.Host) bool {
	return isWithin(m.prefixes, host) || slices.Contains(m.macs, host.MAC) && host.HasMAC() && (!m.leased || !host.SharedMAC)
}

func isWithin(prefixes []netip.Prefix, host *track.Host) bool {
	return classify.Within(prefixes, host.Addr) || classify.Within(prefixes, host.Addresses...)
}

// configured is a [[device]].
type configured struct {
	marks
	key spelling.Key
	who track.Identity
}

func (p *Policy) configure(d *conf.Device, h *Household) configured {
	name := crc64.Checksum([]byte(d.Name), crc64.MakeTable(crc64.ISO))
	c := configured{marks: marks{prefixes: d.Addresses}, key: spelling.KeyOf(d.Name), who: p.identity(named, binary.BigEndian.AppendUint64(nil, name))}
	c.who.Name, c.who.Configured, c.who.Weight, c.who.Tin = d.Name, true, d.Weight, d.Tin
	c.who.Limits[track.Download], c.who.Limits[track.Upload] = d.Download, d.Upload
	for _, mac := range d.MACs {
		if len(mac) == 6 {
			c.macs = append(c.macs, [6]byte(mac))
		}
	}
	if d.ByLease() {
		c.marks = h.leasedTo(d.Name)
	}
	return c
}

// knownBy is what tells a device from others, if not its address.
type knownBy byte

const (
	itself knownBy = iota + 1
	hardware
	named
)

// identity hashes a multicast address, which no host has.
func (p *Policy) identity(by knownBy, mark []byte) track.Identity {
	addr := classify.Addr{0: 0xff, 1: byte(by)}
	copy(addr[2:], mark)
	return track.Identity{ID: p.hasher.Host(&addr), Weight: 1}
}

// Identify says who a host is. One device is one host, so it goes by the widest that is known: the [[device]], the MAC or the address.
func (p *Policy) Identify(host *track.Host) track.Identity {
	for i := range p.devices {
		if d := &p.devices[i]; d.match(host) {
			return d.who
		}
	}
	switch {
	case host.Self:
		who := p.identity(itself, nil)
		who.Name, who.Self = "gateway", true
		return who
	case host.HasMAC() && !host.SharedMAC:
		return p.identity(hardware, host.MAC[:])
	}
	addr := classify.Addr(host.Addr.As16())
	return track.Identity{ID: p.hasher.Host(&addr), Weight: 1}
}

// target is the devices that a rule or an order names with one word.
type target struct {
	id classify.Hash // of a [[device]]
	marks
}

// targets takes each word for a [[device]]'s name, or else an address or a MAC, or else a lease's name.
func (p *Policy) targets(words []string, h *Household) (list []target) {
	for _, word := range words {
		key := spelling.KeyOf(word)
		at := slices.IndexFunc(p.devices, func(d configured) bool { return d.who.Name == word })
		if at < 0 {
			at = slices.IndexFunc(p.devices, func(d configured) bool { return d.key == key })
		}
		if m, ok := marksOf(word); at >= 0 {
			list = append(list, target{id: p.devices[at].who.ID})
		} else if ok {
			list = append(list, target{marks: m})
		} else {
			list = append(list, target{marks: h.leasedTo(word)})
		}
	}
	return list
}

// covers goes by any of a device's hosts, since they all have one share.
func covers(targets []target, d *track.Device) bool {
	for i := range targets {
		for j := range d.Hosts {
			if targets[i].id == d.ID || targets[i].match(&d.Hosts[j]) {
				return true
			}
		}
	}
	return false
}
