package sched

import (
	"time"

	"confucius-gw/shaper"
)

const (
	// A flow is light while it stays within a bucket of lightBurst that leaks a byte each lightLeak
	// (128 kbit/s). DNS, keep-alives, handshakes and voice do.
	lightBurst shaper.Bytes = 1000
	lightLeak               = 62500 * time.Nanosecond

	// maxDoublings ends a flow's ramp whatever arrives after it. Ten take a thousand flows to weight 1.
	maxDoublings = 11

	// firstSteps come at once if no flow needs them. The later ones keep their times.
	firstSteps = 2
)

// ramp is Confucius's set of new flows. A weight is a flow's base times the common scale,
// so an arrival or a completion rescales them all in one step.
type ramp struct {
	flows    int
	scale    float64
	maxBase  float64
	next     shaper.Instant // of the next doubling
	steps    int            // doublings since it began
	old      int            // established flows that are sending
	protects bool           // whether any of them is worth holding newcomers back for
}

func (r *ramp) weight(f *flow) float64 {
	if f.age == young {
		return f.base * r.scale
	}
	return 1
}

// observe notes a packet's arrival, and starts the ramp of a flow that has stopped being light.
func (t *tin) observe(f *flow, p *Packet, now shaper.Instant) {
	leaked := shaper.Bytes(max(now.Sub(f.seen), 0) / lightLeak)
	f.level = min(max(f.level-leaked, 0)+p.Wire, 2*lightBurst)
	f.standing.arrived += p.Wire
	f.standing.held, f.standing.bare = p.Held, p.isBare()
	if f.level > lightBurst {
		if f.busy = now; f.age == light {
			t.arrive(f, now)
		}
	}
}

// arrive makes room for a newcomer among the young flows, so that their sum does not jump.
func (t *tin) arrive(f *flow, now shaper.Instant) {
	f.watchedAt, f.started, f.startSent, f.busy = int16(len(t.watched)), now, f.sent, now
	f.standing = standing{emptied: now}
	t.watched = append(t.watched, f)
	r := &t.ramp
	if !r.protects {
		f.setAge(old, 0)
		t.classify(f, now)
		return
	}
	if r.flows == 0 {
		r.scale, r.maxBase, r.next, r.steps = 1, 0, now.Add(t.s.cfg.Doubling), 0
	} else {
		r.scale *= float64(r.flows) / float64(r.flows+1)
	}
	r.flows++
	f.setAge(young, 1/float64(r.flows)/r.scale)
	r.maxBase = max(r.maxBase, f.base)
	t.classify(f, now)
}

// forget makes f light again. What a young flow leaves goes to the other young ones, up to weight 1.
func (t *tin) forget(f *flow) {
	if f.age == light {
		return
	}
	if r := &t.ramp; f.age == young {
		if r.flows--; r.flows > 0 {
			r.scale = min(r.scale*float64(r.flows+1)/float64(r.flows), 1/r.maxBase)
		}
	}
	f.setAge(light, 0)
	t.endHandover(f)
	t.classes.move(f, noClass)
	last := t.watched[len(t.watched)-1]
	t.watched[f.watchedAt], last.watchedAt = last, f.watchedAt
	t.watched = t.watched[:len(t.watched)-1]
}

// double doubles the young flows' weights, and more if the old flows would still have over half
// the link. Those that reach 1 graduate.
func (t *tin) double(now shaper.Instant) {
	r, doubling := &t.ramp, t.s.cfg.Doubling
	sum := 0.0
	for _, f := range t.watched {
		if f.age == young {
			sum += r.weight(f)
		}
	}
	factor := r.scale * max(2, float64(r.old)/sum)
	r.scale, r.maxBase, r.next, r.steps = 1, 0, max(r.next.Add(doubling), now), r.steps+1
	for _, f := range t.watched {
		if f.age != young {
			continue
		}
		weight := f.base * factor
		if weight < 1-1e-9 && r.protects && now.Sub(f.started) < maxDoublings*doubling {
			f.setAge(young, weight)
			r.maxBase = max(r.maxBase, weight)
			continue
		}
		r.flows--
		f.setAge(old, 0)
		t.classify(f, now)
	}
}
