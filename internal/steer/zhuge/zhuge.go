// Package zhuge tells a sender of a queue before its packets have been through it (Meng et al.,
// SIGCOMM 2022). It foretells each download packet's delay, and passes that on either by holding
// the flow's acknowledgements or, for plain RTP, by writing the receiver's reports itself.
package zhuge

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtp"

	"confucius-gw/classify"
	"confucius-gw/internal/observe/status"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	maxFlows    = 256
	forgetAfter = 10 * time.Second

	// ripple is the queue that frames and AQM cause on a steady line. Telling senders of it early
	// only adds noise, which costs a helped flow bitrate.
	ripple = 25 * time.Millisecond
)

// Helper is shared by both directions' loops. Only packets of the hosts in [zhuge] take its lock.
type Helper struct {
	due       atomic.Int64 // of the next reports
	extension atomic.Uint32

	mu            sync.Mutex
	flows         map[classify.Key]*flow // by the download's key
	swept         shaper.Instant
	random        *rand.Rand
	header        rtp.Header // scratch
	held, reports uint64
	errors, waits histogram
}

type flow struct {
	seen   shaper.Instant
	teller teller
	delays delayer
	media  bool // RTP, DTLS or STUN: its packets are never held
	sealed bool // SRTP: left wholly alone
	rtp    *reporter
}

// New makes a Helper that leaves RTP alone.
func New() *Helper {
	h := &Helper{flows: map[classify.Key]*flow{}, random: rand.New(rand.NewPCG(1, 1))}
	h.due.Store(int64(shaper.Never))
	return h
}

// SetExtension names the RTP header extension with the transport-wide sequence number; 0 is none.
func (h *Helper) SetExtension(id uint8) { h.extension.Store(uint32(id)) }

func (h *Helper) open(key *classify.Key, now shaper.Instant) *flow {
	if now.Sub(h.swept) > forgetAfter/10 {
		h.swept = now
		for k, f := range h.flows {
			if now.Sub(f.seen) > forgetAfter {
				delete(h.flows, k)
			}
		}
	}
	f := h.flows[*key]
	if f == nil && len(h.flows) < maxFlows {
		f = &flow{}
		h.flows[*key] = f
	}
	return f
}

// Foretell notes in a download packet when it will leave the queue that it is about to join.
func (h *Helper) Foretell(p *sched.Packet, q Queue, now shaper.Instant) {
	if p.Info.Payload == 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	f := h.open(&p.Info.Key, now)
	if f == nil {
		return
	}
	f.seen = now
	if f.sniff(p); f.sealed {
		return
	}
	delay := f.teller.predict(q, p.Wire, now)
	p.Foretold = now.Add(delay)
	if !f.media {
		f.delays.foretold(delay, p.Wire, q.Fair, now)
		p.Held = f.delays.drain.hold > 0
	} else if seq, ssrc, ok := h.sequenceOf(p); ok {
		if f.rtp == nil {
			f.rtp = newReporter()
		}
		f.rtp.arrived(seq, ssrc, p)
	}
}

// Departed is called when a packet with a forecast leaves.
func (h *Helper) Departed(p *sched.Packet, now shaper.Instant) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// Most packets find no queue, and foretelling that is no feat.
	if wait := now.Sub(p.Arrived); max(wait, p.Foretold.Sub(p.Arrived)) >= 5*time.Millisecond {
		h.errors.add(now.Sub(p.Foretold).Abs())
		h.waits.add(wait)
	}
	if f := h.flows[p.Info.Key]; f != nil {
		f.teller.departed(p, now)
		h.settle(f, p, now)
	}
}

// Dropped is called when a packet with a forecast is dropped.
func (h *Helper) Dropped(p *sched.Packet) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if f := h.flows[p.Info.Key]; f != nil {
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
	h.mu.Lock()
	defer h.mu.Unlock()
	f := h.flows[p.Info.Reverse()]
	if f == nil {
		return now, true
	}
	switch f.sniff(p); {
	case f.rtp != nil:
		keep = f.rtp.intercept(p, now)
		if f.rtp.engaged() && h.Due() == shaper.Never {
			h.due.Store(int64(now.Add(reportEvery)))
		}
		return now, keep
	case f.media:
		return now, true
	}
	if until = f.delays.hold(p, now, h.random); until > now {
		h.held++
	}
	return until, true
}

// Due returns when to call Reports. It takes no lock.
func (h *Helper) Due() shaper.Instant { return shaper.Instant(h.due.Load()) }

// Reports returns IP packets with TWCC feedback, to be sent as the clients' own.
func (h *Helper) Reports(now shaper.Instant) (packets [][]byte) {
	h.mu.Lock()
	defer h.mu.Unlock()
	due := shaper.Never
	for _, f := range h.flows {
		if f.rtp != nil && f.rtp.engaged() {
			if packets = append(packets, f.rtp.report(now)...); f.rtp.engaged() {
				due = now.Add(reportEvery)
			}
		}
	}
	h.due.Store(int64(due))
	h.reports += uint64(len(packets))
	return packets
}

// Status describes the helper's work so far.
func (h *Helper) Status() *status.Zhuge {
	h.mu.Lock()
	defer h.mu.Unlock()
	return &status.Zhuge{
		Flows: len(h.flows), HeldPackets: h.held, Reports: h.reports, Predictions: h.errors.total,
		ErrorMedianMS: h.errors.millis(0.5), ErrorP90MS: h.errors.millis(0.9),
		DelayMedianMS: h.waits.millis(0.5), DelayP90MS: h.waits.millis(0.9),
	}
}
