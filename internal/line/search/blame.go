package search

import (
	"time"

	"confucius-gw/internal/line/meter"
	"confucius-gw/shaper"
)

const (
	// Load has risen if it is this much above that of the last calm second.
	risen = 1.2

	// A delay that lasts longer is put down to both directions.
	benefitOfDoubt = 2 * time.Second

	// The upload's delay is a round trip less the download's. Downloads that start together have a queue in their baselines, which so leaks into it.
	mostLeaked = 100 * time.Millisecond
)

// suspicion is how likely a direction is to be the cause of a delay.
type suspicion int

const (
	notBusy suspicion = iota
	busy
	pushing // its load has risen, or its rate has
)

// record is what a direction has lately done.
type record struct {
	calmLoad shaper.Rate
	calmAt   shaper.Instant
}

func (s *side) suspicion(r *meter.Reading, now shaper.Instant) suspicion {
	past := &s.record
	if r.Level < meter.Delayed {
		past.calmAt, past.calmLoad = now, past.calmLoad+(r.Load-past.calmLoad).Times(meter.Tick.Seconds())
	}
	switch {
	case !r.Busy:
		return notBusy
	case r.Load > past.calmLoad.Times(risen), s.state == draining, s.rising() && r.Load > s.capacity.Times(headroom):
		return pushing
	}
	return busy
}

// blame amends the readings where round trips cannot tell which direction a delay is in, and says which it has cleared: the one under less suspicion.
// While both are busy, neither is believed to have slowed, or to carry less than it just has without a queue.
func (l *Line) blame(readings *[2]meter.Reading, now shaper.Instant) (cleared [2]bool) {
	var suspicions [2]suspicion
	for i := range l.sides {
		suspicions[i] = l.sides[i].suspicion(&readings[i], now)
	}
	for i := range l.sides {
		s, r := &l.sides[i], &readings[i]
		if r.Policed && readings[1-i].Busy && r.Carried < s.capacity.Times(1-same) { // it is the acknowledgements that were lost, or late
			r.Level, r.Policed = meter.Calm, false
		}
		if mayBeTheOthers := r.Shared || i == meter.Upload && r.Delay < mostLeaked; !mayBeTheOthers || suspicions[1-i] == notBusy {
			continue
		}
		switch inDoubt := suspicions[i] == notBusy || now.Sub(s.record.calmAt) < benefitOfDoubt; {
		case r.Level == meter.Calm, !inDoubt:
		case r.Shared && suspicions[i] < suspicions[1-i]:
			r.Delay, r.Level, cleared[i] = 0, meter.Calm, true
		default:
			r.Carried = max(r.Carried, s.capacity.Times(1-exact), s.record.calmLoad.Times(1/headroom))
		}
	}
	return cleared
}

// givesWayTo has two busy directions take turns to rise, so that a delay has one suspect. Ask it after the other has stepped,
// or two that were cut together would rise together for ever, and one's queue would keep confirming the other's wrong capacity.
func (s *side) givesWayTo(other *side) bool {
	return s.state == holding && !s.rising() && (other.rising() && other.pressedAt == other.steppedAt || other.state == draining)
}
