// Package zhuge tells a sender of a queue before its packets have been through it (Meng et al.,
// SIGCOMM 2022). It foretells each download packet's delay, and passes that on either by holding
// the flow's acknowledgements or, for plain RTP, by writing the receiver's reports itself.
package zhuge

import (
	"math/rand/v2"
	"time"

	"github.com/pion/rtp"

	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	maxFlows = 256
	keepFor  = 10 * time.Second

	// ripple is the queue that frames and AQM cause on a steady line. Telling senders of it early
	// only adds noise, which costs a helped flow bitrate.
	ripple = 25 * time.Millisecond
)

// Helper sees both directions' packets of the hosts in [zhuge].
type Helper struct {
	due       shaper.Instant // of the next reports
	extension uint8

	flows         *track.Notes[flow]
	random        *rand.Rand
	header        rtp.Header // scratch
	held, reports uint64
	errors, waits histogram
}

type flow struct {
	teller teller
	delays delayer
	sealed bool // SRTP: left wholly alone
	rtp    *reporter
}

// isMedia reports whether the flow is a call's, whose packets are never held.
func (f *flow) isMedia(p *sched.Packet) bool {
	return p.Conn.CarriesRTP() || f.rtp != nil
}

// New makes a Helper that leaves RTP alone.
func New() *Helper {
	return &Helper{due: shaper.Never, flows: track.NewNotes[flow](maxFlows, keepFor), random: rand.New(rand.NewPCG(1, 1))}
}

// SetExtension names the RTP header extension with the transport-wide sequence number; 0 is none.
func (h *Helper) SetExtension(id uint8) { h.extension = id }

// Foretell notes in a download packet when it will have left the queue that it is about to join, and that of its device's Wi-Fi.
func (h *Helper) Foretell(p *sched.Packet, q Queue, now shaper.Instant) {
	if p.Info.Payload == 0 {
		return
	}
	f := h.flows.Open(p.Conn, now)
	if f == nil {
		return
	}
	if f.sniff(p); f.sealed {
		return
	}
	delay := f.teller.predict(q, p.Wire, now) + q.Beyond
	p.Foretold = now.Add(delay)
	if !f.isMedia(p) {
		f.delays.foretold(delay, p.Wire, q.Fair, now)
		p.Held = f.delays.drain.hold > 0
	} else if seq, ssrc, ok := h.sequenceOf(p); ok {
		if f.rtp == nil {
			f.rtp = newReporter()
		}
		f.rtp.arrived(seq, ssrc, p)
	}
}

// Departed is called when a packet with a forecast leaves, with the wait that it has yet to meet.
func (h *Helper) Departed(p *sched.Packet, beyond time.Duration, now shaper.Instant) {
	through := now.Add(beyond)
	// Most packets find no queue, and foretelling that is no feat.
	if wait := through.Sub(p.Arrived); max(wait, p.Foretold.Sub(p.Arrived)) >= 5*time.Millisecond {
		h.errors.add(through.Sub(p.Foretold).Abs())
		h.waits.add(wait)
	}
	if f := h.flows.Of(p.Conn); f != nil {
		f.teller.departed(p, now)
		h.settle(f, p, through)
	}
}

// Dropped is called when a packet with a forecast is dropped.
func (h *Helper) Dropped(p *sched.Packet) {
	if f := h.flows.Of(p.Conn); f != nil {
		h.settle(f, p, shaper.Never)
	}
}

func (h *Helper) settle(f *flow, p *sched.Packet, left shaper.Instant) {
	if f.rtp != nil {
		if seq, _, ok := h.sequenceOf(p); ok {
			f.rtp.left(seq, left)
		}
	}
}

// Feedback looks at an upload packet, and says until when to hold it and whether to send it at all.
// It may take the client's TWCC out of the packet.
func (h *Helper) Feedback(p *sched.Packet, now shaper.Instant) (until shaper.Instant, keep bool) {
	if p.Info.Payload == 0 {
		return now, true
	}
	f := h.flows.Of(p.Conn)
	if f == nil {
		return now, true
	}
	switch f.sniff(p); {
	case f.rtp != nil:
		keep = f.rtp.intercept(p, now)
		if f.rtp.engaged() && h.Due() == shaper.Never {
			h.due = now.Add(reportEvery)
		}
		return now, keep
	case f.isMedia(p):
		return now, true
	}
	if until = f.delays.hold(p, now, h.random); until > now {
		h.held++
	}
	return until, true
}

// Due returns when to call Reports.
func (h *Helper) Due() shaper.Instant { return h.due }

// Reports returns IP packets with TWCC feedback, to be sent as the clients' own.
func (h *Helper) Reports(now shaper.Instant) (packets [][]byte) {
	due := shaper.Never
	for _, f := range h.flows.All() {
		if f.rtp != nil && f.rtp.engaged() {
			if packets = append(packets, f.rtp.report(now)...); f.rtp.engaged() {
				due = now.Add(reportEvery)
			}
		}
	}
	h.due = due
	h.reports += uint64(len(packets))
	return packets
}

// Status describes the helper's work so far.
func (h *Helper) Status(now shaper.Instant) *status.Zhuge {
	flows := 0
	for c := range h.flows.All() {
		if now.Sub(c.Seen) <= keepFor {
			flows++
		}
	}
	return &status.Zhuge{
		Flows: flows, HeldPackets: h.held, Reports: h.reports, Predictions: h.errors.total,
		ErrorMedianMS: h.errors.millis(0.5), ErrorP90MS: h.errors.millis(0.9),
		DelayMedianMS: h.waits.millis(0.5), DelayP90MS: h.waits.millis(0.9),
	}
}
