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
	"confucius-gw/internal/twoway"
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

// rootless is a Bed within this process: two machines, and the gateway's own pipelines between them.
type rootless struct {
	clients, servers Machine
	epoch            time.Time
	down, up         *wire
	wifi             *wire // nil unless the first client has one
	routers          modelRouters
	wake             chan struct{}
	stop, stopped    chan struct{}

	mu       sync.Mutex
	pipes    [2]*engine.Pipeline
	features *twoway.Features
	cfg      conf.Config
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
	b := &rootless{wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}), features: twoway.New(0), cfg: cfg}
	b.clients, b.servers, b.epoch = clients, servers, time.Now().Add(-time.Hour)
	b.down, b.up = newWires(&spec)
	if b.routers.Routers = spec.Routers; spec.WiFi != 0 {
		b.wifi = &wire{limit: spec.WiFi.BytesIn(wifiQueue)}
		b.wifi.rate.Store(int64(spec.WiFi))
	}
	b.features.Line.Configure(&cfg)
	for _, d := range engine.Directions {
		b.pipes[d] = engine.New(cfg, engine.Options{Direction: d, Features: b.features})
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
	for d, v := range b.features.Line.Step(b.now()) {
		if v.Changed {
			b.pipes[d].SetRate(v.Rate, b.now())
		}
	}
	if probe, due := b.features.Line.NextProbe(b.now()); due {
		b.pipes[engine.Upload].Offer(&frame.Packet{Data: probePacket(probe)}, b.now())
	}
}

// turn moves every packet that is due, and returns when the next one is.
func (b *rootless) turn(now shaper.Instant) shaper.Instant {
	b.mu.Lock()
	defer b.mu.Unlock()
	download, upload := b.pipes[engine.Download], b.pipes[engine.Upload]
	b.servers.Collect(func(raw []byte) { b.down.put(raw, now) })
	b.clients.Collect(func(raw []byte) { upload.Offer(&frame.Packet{Data: raw}, now) })
	arrives := b.down.deliver(now, func(raw []byte) { download.Offer(&frame.Packet{Data: raw}, now) })
	for p := download.Take(now); p != nil; p = download.Take(now) {
		if b.wifi != nil && p.Info.Dst.IP() == ClientAddr(0) {
			b.wifi.put(p.Data, now)
		} else {
			b.clients.Inject(p.Data)
		}
		download.Free(p)
	}
	for p := upload.Take(now); p != nil; p = upload.Take(now) {
		b.up.put(p.Data, now)
		upload.Free(p)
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
	return min(arrives, departs, download.Due(), upload.Due())
}

func (b *rootless) setRate(d engine.Direction, rate shaper.Rate) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pipes[d].SetRate(rate, b.now())
}

func (b *rootless) Path(client, server int) traffic.Path {
	return traffic.Path{Client: b.clients.Host(ClientAddr(client)), Server: b.servers.Host(ServerAddr(server))}
}

func (b *rootless) SetRates(down, up shaper.Rate) error {
	for d, rate := range []shaper.Rate{down, up} {
		if rate != 0 {
			b.setRate(engine.Direction(d), rate)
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
	down, up := b.pipes[engine.Download].Snapshot(b.now()), b.pipes[engine.Upload].Snapshot(b.now())
	s := status.Status{Shaping: true, Problems: []status.Problem{}, Download: down.Status(), Upload: up.Status()}
	b.features.Describe(&s, &b.cfg, b.now())
	return s, nil
}

func (b *rootless) Close() {
	close(b.stop)
	<-b.stopped
	b.clients.Close()
	b.servers.Close()
}
