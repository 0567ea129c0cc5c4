package engine

import (
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

func TestLongBatchesSaveWakeUpsAndDelayNobodyWhoMinds(t *testing.T) {
	voice, video := to(2, 1).Sized(200), to(2, 1).UDP(append([]byte{0x80, 96}, make([]byte, 1000)...))
	for name, c := range map[string]struct {
		direction track.Direction
		beside    []byte
		long      bool
	}{
		"a download alone": {Download, nil, true}, "beside a voice": {Download, voice, true}, "beside a stream": {Download, video, false},
		"an upload alone": {Upload, nil, true}, "an upload beside a voice, which would wait in the modem": {Upload, voice, false},
	} {
		r := newRig(t, "[download]\nrate = '100Mbit'\n[upload]\nrate = '100Mbit'", c.direction)
		bulk := to(1, 1).TCP(layers.TCP{ACK: true}, make([]byte, 1460))
		var wakeUps, queued int
		var sent shaper.Bytes
		var worst time.Duration
		measured := r.now.Add(2 * time.Second)
		for end, next := measured.Add(time.Second), r.now; r.now < end; r.now = max(r.now, min(r.Due(r.way), next)) {
			for ; queued < 40; queued++ {
				r.offer(bulk)
			}
			if r.now >= next {
				if next = next.Add(15*time.Millisecond + 37*time.Microsecond); c.beside != nil {
					r.offer(c.beside)
				}
			}
			if r.now < measured {
				wakeUps, sent, worst = 0, 0, 0
			}
			wakeUps++
			r.takeAll(func(p *sched.Packet) {
				if sent += p.Wire; p.Info.IsTCP() {
					queued--
				} else {
					worst = max(worst, r.now.Sub(p.Arrived))
				}
			})
		}
		if rate := shaper.RateOf(sent, time.Second); (wakeUps < 700) != c.long || worst > 400*time.Microsecond || rate < 99500*shaper.Kbit || rate > 100500*shaper.Kbit {
			t.Errorf("%s: %d wake-ups at %v, and the other waited up to %v", name, wakeUps, rate, worst)
		}
	}
}
