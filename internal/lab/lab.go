// Package lab runs experiments: real traffic through a testbed, with each system in the gateway's place in turn.
package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

// Params says how to run a scenario. A zero field takes the scenario's default.
type Params struct {
	Kernel      bool
	Rate, Up    shaper.Rate
	RTT         time.Duration
	ISP         ISP
	Stream      shaper.Rate // the most that a stream sends
	Reserve     string      // as in gw.toml
	Repeats     int
	Parallel    int
	Systems     []testbed.System
	Controllers []traffic.Controller
	Pages       []traffic.Page
	Transports  []Transport
	Traces      []Trace
	WiFi        []shaper.Rate // the speeds of a device's Wi-Fi
	WiFiQueue   int           // the packets that its access point holds
	Only        string        // if set, just the cases whose label has this in it
	Progress    io.Writer

	warnsOfStrain bool // also without a browser
	build         func(testbed.Spec) (testbed.Bed, error)
}

// ISP is a first-in, first-out queue beyond the gateway, in each direction. A zero field is homeISP's.
type ISP struct {
	None     bool          // the gateway is the only bottleneck
	Headroom float64       // its rate over the gateway's
	Queue    time.Duration // its depth, at the rate with which a trial begins
}

const usualRate = 20 * shaper.Mbit

// homeISP is what most homes have. A lab without it flatters every figure of the download.
var homeISP = ISP{Headroom: 1.1, Queue: 500 * time.Millisecond}

func (i ISP) side(rate shaper.Rate) testbed.Side {
	line := rate.Times(i.Headroom)
	return testbed.Side{Rate: rate, ISP: line, ISPQueue: line.BytesIn(i.Queue)}
}

// Scenario is an experiment.
type Scenario struct {
	Name, About string
	Defaults    Params // without Systems, it compares confucius with CAKE, or with fq on netstack
	takes       []input
	kernelOnly  bool
	ownISP      bool // it sets the ISP's rate and queue itself
	ownRTT      bool
	cases       func(p *Params) []testCase
}

// input is a field of Params that only some scenarios use.
type input string

const (
	controllers input = "-controllers"
	streamRate  input = "-stream"
	pages       input = "-page"
	traces      input = "-trace"
	transports  input = "-transports"
	wifiRates   input = "-wifi"
	wifiQueue   input = "-wifi-queue"
)

// testCase is one setting of a scenario. Each system runs it Repeats times.
type testCase struct {
	label string
	tune  func(*testbed.Spec) // may be nil
	run   func(*trial)
}

// Scenarios lists them all.
var Scenarios = slices.Concat(pageScenarios, burstScenarios, callScenarios, houseScenarios, wifiScenarios, sharingScenarios, changingScenarios, autoScenarios)

// Find looks a scenario up by name.
func Find(name string) (*Scenario, error) {
	for i := range Scenarios {
		if Scenarios[i].Name == name {
			return &Scenarios[i], nil
		}
	}
	return nil, fmt.Errorf("%q is not a scenario; see confucius-gw lab -h", name)
}

func orElse[T any](lists ...[]T) []T {
	for _, list := range lists {
		if len(list) > 0 {
			return list
		}
	}
	return nil
}

// accepts refuses what the scenario would ignore, or fail on only after minutes of other cases.
func (s *Scenario) accepts(p *Params) error {
	given := map[input]bool{
		controllers: len(p.Controllers) > 0, streamRate: p.Stream != 0, pages: len(p.Pages) > 0, traces: len(p.Traces) > 0,
		transports: len(p.Transports) > 0, wifiRates: len(p.WiFi) > 0, wifiQueue: p.WiFiQueue != 0,
	}
	for in, isGiven := range given {
		if isGiven && !slices.Contains(s.takes, in) {
			return fmt.Errorf("scenario %s does not use %s", s.Name, in)
		}
	}
	for _, tr := range p.Transports {
		if !slices.Contains(Transports, tr) {
			return fmt.Errorf("%q is not a transport; use %q", tr, Transports)
		}
		if tr.needsKernel() && !p.Kernel {
			return fmt.Errorf("transport %s needs the kernel's network; add -kernel", tr)
		}
	}
	browser, isp := slices.Contains(p.Controllers, traffic.Chromium) || slices.Contains(p.Transports, "tls"), p.ISP
	switch {
	case s.ownRTT && p.RTT != 0:
		return fmt.Errorf("scenario %s has round trips of its own; leave out -rtt", s.Name)
	case isp.None && isp.Queue != 0:
		return errors.New("with -isp 0 the ISP has no queue; leave out -isp-queue")
	case s.ownISP && (isp.Headroom != 0 || isp.Queue != 0):
		return fmt.Errorf("scenario %s has an ISP of its own; leave out -isp and -isp-queue", s.Name)
	case isp.Headroom != 0 && !(isp.Headroom >= 0.1 && isp.Headroom <= 100), isp.Queue != 0 && (isp.Queue < time.Millisecond || isp.Queue > 10*time.Second):
		return errors.New("use an -isp of 0.1 to 100 times the rate, and an -isp-queue of 1ms to 10s")
	case p.WiFiQueue < 0 || p.WiFiQueue > 10_000 || slices.Contains(p.WiFi, shaper.Unlimited):
		return errors.New("use a -wifi-queue of 1 to 10000 packets, and a rate for each -wifi")
	case s.kernelOnly && !p.Kernel && p.build == nil:
		return fmt.Errorf("scenario %s needs the kernel's network; add -kernel", s.Name)
	case browser && !p.Kernel:
		return traffic.ErrNoDesktop
	case browser:
		_, err := traffic.FindBrowser()
		return err
	}
	return nil
}

