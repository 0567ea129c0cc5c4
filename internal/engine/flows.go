package engine

import (
	"bytes"
	"encoding/binary"
	"hash/crc64"
	"net"
	"net/netip"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/host/lanhost"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	cachedFlows = 16384
	noDevice    = -1

	// A flow that has outlived provenAfter keeps its entry through a pause of entryHold, even in a flood.
	provenAfter = 200 * time.Millisecond
	entryHold   = 2 * time.Second

	// An unsure answer is asked for again after firstRetry, then at doubling intervals up to refreshEvery.
	firstRetry   = 10 * time.Millisecond
	refreshEvery = 20 * time.Second
)

// entry is what has been worked out about one flow, so that its later packets cost one lookup.
type entry struct {
	local, remote classify.Hash
	born, askAt   shaper.Instant
	weight        float32
	generation    uint32
	owner         uint16
	device        int8
	tin           uint8
	asked         uint8
	ruled, helped bool
}

type flowCache struct {
	table      classify.Table
	entries    []entry
	spare      entry // for a flow that finds no room
	generation uint32
}

func newFlowCache() flowCache {
	return flowCache{table: classify.NewTable(cachedFlows), entries: make([]entry, cachedFlows)}
}

func (p *Pipeline) entryOf(packet *sched.Packet, now shaper.Instant) *entry {
	if p.Lookup != nil && len(p.Lookup.Answers) > 0 {
		p.readAnswers()
	}
	c := &p.flows
	slot, cached := c.table.Find(packet.Flow)
	e := &c.entries[slot]
	if !cached {
		e = &c.spare
		if slot, cached = c.table.Claim(packet.Flow, now); cached {
			e = &c.entries[slot]
		}
		*e = entry{born: now}
	} else if now.Sub(e.born) > provenAfter {
		c.table.Hold(slot, now.Add(entryHold))
	}
	if e.generation != c.generation {
		key := p.inbound(packet)
		host := lanhost.Host{Addr: key.Dst.IP()}
		if e.owner != 0 {
			host = p.hosts.list[e.owner].last // good enough until the fresh answer comes
		}
		p.settle(e, key, &host, p.Lookup == nil || e.owner != 0)
		e.askAt = 0
	}
	if cached && p.Lookup != nil && now >= e.askAt {
		p.ask(e, packet, now)
	}
	return e
}

// inbound returns the flow's key from the far end to ours.
func (p *Pipeline) inbound(packet *sched.Packet) classify.Key {
	key := packet.Info.FlowKey(packet.Data)
	if p.Direction == Upload {
		return key.Reverse()
	}
	return key
}

// ask never waits. First packets may fill only half the line, so that a flood of them leaves room for real flows.
func (p *Pipeline) ask(e *entry, packet *sched.Packet, now shaper.Instant) {
	queries := p.Lookup.Queries
	if e.askAt = now.Add(firstRetry); len(queries) == cap(queries) || e.born == now && len(queries) > cap(queries)/2 {
		return
	}
	queries <- lanhost.Query{Flow: packet.Flow, Key: p.inbound(packet), NAT: p.settings.NAT}
	e.askAt = now.Add(min(firstRetry<<e.asked, refreshEvery))
	e.asked = min(e.asked+1, 12)
}

func (p *Pipeline) readAnswers() {
	for range len(p.Lookup.Answers) {
		a := <-p.Lookup.Answers
		slot, ok := p.flows.table.Find(a.Flow)
		if !ok {
			continue
		}
		e := &p.flows.entries[slot]
		// Without an entry in conntrack, the WAN's address says nothing of whose the flow is, unless that lasts.
		if a.Sure || !a.Self || e.asked > 4 {
			p.settle(e, a.Key, &a.Host, true)
		}
		if a.Sure {
			e.askAt = e.askAt.Add(refreshEvery)
		}
	}
}

// settle works out a flow's entry from its host. Until that is known, the flow is nobody's in the statistics.
func (p *Pipeline) settle(e *entry, inbound classify.Key, host *lanhost.Host, known bool) {
	e.generation, e.remote, e.weight = p.flows.generation, p.hasher.Host(&inbound.Src), 1
	inbound.Dst = host.Addr.As16()
	isHost := func(prefixes []netip.Prefix) bool {
		return classify.Within(prefixes, host.Addr) || classify.Within(prefixes, host.Addresses...)
	}

	// One device is one host, so the identity is the widest known: the device, the MAC or the address.
	identity, name := inbound.Dst, ""
	e.device = int8(slices.IndexFunc(p.cfg.Devices, func(d conf.Device) bool {
		return isHost(d.Addresses) || slices.ContainsFunc(d.MACs, func(mac net.HardwareAddr) bool { return bytes.Equal(mac, host.MAC[:]) })
	}))
	switch {
	case e.device != noDevice:
		d := &p.cfg.Devices[e.device]
		identity, name, e.weight = identityOf(d.Name), d.Name, float32(d.Weight)
	case host.Self:
		identity, name = classify.Addr{0: 0xff, 1: 1}, "gateway"
	case host.MAC != [6]byte{} && !host.SharedMAC:
		identity = classify.Addr{0: 0xff, 1: 2}
		copy(identity[2:], host.MAC[:])
	}
	if e.local, e.owner = p.hasher.Host(&identity), 0; known {
		e.owner = p.hosts.enter(e.local, name, host)
	}

	e.helped = isHost(p.cfg.Zhuge.Hosts)
	e.ruled = false
	for i := range p.cfg.Rules {
		if r := &p.cfg.Rules[i]; r.Matches(&inbound) {
			e.tin, _ = p.tins.Named(r.Tin)
			e.ruled = true
			break
		}
	}
}

// identityOf turns a device's name into a multicast address, which no host has.
func identityOf(name string) classify.Addr {
	sum := crc64.Checksum([]byte(name), crc64.MakeTable(crc64.ISO))
	identity := classify.Addr{0: 0xff, 1: 3}
	binary.BigEndian.PutUint64(identity[8:], sum)
	return identity
}
