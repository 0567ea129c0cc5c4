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
	Repeats     int
	Parallel    int
	Systems     []testbed.System
	Controllers []traffic.Controller
	Pages       []traffic.Page
	Traces      []Trace
	Progress    io.Writer

	build func(testbed.Spec) (testbed.Bed, error)
}

// Scenario is an experiment.
type Scenario struct {
	Name, About string
	Defaults    Params // without Systems, it compares confucius with CAKE, or with fq on netstack
	takes       []input
	cases       func(p *Params) []testCase
}

// input is a list in Params that only some scenarios use.
type input string

const (
	controllers input = "-controllers"
	pages       input = "-page"
	traces      input = "-trace"
)

// testCase is one setting of a scenario. Each system runs it Repeats times.
type testCase struct {
	label string
	tune  func(*testbed.Spec) // may be nil
	run   func(*trial)
}

// Scenarios lists them all.
var Scenarios = slices.Concat(pageScenarios, sharingScenarios, changingScenarios)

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

func (s *Scenario) resolve(p Params) (Params, error) {
	for in, n := range map[input]int{controllers: len(p.Controllers), pages: len(p.Pages), traces: len(p.Traces)} {
		if n > 0 && !slices.Contains(s.takes, in) {
			return p, fmt.Errorf("scenario %s does not use %s", s.Name, in)
		}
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
	p.Rate, p.RTT = cmp.Or(p.Rate, d.Rate, 20*shaper.Mbit), cmp.Or(p.RTT, d.RTT, 40*time.Millisecond)
	p.Up, p.Repeats, p.Parallel = cmp.Or(p.Up, d.Up, p.Rate), cmp.Or(p.Repeats, 1), cmp.Or(p.Parallel, 1)
	p.Systems = orElse(p.Systems, d.Systems, []testbed.System{peer, "confucius"})
	p.Controllers = orElse(p.Controllers, d.Controllers, []traffic.Controller{traffic.Copa, traffic.GCC})
	p.Pages = orElse(p.Pages, d.Pages)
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
	trials := make([][]*trial, len(cases)*len(p.Systems))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(p.Parallel)
	var done atomic.Int32
	for range p.Repeats {
		for row := range trials {
			c, system := cases[row/len(p.Systems)], p.Systems[row%len(p.Systems)]
			t := &trial{Params: &p, spec: testbed.Spec{System: system, RTT: p.RTT, Down: testbed.Side{Rate: p.Rate}, Up: testbed.Side{Rate: p.Up}}}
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
		t.bed.Close()
		t.bed = nil
	}()
	t.ctx = ctx
	var steps errgroup.Group
	steps.Go(func() error { // on a goroutine of its own, which check may end
		c.run(t)
		return nil
	})
	return cmp.Or(steps.Wait(), t.err, ctx.Err())
}