func (p *Params) spec(system testbed.System) testbed.Spec {
	spec := testbed.Spec{System: system, RTT: p.RTT, Down: p.ISP.side(p.Rate), Up: p.ISP.side(p.Up), Confucius: map[string]string{}}
	if p.Reserve != "" {
		spec.Confucius["reserve"] = p.Reserve
	}
	return spec
}

func (s *Scenario) resolve(p Params) (Params, error) {
	if err := s.accepts(&p); err != nil {
		return p, err
	}
	if !p.ISP.None && !s.ownISP {
		p.ISP = ISP{Headroom: cmp.Or(p.ISP.Headroom, homeISP.Headroom), Queue: cmp.Or(p.ISP.Queue, homeISP.Queue)}
	}
	d, peer := &s.Defaults, testbed.System("fq")
	if p.Kernel {
		binary, err := os.Executable()
		if err != nil {
			return p, err
		}
		peer, p.build = testbed.CAKE, func(spec testbed.Spec) (testbed.Bed, error) { return testbed.NewKernel(spec, binary) }
	} else if p.build == nil {
		p.build = testbed.NewRootless
	}
	p.Rate, p.RTT = cmp.Or(p.Rate, d.Rate, usualRate), cmp.Or(p.RTT, d.RTT, 40*time.Millisecond)
	p.Up, p.Repeats, p.Parallel = cmp.Or(p.Up, d.Up, p.Rate), cmp.Or(p.Repeats, 1), cmp.Or(p.Parallel, 1)
	p.Systems = orElse(p.Systems, d.Systems, []testbed.System{peer, "confucius"})
	p.Controllers = orElse(p.Controllers, d.Controllers, []traffic.Controller{traffic.Copa, traffic.GCC})
	p.Pages, p.Transports = orElse(p.Pages, d.Pages), orElse(p.Transports, Transports[:1])
	p.WiFi = orElse(p.WiFi, d.WiFi)
	for _, system := range p.Systems {
		if !slices.Contains(testbed.Systems, system) {
			return p, fmt.Errorf("%q is not a system; use %q", system, testbed.Systems)
		}
	}
	if p.Repeats < 1 || p.Repeats > 1000 || p.Parallel < 1 || p.Parallel > 64 || p.RTT < 0 || p.RTT > 2*time.Second {
		return p, errors.New("use 1 to 1000 repeats, 1 to 64 in parallel and an RTT of up to 2s")
	}
	return p, nil
}

// Run runs every case on every system. Repeats are the outer loop, so noise hits all systems alike.
func (s *Scenario) Run(ctx context.Context, given Params) (*Result, error) {
	p, err := s.resolve(given)
	if err != nil {
		return nil, err
	}
	cases := s.cases(&p)
	if len(cases) == 0 {
		return nil, fmt.Errorf("scenario %s needs %s", s.Name, s.takes[len(s.takes)-1])
	}
	if cases = slices.DeleteFunc(cases, func(c testCase) bool { return !strings.Contains(c.label, p.Only) }); len(cases) == 0 {
		return nil, fmt.Errorf("scenario %s has no case with %q in its name", s.Name, p.Only)
	}
	trials := make([][]*trial, len(cases)*len(p.Systems))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(p.Parallel)
	var done atomic.Int32
	for range p.Repeats {
		for row := range trials {
			c, system := cases[row/len(p.Systems)], p.Systems[row%len(p.Systems)]
			t := &trial{Params: &p, spec: p.spec(system)}
			trials[row] = append(trials[row], t)
			group.Go(func() error {
				if err := t.perform(ctx, c); err != nil {
					return fmt.Errorf("%s with %s: %w", c.label, system, err)
				}
				if p.Progress != nil {
					fmt.Fprintf(p.Progress, "[%d/%d] %s with %s\n", done.Add(1), p.Repeats*len(trials), c.label, system)
				}
				return nil
			})
		}
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	result := newResult(s, &p)
	for row, repeats := range trials {
		result.add(cases[row/len(p.Systems)].label, repeats)
	}
	return result, nil
}

// trialLimit ends a trial in which traffic has got stuck.
const trialLimit = 10 * time.Minute

func (t *trial) perform(ctx context.Context, c testCase) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	if c.tune != nil {
		c.tune(&t.spec)
	}
	if t.bed, err = t.build(t.spec); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, trialLimit)
	defer func() {
		cancel()
		t.watchers.Wait()
		t.bed.Close()
		t.bed = nil
	}()
	t.ctx = ctx
	var steps errgroup.Group
	steps.Go(func() error { // on a goroutine of its own, which check may end
		t.startBystander()
		c.run(t)
		t.recordBystander()
		return nil
	})
	return cmp.Or(steps.Wait(), t.err, ctx.Err())
}
