package engine

import (
	"time"

	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	// An unsure answer is asked for again after firstRetry, then at doubling intervals up to refreshEvery.
	firstRetry   = 10 * time.Millisecond
	refreshEvery = 20 * time.Second
	mostDoubled  = 12 // which passes refreshEvery

	// Without an entry in conntrack, the WAN's address says nothing of whose a connection is, unless that lasts for so many lookups.
	doubtedLookups = 4
)

// label fills in what the policy decides of a packet.
func (e *Engine) label(p *sched.Packet) *track.Treatment {
	c := p.Conn
	if c == nil {
		c = e.standIn(p)
	}
	if !c.Settled {
		e.settle(c)
	}
	t := &c.Half[p.Way].Treatment
	p.Device, p.Weight, p.Limit, p.Tin = t.Device, t.Weight, t.Limit, e.policy.TinOf(p.Way, t, &p.Info)
	p.Src, p.Dst, p.Onward = c.Far, t.Device, shaper.Unlimited
	if p.Way == track.Upload {
		p.Src, p.Dst = t.Device, c.Far
	} else if s := e.stationOf(p.Conn); s != nil {
		p.Onward = s.RateFor(p)
	}
	return t
}

// standIn returns a record that lasts until the next call.
func (e *Engine) standIn(p *sched.Packet) *track.Conn {
	key := p.Info.FlowKey(p.Data)
	if p.Way == track.Upload {
		key = key.Reverse()
	}
	e.spare.Start(&key, p.Arrived)
	return &e.spare
}

// settle works out a connection's device and treatments from its host. Until that is known, it is nobody's in the statistics.
func (e *Engine) settle(c *track.Conn) {
	if !c.Known {
		c.Host, c.Known = track.Host{Addr: c.Key.Dst.IP()}, e.Lookup == nil
	}
	who := e.policy.Identify(&c.Host)
	if c.Known {
		c.Device = e.devices.Enter(who, &c.Host)
		e.review(c.Device)
	}
	c.Far = e.hasher.Host(&c.Key.Src)
	c.Treat(e.policy.Decide(c, who, track.Download), e.policy.Decide(c, who, track.Upload))
	c.Favour = e.policy.Favour(&c.Half[track.Download].Treatment)
}

// review brings a device's terms up to date, as an order may name a host that it has only just been seen as. All its packets must agree on them.
func (e *Engine) review(d *track.Device) {
	before := d.Terms
	if d.Terms = e.policy.TermsOf(d); d.Terms == before || before == (track.Terms{}) {
		return
	}
	for c := range e.conns.All() {
		c.Settled = c.Settled && c.Device != d
	}
}

// isPaused reports whether a connection, which may be nil, is that of a paused device. The gateway's own never is, even if a [[device]] takes it in.
func (e *Engine) isPaused(c *track.Conn) bool {
	if len(e.household.Orders) == 0 {
		return false
	}
	device := e.devices.Of(c)
	return device != nil && device.Terms.Paused && !c.Host.Self
}

// lookUp reads the answers that have come, and asks for a connection's host if that is due. It never waits.
func (e *Engine) lookUp(c *track.Conn, now shaper.Instant) {
	e.readAnswers()
	if now < c.AskAt {
		return
	}
	c.AskAt = now.Add(firstRetry)
	// First packets may fill only half the line, so that a flood of them leaves room for real connections.
	queries := e.Lookup.Queries
	if len(queries) == cap(queries) || c.Born == now && len(queries) > cap(queries)/2 {
		return
	}
	queries <- track.Query{Flow: c.Hash, Key: c.Key, NAT: e.policy.LooksBehindNAT()}
	c.AskAt = now.Add(min(firstRetry<<c.Lookups, refreshEvery))
	c.Lookups = min(c.Lookups+1, mostDoubled)
}

func (e *Engine) readAnswers() {
	for range len(e.Lookup.Answers) {
		a := <-e.Lookup.Answers
		c := e.conns.Find(a.Flow)
		if c == nil {
			continue
		}
		if a.LAN.IsValid() {
			c.LAN = a.LAN
		}
		if a.Sure || !a.Host.Self || c.Lookups > doubtedLookups {
			c.Host, c.Known = a.Host, true
			e.settle(c)
		}
		if a.Sure {
			c.AskAt = c.AskAt.Add(refreshEvery)
		}
	}
}
