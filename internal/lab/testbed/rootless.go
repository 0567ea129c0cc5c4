package testbed

import (
	"errors"
	"net/netip"
	"sync"
	"time"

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

// rootless is a Bed within this process: two machines, and a Model between them.
type rootless struct {
	clients, servers Machine
	epoch            time.Time
	wake             chan struct{}
	stop, stopped    chan struct{}

	mu sync.Mutex
	*Model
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
	model, err := NewModel(spec, clients.Inject, servers.Inject)
	if err != nil {
		return nil, err
	}
	b := &rootless{wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}), Model: model}
	b.clients, b.servers, b.epoch = clients, servers, time.Now().Add(-time.Hour)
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
	b.Tick(b.now())
}

// turn moves every packet that is due, and returns when the next one is.
func (b *rootless) turn(now shaper.Instant) shaper.Instant {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.servers.Collect(func(raw []byte) { b.FromServer(raw, now) })
	b.clients.Collect(func(raw []byte) { b.FromClient(raw, now) })
	return b.Turn(now)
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

func (b *rootless) SetDetour(from netip.Addr, more time.Duration) {
	b.down.detour.Store(&detour{from, more})
}

func (b *rootless) Status() (status.Status, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Model.Status(b.now()), nil
}

func (b *rootless) Close() {
	close(b.stop)
	<-b.stopped
	b.clients.Close()
	b.servers.Close()
}
