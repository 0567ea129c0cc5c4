package lab

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"confucius-gw/internal/host/textfile"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const (
	maxTraceSize = 32 << 20
	maxTraceTime = 24 * time.Hour

	// A mahimahi trace is summed over steps of this length, as the other format is.
	traceStep = 200 * time.Millisecond

	// outage stands in for no capacity at all, which a shaper cannot be set to.
	outage = 64 * shaper.Kbit
)

// Trace is a link's capacity over time. It repeats.
type Trace struct {
	Name  string
	Steps []Step
}

// Step is a capacity and how long it lasts.
type Step struct {
	Rate shaper.Rate
	For  time.Duration
}

// OpenTrace reads a trace file.
func OpenTrace(path string) (Trace, error) {
	text, err := textfile.Load(path, maxTraceSize)
	if err != nil {
		return Trace{}, err
	}
	steps, err := parseTrace(text)
	if err != nil {
		return Trace{}, fmt.Errorf("%s: %w", path, err)
	}
	return Trace{strings.TrimSuffix(filepath.Base(path), filepath.Ext(path)), steps}, nil
}

// parseTrace reads lines of "seconds Mbit/s", or mahimahi's lines of one millisecond stamp for each 1500 bytes.
func parseTrace(text string) ([]Step, error) {
	var times, rates []float64
	n := 0
	for line := range strings.Lines(text) {
		n++
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		var values []float64
		for _, field := range fields {
			if v, err := strconv.ParseFloat(field, 64); err == nil && v >= 0 && v < 1e12 {
				values = append(values, v)
			}
		}
		if len(values) != len(fields) || len(fields) > 2 || len(times) > 0 && (len(fields) == 2) != (len(rates) > 0) {
			return nil, fmt.Errorf("line %d, %.40q: every line must be one time in ms, or every line a time in s and a rate in Mbit/s", n, strings.TrimSpace(line))
		}
		if len(times) > 0 && values[0] < times[len(times)-1] {
			return nil, fmt.Errorf("line %d: time runs backwards", n)
		}
		times, rates = append(times, values[0]), append(rates, values[1:]...)
	}
	unit := time.Millisecond
	if len(rates) > 0 {
		unit = time.Second
	}
	if len(times) < 2 || times[len(times)-1] == times[0] || (times[len(times)-1]-times[0])*unit.Seconds() > maxTraceTime.Seconds() {
		return nil, errors.New("a trace must span some time, and at most a day")
	}
	since := func(i int) time.Duration { return time.Duration((times[i] - times[0]) * float64(unit)) }
	var steps []Step
	if len(rates) > 0 {
		for i := 1; i < len(times); i++ {
			if lasts := since(i) - since(i-1); lasts > 0 {
				steps = append(steps, Step{shaper.Mbit.Times(min(rates[i-1], 1e4)), lasts})
			}
		}
	} else {
		steps = slices.Repeat([]Step{{For: traceStep}}, int(since(len(times)-1)/traceStep)+1)
		for i := range times {
			steps[since(i)/traceStep].Rate += shaper.RateOf(1500, traceStep)
		}
	}
	for i := range steps {
		steps[i].Rate = max(steps[i].Rate, outage)
	}
	if len(steps) == 0 {
		return nil, errors.New("a trace must span some time")
	}
	return steps, nil
}

// first returns the steps that fill a span of time.
func (t *Trace) first(span time.Duration) (steps []Step) {
	for i := 0; span > 0; i++ {
		s := t.Steps[i%len(t.Steps)]
		s.For = min(s.For, span)
		steps, span = append(steps, s), span-s.For
	}
	return steps
}

// play sets each step's rate in turn.
func play(ctx context.Context, steps []Step, set func(shaper.Rate) error) error {
	next := time.Now()
	for _, s := range steps {
		if err := set(s.Rate); err != nil {
			return err
		}
		if next = next.Add(s.For); !traffic.Sleep(ctx, time.Until(next)) {
			break
		}
	}
	return nil
}

func meanRate(steps []Step) shaper.Rate {
	var bytes shaper.Bytes
	var span time.Duration
	for _, s := range steps {
		bytes, span = bytes+s.Rate.BytesIn(s.For), span+s.For
	}
	return shaper.RateOf(bytes, span)
}

func lowRate(steps []Step) shaper.Rate {
	sorted := slices.SortedFunc(slices.Values(steps), func(a, b Step) int { return int((a.Rate - b.Rate) / shaper.Kbit) })
	return sorted[len(sorted)/10].Rate
}
