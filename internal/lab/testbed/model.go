package testbed

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/observe/gauge"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// Model is all that lies between the clients and the servers: Wi-Fi, the gateway's own engine and the line.
// It has no clock of its own, and is not safe for concurrent use.
type Model struct {
	engine             *engine.Engine
	down, up           *wire
	air                *air // nil without Wi-Fi
	routers            modelRouters
	toClient, toServer func(packet []byte)

	local     [2][]netip.Prefix
	multicast shaper.Bytes

	now           shaper.Instant
	gauge         gauge.Gauge
	read, counted shaper.Instant // the gauge, and multicast
}

// NewModel builds one that hands packets to the given functions as they arrive. Those may send.
func NewModel(spec Spec, toClient, toServer func(packet []byte)) (*Model, error) {
	if spec.System.Linux() {
		return nil, fmt.Errorf("%s is the kernel's; add -kernel", spec.System)
	}
	cfg, err := conf.Read(strings.NewReader(spec.Config()))
	if err != nil {
		return nil, err
	}
	m := &Model{engine: engine.New(cfg, engine.Options{}), toClient: toClient, toServer: toServer, routers: modelRouters{Routers: spec.Routers}}
	m.down, m.up = newWires(&spec)
	for _, d := range track.Directions {
		m.local[d] = m.engine.Local(d, []netip.Prefix{neighbourWAN.Masked()})
	}
	m.air = newAir(&spec, 0, m.atStation, m.fromLAN)
	return m, nil
}

// FromClient takes a packet from the LAN.
func (m *Model) FromClient(raw []byte, now shaper.Instant) {
	m.now = now
	if s := m.air.station(clientAt(header.IPv4(raw).SourceAddress())); s != nil {
		m.air.up(s, raw, now)
	} else {
		m.fromLAN(raw)
	}
}

// clientAt returns the number of the client that has an address, or -1.
func clientAt(addr tcpip.Address) int {
	if b := addr.As4(); b[2] == ClientAddr(0).As4()[2] {
		return int(b[3]) - firstClient
	}
	return -1
}

// In a Model, ARP is an IPv4 header of another version, with the device's address at both ends.
func isARP(raw []byte) bool { return header.IPVersion(raw) != header.IPv4Version }

// ask sends ARP to a device.
func (m *Model) ask(addr netip.Addr) {
	arp := ipv4Packet(addr, addr, 0, 0, nil)
	arp[0] = 0
	if s := m.air.station(clientAt(header.IPv4(arp).SourceAddress())); s != nil && !m.air.AnswersARP {
		m.air.down(s, arp, m.now)
	} else {
		m.fromLAN(arp)
	}
}

func (m *Model) atStation(raw []byte) {
	if isARP(raw) {
		m.FromClient(raw, m.now)
	} else {
		m.toClient(raw)
	}
}

func (m *Model) fromLAN(raw []byte) {
	if isARP(raw) {
		m.engine.Answered(netip.AddrFrom4(header.IPv4(raw).SourceAddress().As4()), m.now)
	} else {
		m.enter(track.Upload, raw)
	}
}

// SetWiFi changes a client's Wi-Fi. Any goroutine may call it.
func (m *Model) SetWiFi(client int, rate shaper.Rate) { m.air.station(client).rate.Store(int64(rate)) }

// FromServer takes a packet from a far end.
func (m *Model) FromServer(raw []byte, now shaper.Instant) {
	m.now = now
	if header.IPv4(raw).SourceAddress().As4() == neighbourAddr.As4() {
		m.enter(track.Download, raw)
	} else {
		m.down.put(raw, now)
	}
}

// enter does what the detour's rules do.
func (m *Model) enter(d track.Direction, raw []byte) {
	ip := header.IPv4(raw)
	far := [2]tcpip.Address{track.Download: ip.SourceAddress(), track.Upload: ip.DestinationAddress()}[d]
	switch {
	case header.IsV4MulticastAddress(ip.DestinationAddress()):
		m.multicast += shaper.Bytes(len(raw))
	case !m.engine.Diverts(d), classify.Within(m.local[d], netip.AddrFrom4(far.As4())):
		m.leave(d, raw)
	default:
		m.engine.Offer(d, &frame.Packet{Data: raw}, m.now)
	}
}

func (m *Model) leave(d track.Direction, raw []byte) {
	to := header.IPv4(raw).DestinationAddress()
	switch s := m.air.station(clientAt(to)); {
	case to.As4() == neighbourAddr.As4():
		m.toServer(raw)
	case d == track.Upload:
		m.up.put(raw, m.now)
	case s != nil:
		m.air.down(s, raw, m.now)
	default:
		m.toClient(raw)
	}
}

// Turn moves every packet that is due, and returns when the next one is.
func (m *Model) Turn(now shaper.Instant) shaper.Instant {
	m.now = now
	m.up.deliver(now, func(raw []byte) {
		if answer, expired := m.routers.pass(raw, now); !expired {
			m.toServer(raw)
		} else if answer != nil {
			m.down.put(answer, now)
		}
	})
	m.down.deliver(now, func(raw []byte) { m.enter(track.Download, raw) })
	m.drain(track.Download)
	due := shaper.Never
	if m.air != nil {
		due = m.air.deliver(now)
	}
	m.drain(track.Upload)
	return min(due, m.down.due(now), m.up.due(now), m.engine.Due(track.Download), m.engine.Due(track.Upload))
}

func (m *Model) drain(d track.Direction) {
	for p := m.engine.Take(d, m.now); p != nil; p = m.engine.Take(d, m.now) {
		m.leave(d, p.Data)
		m.engine.Free(p)
		if q, ok := m.engine.Question(); ok {
			m.ask(q.Addr)
		}
	}
}

// Tick does what the gateway's helpers do. Call it every meter.Tick.
func (m *Model) Tick(now shaper.Instant) {
	if step := m.engine.Tick(now); step.Probes {
		m.FromClient(probePacket(step.Probe), now)
	}
	if now.Sub(m.counted) >= engine.MulticastEvery {
		m.counted = now
		m.engine.CountMulticast(m.multicast, now)
	}
	if now.Sub(m.read) >= gauge.Every {
		m.read = now
		m.engine.EndPeriod(now)
		s := m.counters(now)
		m.gauge.Read(&s)
	}
}

func (m *Model) counters(now shaper.Instant) status.Status {
	s := m.engine.Snapshot(now).Status(nil)
	s.Shaping, s.UptimeSeconds = true, time.Duration(now).Seconds()
	if problem := m.engine.RateTooHigh(); problem != nil {
		s.Problems = append(s.Problems, *problem)
	}
	return s
}

// Status is the gateway's.
func (m *Model) Status(now shaper.Instant) status.Status {
	s := m.counters(now)
	m.gauge.Describe(&s)
	return s
}

// SetISP changes the line's rates. Any goroutine may call it.
func (m *Model) SetISP(down, up shaper.Rate) {
	m.down.rate.Store(int64(down))
	m.up.rate.Store(int64(up))
}
