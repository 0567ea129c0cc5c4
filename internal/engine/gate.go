package engine

import (
	"confucius-gw/internal/steer/pacer"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// gate may hold upload packets before they join the scheduler: first for Zhuge, then for pacing. Both keep each flow's order.
type gate struct {
	feedback feedbackQueue
	out      []*sched.Packet // no longer held, in order
}

// enterGate takes a packet from the LAN.
func (e *Engine) enterGate(p *sched.Packet, helped bool, now shaper.Instant) {
	if !helped {
		e.pace(p, now)
		e.leaveGate(p, now)
		return
	}
	e.releaseFeedback(now, now) // so that this packet overtakes none that are due
	switch until, keep := e.zhuge.Feedback(p, now); {
	case !keep:
		e.Free(p)
	case until > now:
		e.gate.feedback.push(heldFeedback{p, until})
	default:
		p.Wire = e.sides[track.Upload].settings.Link.WireSize(shaper.Bytes(len(p.Data))) // Zhuge may have shortened it
		e.pace(p, now)
	}
	e.leaveGate(p, now)
}

func (e *Engine) pace(p *sched.Packet, now shaper.Instant) {
	fate := pacer.Passes
	if e.pacing {
		fate = e.pacer.Hold(p, e.policy.Urgent(p.Tin, &p.Info), now)
	}
	switch fate {
	case pacer.Passes:
		e.gate.out = append(e.pacer.Release(e.gate.out, now, 0), p)
	case pacer.Refused:
		e.sides[track.Upload].now = now
		e.discard(p, sched.DropOverflow)
	case pacer.Held:
	}
}

// leaveGate queues what is no longer held. All but the packet that has just come may have labels that are out of date.
func (e *Engine) leaveGate(fresh *sched.Packet, now shaper.Instant) {
	for _, p := range e.gate.out {
		if p != fresh {
			e.label(p)
			if e.Released != nil {
				e.Released(p)
			}
		}
		e.sides[track.Upload].put(p, now)
	}
	e.gate.out = e.gate.out[:0]
}

func (e *Engine) releaseFeedback(now, until shaper.Instant) {
	for q := &e.gate.feedback; len(*q) > 0 && (q.due() <= until || q.full()); {
		e.pace(q.pop().packet, now)
	}
}

func (e *Engine) gateDue() shaper.Instant {
	return min(e.gate.feedback.due(), e.zhuge.Due(), e.pacer.Due())
}

// openGate queues the packets whose time has come, and Zhuge's reports. Pacing may be early by a batch.
func (e *Engine) openGate(now shaper.Instant) {
	e.releaseFeedback(now, now)
	if e.zhuge.Due() <= now {
		for _, report := range e.zhuge.Reports(now) {
			p := e.sides[track.Upload].pool.Get(report)
			e.admit(track.Upload, p, now)
			e.gate.out = append(e.gate.out, p)
		}
	}
	e.gate.out = e.pacer.Release(e.gate.out, now, Batch)
	e.leaveGate(nil, now)
}

// emptyGate returns every packet that is held. The slice lasts until the gate is next used.
func (e *Engine) emptyGate(now shaper.Instant) []*sched.Packet {
	e.releaseFeedback(now, shaper.Never)
	all := e.pacer.Flush(e.gate.out, now)
	e.gate.out = all[:0]
	return all
}
