// Package gateway joins the detour, the engine and their helpers into the running program.
package gateway

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/lanhost"
	"confucius-gw/internal/host/poll"
	"confucius-gw/internal/observe/history"
	"confucius-gw/internal/observe/ledger"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

// Gateway shapes one WAN interface. Its methods may be called from any goroutine until Close.
type Gateway struct {
	load     func() (conf.Config, error)
	version  string
	started  time.Time
	core     *core
	loops    [2]*loop
	crew     *crew
	history  *history.History // nil without a monitor
	ledger   *ledger.Ledger
	reloaded chan struct{} // ends a wait for the next detour
	stop     context.CancelFunc
	helpers  sync.WaitGroup

	cannotAsk error // devices, by ARP

	settings settings
	report   report
	chores   chores
	records  records

	mu sync.Mutex // only to copy or to set what follows
	current
}

// current is what the gateway's goroutines tell each other. Its slices are replaced, never changed.
type current struct {
	cfg      *conf.Config   // in force
	tuned    [2]shaper.Rate // the rates that tune has last tried
	wan      string
	detour   attachment       // nil while there is none
	problems []status.Problem // and hints
	names    names
	stored   string // the interface whose records have been read
	orders   []status.Order
	ordered  int // times that those have changed
}

// attachment is what the gateway needs of a tunnel.Detour once the loops have its ports.
type attachment interface {
	Site() tunnel.Site
	Missed() (download, upload tunnel.Missed, err error)
	Multicast() (shaper.Bytes, error)
	Spare(tunnel.Local) error
	Withdraw() error
	Close()
}

func (g *Gateway) state() current {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.current
}

// Borrow starts a gateway for a short while. It keeps no history, and takes no commands or schedules.
func Borrow(cfg conf.Config, version string) (*Gateway, error) {
	g, err := start(func() (conf.Config, error) { return cfg, nil }, version, leaseReader())
	if err == nil {
		g.records.borrowed = true
	}
	return g, err
}

// start starts a gateway's goroutines. It changes nothing on the host until Run.
func start(load func() (conf.Config, error), version string, names nameReader) (*Gateway, error) {
	cfg, err := load()
	if err != nil {
		return nil, err
	}
	logWarnings(&cfg)
	crew, err := newCrew(poll.ThreadTime)
	if err != nil {
		return nil, err
	}
	lookup := track.NewLookup()
	g := &Gateway{load: load, version: version, started: time.Now(), crew: crew, ledger: ledger.New(), reloaded: make(chan struct{})}
	g.core = newCore(engine.New(cfg, engine.Options{Seed: rand.Uint64(), Lookup: lookup}), crew.wake, crew.nudge)
	g.settings.wanted, g.wan = cfg, cfg.Interface
	if cfg.Listen != "" {
		g.history = history.New()
	}
	for _, d := range track.Directions {
		g.loops[d] = newLoop(g.core, d)
	}
	asker, err := lanhost.NewAsker()
	g.loops[track.Download].asker, g.cannotAsk = asker, err
	crew.start(g.loops)
	g.apply()
	ctx, stop := context.WithCancel(context.Background())
	g.stop = stop
	g.helpers.Go(func() { new(lanhost.Resolver).Serve(ctx, lookup) })
	if asker != nil {
		g.helpers.Go(func() { g.hearAnswers(ctx, asker) })
	}
	g.helpers.Go(func() { g.takeReadings(ctx) })
	g.helpers.Go(func() { g.keepRecords(ctx) })
	g.helpers.Go(func() { g.followLine(ctx) })
	g.helpers.Go(func() { g.followMulticast(ctx) })
	g.helpers.Go(func() { g.watchBootFiles(ctx) })
	go g.followNames(ctx, names) // Close does not wait for a disk that hangs
	return g, nil
}

// Close stops the goroutines. Run must have returned.
func (g *Gateway) Close() {
	g.stop()
	g.Try([2]conf.Speed{}, 0)
	g.helpers.Wait()
	g.saveRecords(true)
	g.crew.stop()
}

// Ping returns once both packet loops have shown that they are turning.
func (g *Gateway) Ping() {
	for _, l := range g.loops {
		l.do(func(shaper.Instant) {})
	}
}
