// Package autorate finds a line's capacity from its load and from the delay beyond the gateway,
// which it reads off passing TCP handshakes and timestamps. It takes the time as an argument.
package autorate

import (
	"time"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/status"
	"confucius-gw/shaper"
)

// Tick is how often Line.Step should be called.
const Tick = 100 * time.Millisecond

// afterSilence is how long delay is distrusted after a busy line has delivered nothing for a
// whole tick. A radio's pause makes a queue that no lower rate would have avoided.
const afterSilence = 600 * time.Millisecond

// NoSamples is the state of a direction whose delay cannot be seen.
const NoSamples = "no delay samples, so holding the rate"

const (
	down = iota
	up
)

// Line follows both directions of one line. Its methods belong to one goroutine, and each tap to its packet loop.
type Line struct {
	Taps [2]*Tap // download, upload

	meter    meter
	searches [2]search
	distrust shaper.Instant
	blind    bool
}

// New makes a Line with neither direction on auto.
func New() *Line {
	return &Line{
		Taps:  [2]*Tap{newTap(false), newTap(true)},
		meter: meter{paths: map[classify.Key]*path{}, servers: map[classify.Addr]*server{}},
	}
}

// Wanted reports whether either direction of a config is on auto.
func Wanted(cfg *conf.Config) bool {
	return cfg.Download.Speed.Mode == conf.Auto || cfg.Upload.Speed.Mode == conf.Auto
}

// Configure applies a config. A direction that is new to auto starts at its highest rate, which cannot make the line worse than it was.
func (l *Line) Configure(cfg *conf.Config) {
	for i, d := range []*conf.Direction{&cfg.Download, &cfg.Upload} {
		s := &l.searches[i]
		auto := d.Speed.Mode == conf.Auto
		if s.auto != auto {
			*s = search{auto: auto, state: NoSamples}
		}
		if s.min, s.max = d.MinRate, d.MaxRate; s.rate == shaper.Unlimited {
			s.rate = s.max
		} else {
			s.set(s.rate)
		}
	}
}

// Verdict is a direction's rate after a step.
type Verdict struct {
	Rate    shaper.Rate
	Changed bool // since the last step; never so unless the direction is on auto
}

// Step reads the taps, and returns the verdicts on the download and the upload.
func (l *Line) Step(now shaper.Instant) (verdicts [2]Verdict) {
	for range len(l.Taps[up].sightings) {
		s := <-l.Taps[up].sightings
		l.meter.departed(&s)
	}
	for range len(l.Taps[down].sightings) {
		s := <-l.Taps[down].sightings
		l.meter.arrived(&s)
	}
	d, sampled := l.meter.read(now)
	wasBusy := l.searches[down].busy() || l.searches[up].busy()
	for i := range l.searches {
		l.searches[i].note(reading{at: now, bytes: shaper.Bytes(l.Taps[i].bytes.Swap(0))})
	}
	if wasBusy && l.searches[down].history[0].bytes == 0 {
		l.distrust = now.Add(afterSilence)
	}
	l.blame(d)

	// Delay without load is nobody's queue.
	rebase := sampled && !wasBusy && !l.searches[down].busy() && !l.searches[up].busy() && now > l.distrust.Add(forgetPath)
	for i := range l.searches {
		switch s := &l.searches[i]; {
		case !s.auto:
		case !sampled:
			s.state, s.bloated = NoSamples, 0
		case now > l.distrust:
			rebase = s.step(i == up, d.total) || rebase
		}
	}
	if rebase {
		l.meter.rebase(now)
	}
	l.blind = wasBusy && !sampled
	for i := range l.searches {
		s := &l.searches[i]
		verdicts[i] = Verdict{s.rate, s.auto && s.rate != s.told}
		s.told = s.rate
	}
	return verdicts
}

// Idle reports whether nothing has passed in the last few steps.
func (l *Line) Idle() bool { return l.searches[down].throughput()+l.searches[up].throughput() == 0 }

// Blind reports whether the line was busy at the last step, yet gave no samples.
func (l *Line) Blind() bool { return l.blind }

// blame shares the delay out between the directions. Where timestamps cannot tell, a direction
// that carries little more than the other's acknowledgements is innocent.
func (l *Line) blame(d delay) {
	parts := [2]time.Duration{d.download, d.total - d.download}
	for i := range l.searches {
		s, other := &l.searches[i], &l.searches[1-i]
		if !d.split {
			if parts[i] = 0; s.throughput() > other.throughput()/10 {
				parts[i] = d.total
			}
		}
		s.history[0].delay = parts[i]
	}
}

// Status describes each direction that is on auto.
func (l *Line) Status() (both [2]*status.Auto) {
	for i := range l.searches {
		if s := &l.searches[i]; s.auto {
			both[i] = &status.Auto{State: s.state, DelayMS: status.Millis(s.history[0].delay)}
		}
	}
	return both
}
