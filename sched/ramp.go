package sched

import (
	"time"

	"confucius-gw/shaper"
)

// maxDoublings ends a flow's ramp whatever arrives after it. Ten take a thousand flows to weight 1.
const maxDoublings = 11

// weight is a flow's entry in the ramp. The zero value is weight 1.
type weight struct {
	young bool    // it is in the paper's set of new flows
	base  float64 // if so, its weight before the ramp's common scale
}

// ramp is the weight adjustment of Confucius (Meng et al., "Confucius: Adapting Home Routers to Congestion
// Control's Reactions for Consistent Low Latency", section IV). New flows together start with the weight of one old
// flow, and double it every 1/λ, so a lone old flow's share falls as 1/(1+2^(λt)) to the fair one (IV-D).
//
// A young flow's weight is its base times a common scale, so that one step rescales them all.
type ramp struct {
	doubling time.Duration // 1/λ

	young   int // |F_new|
	scale   float64
	maxBase float64
	next    shaper.Instant // of the next doubling
	latest  shaper.Instant // to which that may be put off

	old      int  // |F_all − F_new|, of those that are sending
	protects bool // whether any of them is worth holding newcomers back for

	wholeLine bool // a host that has only young flows has less than a host's share
}

func (r *ramp) weightOf(f *flow) float64 {
	if f.weight.young {
		return f.weight.base * r.scale
	}
	return 1
}

// arrive is Algorithm 2. Line 3 reads n/(n+1) here, as in the authors' IETF draft: with the
// paper's 1/(n+1), the sum of the new flows' weights would not stay the same.
func (r *ramp) arrive(f *flow, now shaper.Instant) {
	if !r.protects {
		return
	}
	if r.young == 0 {
		r.scale, r.maxBase = 1, 0
		r.schedule(now.Add(r.doubling))
	} else {
		r.scale *= float64(r.young) / float64(r.young+1) // lines 2-3
	}
	r.young++                            // line 5
	r.set(f, 1/float64(r.young)/r.scale) // line 4
}

// complete is Algorithm 3, but it raises no weight above 1.
func (r *ramp) complete(f *flow) {
	if !f.weight.young {
		return
	}
	r.graduate(f) // line 4
	if r.young > 0 {
		r.scale = min(r.scale*float64(r.young+1)/float64(r.young), 1/r.maxBase) // lines 2-3
	}
}

// review takes a fresh count of the old flows, and runs Algorithm 1 on the given flows when that is due.
// With nobody to protect, all graduate at once.
func (r *ramp) review(flows []*flow, old int, protects bool, now shaper.Instant) {
	r.old, r.protects = old, protects
	if r.young == 0 || protects && now < r.next {
		return
	}
	sum := 0.0
	for _, f := range flows {
		if f.weight.young {
			sum += r.weightOf(f)
		}
	}
	factor := r.scale * max(2, float64(r.old)/sum) // lines 2-3, or 4-7 if the new flows would still be the minority
	r.scale, r.maxBase = 1, 0
	r.schedule(max(r.next.Add(r.doubling), now))
	for _, f := range flows {
		if !f.weight.young {
			continue
		}
		doubled := f.weight.base * factor
		if doubled < 1-1e-9 && protects && now.Sub(f.activity.since) < maxDoublings*r.doubling {
			r.set(f, doubled)
		} else {
			r.graduate(f) // lines 8-11
		}
	}
}

// pause puts the next doubling off, by slowsWithin at most. The paper has no such step.
func (r *ramp) pause(d time.Duration) { r.next = min(r.next.Add(d), r.latest) }

func (r *ramp) schedule(next shaper.Instant) { r.next, r.latest = next, next.Add(slowsWithin) }

func (r *ramp) set(f *flow, base float64) {
	r.maxBase = max(r.maxBase, base)
	f.reweigh(weight{young: true, base: base})
}

func (r *ramp) graduate(f *flow) {
	r.young--
	f.reweigh(weight{})
}
