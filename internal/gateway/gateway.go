// Package gateway joins the detour, the pipelines and their helpers into the running program.
package gateway

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/lanhost"
	"confucius-gw/internal/host/leases"
	"confucius-gw/internal/host/poll"
	"confucius-gw/internal/observe/gauge"
	"confucius-gw/internal/observe/history"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/twoway"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

// Gateway shapes one WAN interface. Its methods may be called from any goroutine until Close.
type Gateway struct {
	load     func() (conf.Config, error)
	version  string
	started  time.Time
	loops    [2]*loop
	crew     *crew
	features *twoway.Features // its Line is under mu
	resolver lanhost.Resolver
	history  *history.History // nil without a monitor
	reloaded chan struct{}    // ends a wait for the next detour
	stop     context.CancelFunc
	helpers  sync.WaitGroup

	mu       sync.Mutex  // the packet loops never take it
	wanted   conf.Config // by the file and by set
	trial    *trial
	cfg      conf.Config // in force
	wan      string
	detour   *tunnel.Detour
	report   report
	gauge    gauge.Gauge
	leases   leases.Book
	problems []status.Problem
}

// New starts a gateway's goroutines. It changes nothing on the host until Run.
func New(load func() (conf.Config, error), version string) (*Gateway, error) {
	cfg, err := load()
	if err != nil {
		return nil, err
	}
	logWarnings(&cfg)
	crew, err := newCrew(poll.ThreadTime)
	if err != nil {
		return nil, err
	}
	g := &Gateway{load: load, wanted: cfg, version: version, started: time.Now(), crew: crew, features: twoway.New(rand.Uint64()), wan: cfg.Interface}
	g.reloaded = make(chan struct{})
	if cfg.Listen != "" {
		g.history = history.New()
	}
	for _, d := range engine.Directions {
		g.loops[d] = newLoop(engine.New(cfg, engine.Options{
			Direction: d, Seed: rand.Uint64(), Lookup: lanhost.NewLine(), Features: g.features,
		}), crew.wake)
	}
	crew.start(g.loops)
	ctx, stop := context.WithCancel(context.Background())
	g.stop = stop
	for _, l := range g.loops {
		g.helpers.Go(func() { g.resolver.Serve(ctx, l.pipe.Lookup) })
	}
	g.apply()
	g.helpers.Go(func() { g.takeReadings(ctx) })
	g.helpers.Go(func() { g.followLine(ctx) })
	g.helpers.Go(func() { g.watchBootFiles(ctx) })
	return g, nil
}

// Close stops the goroutines. Run must have returned.
func (g *Gateway) Close() {
	g.stop()
	g.Try([2]conf.Speed{}, 0)
	g.helpers.Wait()
	g.crew.stop()
	g.resolver.Close()
}

// Ping returns once both packet loops have shown that they are turning.
func (g *Gateway) Ping() {
	for _, l := range g.loops {
		l.do(func(shaper.Instant) {})
	}
}
