package testbed

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/line/meter"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// Machine is the hosts on one side of a rootless bed.
type Machine interface {
	Host(netip.Addr) traffic.Host
	Inject(packet []byte)
	Collect(func(packet []byte)) // hands over what it has sent
	OnSend(func())
	Close()
}

// rootless is a Bed within this process: two machines, and the gateway's own engine between them.
type rootless struct {
	clients, servers Machine
	epoch            time.Time
	down, up         *wire
	wifi             *wire // nil unless the first client has one
	routers          modelRouters
	wake             chan struct{}
	stop, stopped    chan struct{}

	mu     sync.Mutex
	engine *engine.Engine
}

// NewRootless builds a bed that needs no privileges and no network.
func NewRootless(spec Spec) (Bed, error) {
	clients, err1 := newMachine(ClientAddr)
	servers, err2 := newMachine(ServerAddr)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	return Between(clients, servers, spec)
}

// Between builds a rootless bed between two machines.
func Between(clients, servers Machine, spec Spec) (Bed, error) {
	if spec.System.Linux() {
		return nil, fmt.Errorf("%s is the kernel's; add -kernel", spec.System)
	}
	cfg, err := conf.Read(strings.NewReader(spec.Config()))
	if err != nil {
		return nil, err
	}
	b := &rootless{wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}), engine: engine.New(cfg, engine.Options{})}
	b.clients, b.servers, b.epoch = clients, servers, time.Now().Add(-time.Hour)
	b.down, b.up = newWires(&spec)
	if b.routers.Routers = spec.Routers; spec.WiFi != 0 {
		b.wifi = &wire{limit: spec.WiFi.BytesIn(wifiQueue)}
		b.wifi.rate.Store(int64(spec.WiFi))
	}
	b.clients.OnSend(b.sent)
	b.servers.OnSend(b.sent)
	go b.run()
	return b, nil
}

func (b *rootless) now() shaper.Instant { return shaper.Instant(time.Since(b.epoch)) }

func (b *rootless) sent() {
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

func (b *rootless) run() {
	defer close(b.stopped)
	timer, ticker := time.NewTimer(0), time.NewTicker(meter.Tick)
	defer ticker.Stop()
	for {
		select {
		case <-b.stop:
			return
		case <-b.wake:
		case <-timer.C:
		case <-ticker.C:
			b.stepRates()
		}
		timer.Reset(min(b.turn(b.now()).Sub(b.now()), time.Second))
	}
}

func (b *rootless) stepRates() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if step := b.engine.Tick(b.now()); step.Probes {
		b.engine.Offer(track.Upload, &frame.Packet{Data: probePacket(step.Probe)}, b.now())
	}
}

// turn moves every packet that is due, and returns when the next one is.
func (b *rootless) turn(now shaper.Instant) shaper.Instant {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := b.engine
	b.servers.Collect(func(raw []byte) { b.down.put(raw, now) })
	b.clients.Collect(func(raw []byte) { e.Offer(track.Upload, &frame.Packet{Data: raw}, now) })
	arrives := b.down.deliver(now, func(raw []byte) { e.Offer(track.Download, &frame.Packet{Data: raw}, now) })
	for p := e.Take(track.Download, now); p != nil; p = e.Take(track.Download, now) {
		if b.wifi != nil && p.Info.Dst.IP() == ClientAddr(0) {
			b.wifi.put(p.Data, now)
		} else {
			b.clients.Inject(p.Data)
		}
		e.Free(p)
	}
	for p := e.Take(track.Upload, now); p != nil; p = e.Take(track.Upload, now) {
		b.up.put(p.Data, now)
		e.Free(p)
	}
	if b.wifi != nil {
		arrives = min(arrives, b.wifi.deliver(now, b.clients.Inject))
	}
	departs := b.up.deliver(now, func(raw []byte) {
		if answer, expired := b.routers.pass(raw, now); !expired {
			b.servers.Inject(raw)
		} else if answer != nil {
			b.down.put(answer, now)
			b.sent()
		}
	})
	return min(arrives, departs, e.Due(track.Download), e.Due(track.Upload))
}

func (b *rootless) setRate(d track.Direction, rate shaper.Rate) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.engine.SetRate(d, rate, b.now())
}

func (b *rootless) Path(client, server int) traffic.Path {
	return traffic.Path{Client: b.clients.Host(ClientAddr(client)), Server: b.servers.Host(ServerAddr(server))}
}

func (b *rootless) SetRates(down, up shaper.Rate) error {
	for d, rate := range []shaper.Rate{down, up} {
		if rate != 0 {
			b.setRate(track.Direction(d), rate)
		}
	}
	return nil
}

func (b *rootless) SetISP(down, up shaper.Rate) {
	b.down.rate.Store(int64(down))
	b.up.rate.Store(int64(up))
}

func (b *rootless) SetDetour(from netip.Addr, more time.Duration) {
	b.down.detour.Store(&detour{from, more})
}

func (b *rootless) Status() (status.Status, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := b.engine.Snapshot(b.now()).Status(nil)
	s.Shaping = true
	return s, nil
}

func (b *rootless) Close() {
	close(b.stop)
	<-b.stopped
	b.clients.Close()
	b.servers.Close()
}
