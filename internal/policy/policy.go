// Package policy says what the settings mean for a device, a connection and a packet. Its answers depend on nothing else, and it changes nothing.
package policy

import (
	"bytes"
	"encoding/binary"
	"hash/crc64"
	"net"
	"net/netip"
	"slices"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/track"
)

// expedited is the DSCP of voice.
const expedited = 46

// Policy is one config, made ready for questions.
type Policy struct {
	Config conf.Config
	Tins   [2]classify.Tins

	hasher  *classify.Hasher
	devices []track.Identity // of each [[device]]
}

// New makes a config's policy. With the same hasher, a device has the same ID in each.
func New(cfg conf.Config, hasher *classify.Hasher) *Policy {
	p := &Policy{Config: cfg, hasher: hasher}
	for _, d := range track.Directions {
		p.Tins[d] = p.Of(d).Queue.DiffServ.Tins()
	}
	for _, d := range cfg.Devices {
		name := crc64.Checksum([]byte(d.Name), crc64.MakeTable(crc64.ISO))
		who := p.identity(named, binary.BigEndian.AppendUint64(nil, name))
		who.Name, who.Configured, who.Weight = d.Name, true, d.Weight
		who.Limits[track.Download], who.Limits[track.Upload] = d.Download, d.Upload
		p.devices = append(p.devices, who)
	}
	return p
}

// Of returns one direction's part of the config.
func (p *Policy) Of(d track.Direction) *conf.Direction {
	if d == track.Upload {
		return &p.Config.Upload
	}
	return &p.Config.Download
}

// Diverts reports whether a direction passes through the gateway.
func (p *Policy) Diverts(d track.Direction) bool { return p.Of(d).Speed.Mode != conf.Off }

// Local lists the far ends that a direction leaves alone. Auto also leaves the WAN's own private subnets, whose traffic says nothing of the line.
func (p *Policy) Local(d track.Direction, subnets []netip.Prefix) []netip.Prefix {
	if p.Of(d).Speed.Mode == conf.Auto {
		return slices.Concat(p.Config.Local, subnets)
	}
	return p.Config.Local
}

// Paces reports whether requests are paced, which takes both directions.
func (p *Policy) Paces() bool {
	return p.Config.PaceRequests && p.Diverts(track.Download) && p.Diverts(track.Upload)
}

// LooksBehindNAT reports whether either direction does.
func (p *Policy) LooksBehindNAT() bool { return p.Config.Download.NAT || p.Config.Upload.NAT }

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
	for i := range p.Config.Devices {
		d := &p.Config.Devices[i]
		if isWithin(d.Addresses, host) || slices.ContainsFunc(d.MACs, func(mac net.HardwareAddr) bool { return bytes.Equal(mac, host.MAC[:]) }) {
			return p.devices[i]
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

func isWithin(prefixes []netip.Prefix, host *track.Host) bool {
	return classify.Within(prefixes, host.Addr) || classify.Within(prefixes, host.Addresses...)
}

// Decide says how one direction of a connection is treated, given who its host is.
func (p *Policy) Decide(c *track.Conn, who track.Identity, d track.Direction) track.Treatment {
	host := &c.Host
	if outside := c.Key.Dst.IP(); !p.Of(d).NAT && host.Addr != outside {
		host = &track.Host{Addr: outside, Self: true} // this direction is to see only the gateway
		who = p.Identify(host)
	}
	t := track.Treatment{Device: who.ID, Limit: who.Limits[d], Weight: float32(who.Weight), Helped: isWithin(p.Config.Zhuge.Hosts, host)}
	key := c.Key
	key.Dst = host.Addr.As16()
	for i := range p.Config.Rules {
		if r := &p.Config.Rules[i]; r.Matches(&key) {
			t.Tin, _ = p.Tins[d].Named(r.Tin) // conf has checked the name
			t.Ruled, t.Call = r.Tin != "", r.Call
			break
		}
	}
	return t
}

// TinOf returns a packet's tin.
func (p *Policy) TinOf(d track.Direction, t *track.Treatment, info *classify.Info) uint8 {
	if t.Ruled {
		return t.Tin
	}
	return p.Tins[d].Of[info.DSCP()]
}

// Urgent reports whether an upload packet is in the tin for voice, or its sender says that it is a voice or builds no queue.
func (p *Policy) Urgent(tin uint8, info *classify.Info) bool {
	of := &p.Tins[track.Upload].Of
	return tin == of[expedited] && tin != of[0] || info.DSCP() == expedited || info.NQB()
}
