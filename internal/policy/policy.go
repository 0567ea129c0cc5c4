// Package policy says what the settings mean for a device, a connection and a packet. Its answers depend on nothing else, and it changes nothing.
//
//	devices.go  who a host is, and whom a name means
//	orders.go   what schedules and commands change
package policy

import (
	"net/netip"
	"slices"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/domain"
	"confucius-gw/internal/track"
)

// expedited is the DSCP of voice.
const expedited = 46

// Policy is one config and the household's present state, made ready for questions.
type Policy struct {
	Config conf.Config      // with each direction's diffserv that of the tins which it needs
	Tins   [2]classify.Tins // those tins, with the DSCPs that the config's own diffserv gives them

	hasher   *classify.Hasher
	devices  []configured
	heaviest float64 // of all weights
	rules    []rule
	orders   []Order
	ordered  [][]target // by each order
}

type rule struct {
	*classify.Rule
	devices []target
	tins    [2]uint8
}

// New makes a policy. With the same hasher, a device has the same ID in each.
func New(cfg conf.Config, h *Household, hasher *classify.Hasher) *Policy {
	p := &Policy{Config: cfg, hasher: hasher, heaviest: 1, orders: h.Orders}
	for i := range cfg.Devices {
		p.devices, p.heaviest = append(p.devices, p.configure(&cfg.Devices[i], h)), max(p.heaviest, cfg.Devices[i].Weight)
	}
	for i := range cfg.Rules {
		p.rules = append(p.rules, rule{Rule: &cfg.Rules[i], devices: p.targets(cfg.Rules[i].Devices, h)})
	}
	for i := range h.Orders {
		p.ordered, p.heaviest = append(p.ordered, p.targets(h.Orders[i].Devices, h)), max(p.heaviest, h.Orders[i].Weight)
	}
	for _, d := range track.Directions {
		p.layOutTins(d)
	}
	return p
}

// layOutTins adds those that devices and rules need. DSCPs and other rules go on meaning what they do without them.
func (p *Policy) layOutTins(d track.Direction) {
	mode, tins := &p.Of(d).Queue.DiffServ, &p.Tins[d]
	own := mode.Tins()
	*mode = p.Config.TinsOf(p.Of(d))
	*tins = mode.Tins()
	for code, tin := range own.Of {
		tins.Of[code], _ = tins.Named(own.List[tin].Name)
	}
	for i := range p.rules {
		r := &p.rules[i]
		name := r.Tin
		if !conf.AddsTins(r.Rule) {
			tin, _ := own.Named(name) // conf has checked the name
			name = own.List[tin].Name
		}
		r.tins[d] = p.tinNamed(d, name)
	}
}

func (p *Policy) tinNamed(d track.Direction, name string) uint8 {
	tin, _ := p.Tins[d].Named(name) // as above
	return tin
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

// NeedsDomains reports whether a rule has any.
func (p *Policy) NeedsDomains() bool {
	return slices.ContainsFunc(p.rules, func(r rule) bool { return len(r.Domains) > 0 })
}

// Decide says how one direction of a connection is treated, given who its host is.
func (p *Policy) Decide(c *track.Conn, who track.Identity, d track.Direction) track.Treatment {
	host, device := &c.Host, c.Device
	if outside := c.Key.Dst.IP(); !p.Of(d).NAT && host.Addr != outside {
		host, device = &track.Host{Addr: outside, Self: true}, nil // this direction is to see only the gateway
		who = p.Identify(host)
	}
	terms := who.Own()
	if device != nil {
		terms = device.Terms
	}
	t := track.Treatment{Device: who.ID, Limit: terms.Limits[d], Weight: float32(terms.Weight), Helped: isWithin(p.Config.Zhuge.Hosts, host)}
	if who.Tin != "" {
		t.Tin, t.Ruled = p.tinNamed(d, who.Tin), true
	}
	key := c.Key
	key.Dst = host.Addr.As16()
	for i := range p.rules {
		if r := &p.rules[i]; r.matches(&key, c.Site.Domain, device) {
			if t.Call = r.Call; r.Tin != "" {
				t.Tin, t.Ruled = r.tins[d], true
			}
			break
		}
	}
	if terms.Boosted && p.yields(d, &t) {
		t.Tin = p.Tins[d].Of[0]
	}
	return t
}

func (r *rule) matches(key *classify.Key, site string, device *track.Device) bool {
	return r.Matches(key) && (len(r.devices) == 0 || device != nil && covers(r.devices, device)) &&
		(len(r.Domains) == 0 || slices.ContainsFunc(r.Domains, func(name string) bool { return domain.Within(site, name) }))
}

// yields reports whether the settings put a connection in the tin for bulk.
func (p *Policy) yields(d track.Direction, t *track.Treatment) bool {
	return t.Ruled && t.Tin != p.Tins[d].Of[0] && t.Tin == p.tinNamed(d, "bulk")
}

// tinFavour is how much more a download's requests weigh in a tin with priority, and how much less in the one for bulk.
const tinFavour = 16

// Favour returns the weight of a download's tin. The pacer needs it, since it leaves the scheduler too little queue for tins to decide.
func (p *Policy) Favour(t *track.Treatment) float32 {
	switch {
	case p.yields(track.Download, t):
		return 1.0 / tinFavour
	case t.Ruled && t.Tin > p.Tins[track.Download].Of[0]:
		return tinFavour * float32(p.Tins[track.Download].List[t.Tin].Threshold) / 2
	}
	return 1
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
