package zhuge

import (
	"slices"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/frame"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	reportEvery = 40 * time.Millisecond
	remembered  = 1024 // packets: 300 ms at 30 Mbit/s

	// Forecasts are rounded up to forecastStep. GCC takes packets that arrive within 5 ms of each
	// other as one sample, so evenly spaced arrivals would tell it little.
	forecastStep = shaper.Instant(8 * time.Millisecond)

	// GCC settles at 85% of the rate that it is told of, and would take many seconds to work off what it
	// sent before it knew. So the part of a forecast beyond overstateFrom is added overstate times more.
	// Starting later lets GCC settle behind a standing queue, and stall for many seconds.
	overstate     = 2
	overstateFrom = 100 * time.Millisecond

	// clientGone ends our reports once the client's own stop, so that a sender is not kept going by us alone.
	clientGone = 2 * time.Second
)

// fate is what became of one RTP packet.
type fate struct {
	seq               uint16
	ssrc              uint32
	arrived, foretold shaper.Instant
	left              shaper.Instant // 0 while queued, Never if dropped
}

// reportable returns from when the packet is reported by its forecast, if it is still queued.
func (f *fate) reportable() shaper.Instant {
	if f.foretold.Sub(f.arrived) >= ripple {
		return f.arrived
	}
	return f.arrived.Add(ripple)
}

// reporter writes one flow's transport-wide feedback in place of the client. It starts only after it has
// read such feedback from the client, which proves that the flow is not encrypted.
type reporter struct {
	fates      [remembered]fate
	unreported []uint16

	recorder *twcc.Recorder // nil until engaged
	envelope []byte         // the IP and UDP headers of the client's RTCP
	info     classify.Info  // of those headers
	heard    shaper.Instant
	offset   time.Duration // from our clock to the client's, so that the sender sees no jump
	latest   shaper.Instant
}

func newReporter() *reporter { return &reporter{unreported: make([]uint16, 0, remembered)} }

func (r *reporter) engaged() bool { return r.recorder != nil }

func (r *reporter) arrived(seq uint16, ssrc uint32, p *sched.Packet) {
	r.fates[seq%remembered] = fate{seq: seq, ssrc: ssrc, arrived: p.Arrived, foretold: p.Foretold}
	if len(r.unreported) == remembered {
		r.unreported = slices.Delete(r.unreported, 0, remembered/4)
	}
	if r.unreported = append(r.unreported, seq); r.engaged() {
		p.Promised = r.fates[seq%remembered].reportable()
	}
}

func (r *reporter) left(seq uint16, at shaper.Instant) {
	if f := &r.fates[seq%remembered]; f.seq == seq {
		f.left = at
	}
}

// intercept takes the client's TWCC out of a packet, and reports whether anything is left.
func (r *reporter) intercept(p *sched.Packet, now shaper.Instant) (keep bool) {
	var feedback, others []byte
	plain := eachRTCP(p.Data[p.Info.Payload:], func(part []byte) {
		if isTWCC(part) {
			feedback = part
		} else {
			others = append(others, part...)
		}
	})
	if !plain || feedback == nil {
		return true
	}
	r.heard, r.info, r.envelope = now, p.Info, append(r.envelope[:0], p.Data[:p.Info.Payload]...)
	if !r.engaged() {
		r.engage(feedback)
		return true
	}
	p.Data, p.Envelope.Sum = wrap(p.Data[:p.Info.Payload], others, &p.Info), frame.Sum{}
	return len(others) > 0
}

// engage carries on from the last packet in the client's report.
func (r *reporter) engage(feedback []byte) {
	var report rtcp.TransportLayerCC
	if report.Unmarshal(feedback) != nil || len(report.RecvDeltas) == 0 {
		return
	}
	last := report.BaseSequenceNumber + report.PacketStatusCount - 1
	f := &r.fates[last%remembered]
	if f.seq != last || f.left == 0 || f.left == shaper.Never {
		return // the config names some other extension
	}
	received := time.Duration(report.ReferenceTime) * 64 * time.Millisecond
	for _, d := range report.RecvDeltas {
		received += time.Duration(d.Delta) * time.Microsecond
	}
	r.recorder, r.offset, r.latest = twcc.NewRecorder(report.SenderSSRC), received-time.Duration(f.left), f.left
	r.unreported = slices.DeleteFunc(r.unreported, func(seq uint16) bool { return int16(seq-last) <= 0 })
}

// report covers the packets that have left, and those stuck in a real queue by their forecast.
// Dropped ones are skipped, which reports them lost.
func (r *reporter) report(now shaper.Instant) (packets [][]byte) {
	if now.Sub(r.heard) > clientGone {
		r.recorder = nil
		return nil
	}
	done := 0
	for _, seq := range r.unreported {
		f := &r.fates[seq%remembered]
		at := f.left
		if at == 0 {
			if at = max(f.foretold, now); now < f.reportable() {
				break
			}
			at = at.Add(overstate * max(at.Sub(f.arrived)-overstateFrom, 0))
			at += forecastStep - at%forecastStep
		}
		if done++; at != shaper.Never && f.seq == seq {
			r.latest = max(r.latest, at)
			r.recorder.Record(f.ssrc, seq, (time.Duration(r.latest) + r.offset).Microseconds())
		}
	}
	r.unreported = slices.Delete(r.unreported, 0, done)
	for _, feedback := range r.recorder.BuildFeedbackPacket() {
		if payload, err := feedback.Marshal(); err == nil {
			packets = append(packets, wrap(slices.Clone(r.envelope), payload, &r.info))
		}
	}
	return packets
}

// wrap appends a payload to IP and UDP headers, and makes their lengths and checksums fit.
func wrap(headers, payload []byte, info *classify.Info) []byte {
	packet := slices.Grow(headers, len(payload))[:len(headers)+len(payload)]
	copy(packet[len(headers):], payload)
	info.Resize(packet, len(packet))
	udp := header.UDP(packet[info.Transport:])
	udp.SetLength(uint16(len(udp)))
	udp.SetChecksum(0)
	if sum := info.TransportSum(packet); sum == 0xffff {
		udp.SetChecksum(sum)
	} else {
		udp.SetChecksum(^sum)
	}
	return packet
}
