package pacer

import (
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// ahead is how far the clock runs ahead.
func (r *rig) ahead() time.Duration { return max(r.budget.line.Next().Sub(r.now), 0) }

func TestARequestOnAWarmConnectionIsChargedMoreButNotWithoutBound(t *testing.T) {
	const rate = 20 * shaper.Mbit
	charge := func(packetsBefore int) time.Duration {
		r := newRig(rate)
		c := r.opened(1, 1)[0]
		for range packetsBefore {
			c.receive(mss)
			r.run(ms)
		}
		c.receive(100)
		r.run(2 * time.Second)
		c.send(300)
		return r.ahead()
	}
	if cold, warm, hot := charge(0), charge(80), charge(2000); warm < cold*4/3 || hot < warm || hot > maxAnswer {
		t.Errorf("it is charged %v at first, %v after 120 kB and %v after 3 MB", cold, warm, hot)
	}
}

func TestADownloadsAcknowledgementsDoNotWaitOutACrowdOfRequests(t *testing.T) {
	const serverGivesUp = 200 * ms // Linux's least timeout
	r := newRig(20 * shaper.Mbit)
	download, crowd := r.opened(1, 1)[0], r.opened(60, 1)
	askAll(crowd)
	download.receive(mss)
	ack, waited := download.next(0), time.Duration(0)
	r.left = func(p *sched.Packet) {
		if p == ack {
			waited = r.now.Sub(p.Arrived)
		}
	}
	r.offer(ack, false)
	if r.run(MaxHold); waited < burst || waited > serverGivesUp-rtt {
		t.Errorf("it waited %v", waited)
	}
}

func TestAnAnswerThatComesARoundTripLateIsNotChargedAgain(t *testing.T) {
	r := newRig(20 * shaper.Mbit)
	c := r.opened(1, 1)[0]
	r.run(time.Second)
	c.send(300)
	r.run(rtt)
	c.receive(mss)
	r.run(rtt) // the server thinks, or paces its first window
	for range 20 {
		c.receive(mss)
	}
	if r.ahead() > 0 {
		t.Errorf("the clock is %v ahead", r.ahead())
	}
}

func TestTLSHellosArePacedButFasterThanRequests(t *testing.T) {
	finishing := func(first byte) time.Duration {
		r := newRig(20 * shaper.Mbit)
		conns, start := r.opened(60, 1), r.now
		for _, c := range conns {
			r.offer(c.build(c.up, layers.TCP{ACK: true, PSH: true}, 500, first), false)
		}
		for r.Due() != shaper.Never {
			r.run(ms)
		}
		return r.now.Sub(start)
	}
	if hellos, requests := finishing(tlsHandshake), finishing('G'); hellos < 50*ms || hellos > requests/4 {
		t.Errorf("hellos take %v, and requests %v", hellos, requests)
	}
}

func TestQUICsAcknowledgementsAreChargedForWhatHasComeHoweverFewTheyAre(t *testing.T) {
	for _, every := range []int{2, 10} {
		c := newRig(20 * shaper.Mbit).conn(server)
		c.quic = true
		var f reader
		var came, acked shaper.Bytes
		for n := range 1000 {
			p := c.build(c.up.Reverse(), layers.TCP{}, 1250, shortHeader)
			f.readDownload(p)
			if came += p.Wire; n%every == 0 {
				acked += f.readUpload(c.next(32)).acked
			}
		}
		if acked < came*9/10 || acked > came {
			t.Errorf("with one for %d packets, %d of %d bytes count as acknowledged", every, acked, came)
		}
	}
}
