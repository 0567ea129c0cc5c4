package sched

import (
	"fmt"
	"testing"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

func newHouseLink() *link {
	cfg := config(Confucius)
	cfg.ReserveOf = Line
	return newLink(cfg, 20*shaper.Mbit)
}

func (l *link) call(device classify.Hash, rate shaper.Rate) *source {
	return l.add(1, source{dst: device, rate: rate, size: 1150, header: rtp})[0]
}

// busy starts downloads on some devices from the tenth on, more on each than on the last.
func (l *link) busy(n int) (devices [][]*source) {
	for i := range n {
		devices = append(devices, l.add(1+i, source{dst: classify.Hash(10 + i), window: 4, tcp: true}))
	}
	return devices
}

// settle lets a change take effect, and then counts.
func (l *link) settle() {
	l.run(3 * time.Second)
	l.run(4 * time.Second)
}

func TestACallWithinTheLinesReserveHardlyWaitsAndOthersShareTheRest(t *testing.T) {
	for _, n := range []int{1, 3, 8} {
		l := newHouseLink()
		call, bystander := l.call(0, 9*shaper.Mbit), l.bystander()
		l.run(time.Second)
		others := l.busy(n)
		if l.run(5 * time.Second); call.worst > 15*ms || call.drops > 0 || bystander.worst > 2*ms {
			t.Errorf("beside %d, the call waited %v and lost %d, and a bystander waited %v", n, call.worst, call.drops, bystander.worst)
		}
		for _, device := range others {
			wantNear(t, fmt.Sprint("one of ", n), l.shareOf(device...), 0.55/float64(n), 0.05)
		}
	}
}

func TestOnlyASureCallHasTheLinesReserve(t *testing.T) {
	for name, c := range map[string]struct {
		of     Whole
		header []byte
		want   float64
	}{"a call": {Line, rtp, 0.5}, "a stream": {Line, []byte{1}, 0.25}, "a call, by device": {Device, rtp, 0.25}, "by default": {"", rtp, 0.25}} {
		cfg := config(Confucius)
		cfg.ReserveOf, cfg.RTT = c.of, time.Minute
		l := newLink(cfg, 20*shaper.Mbit)
		s := l.add(1, source{rate: shaper.Mbit, size: 1150, header: c.header})[0]
		l.run(2 * time.Second)
		s.rate, s.window = 0, 6
		l.busy(3)
		l.settle()
		wantNear(t, name, l.shareOf(s), c.want, 0.03)
	}
}

func TestACallsOwnDownloadsPayFirstButKeepSomething(t *testing.T) {
	// At 48% they are down to a quarter of what the other device gets.
	for rate, want := range map[shaper.Rate]float64{4 * shaper.Mbit: 0.5, 7 * shaper.Mbit: 0.5, 9600 * shaper.Kbit: 0.42} {
		l := newHouseLink()
		call := l.call(0, rate)
		l.run(time.Second)
		l.add(8, source{window: 4, tcp: true})
		other := l.busy(1)[0]
		if l.settle(); call.worst > 15*ms {
			t.Errorf("a call of %v waited %v", rate, call.worst)
		}
		wantNear(t, fmt.Sprint("beside ", rate, ", the other device"), l.shareOf(other...), want, 0.06)
	}
}

func TestDevicesShareTheLinesReserveByWeight(t *testing.T) {
	for _, weight := range []float32{1, 3} {
		l := newHouseLink()
		one, several := l.call(0, shaper.Mbit), []*source{l.call(1, shaper.Mbit), l.call(1, shaper.Mbit), l.call(1, shaper.Mbit)}
		l.run(time.Second)
		for _, s := range append(several, one) {
			s.rate, s.window = 0, 4
		}
		one.weight = weight
		l.busy(8)
		l.settle()
		wantNear(t, "all calls", l.shareOf(append(several, one)...), 0.5, 0.04)
		wantNear(t, fmt.Sprint("that of weight ", weight), l.shareOf(one), 0.5*float64(weight/(weight+1)), 0.06)
	}
}

func TestACapHoldsACallToo(t *testing.T) {
	l := newHouseLink()
	call := l.call(0, shaper.Mbit)
	call.limit = 6 * shaper.Mbit
	l.run(time.Second)
	call.rate, call.window = 0, 4
	l.busy(8)
	l.settle()
	wantNear(t, "its share", l.shareOf(call), 0.3, 0.04)
}

func TestACallHasTheLinesReserveInAnyTinButThatForBulk(t *testing.T) {
	const bestEffort, bulk, voice = 0, 1, 2
	for tin, kept := range map[uint8]bool{bulk: false, bestEffort: true, voice: true} {
		cfg := config(Confucius)
		cfg.ReserveOf, cfg.DiffServ = Line, classify.DiffServ3
		l := newLink(cfg, 20*shaper.Mbit)
		call := l.call(0, 9*shaper.Mbit)
		call.tin = tin
		l.run(time.Second)
		l.busy(3)
		if l.settle(); (call.worst < 15*ms) != kept {
			t.Errorf("in tin %d it waited %v", tin, call.worst)
		}
	}
}

func TestOtherDevicesComeInByTheRampBesideACallAboveTheReserve(t *testing.T) {
	cfg := config(Confucius)
	cfg.ReserveOf, cfg.Reserve, cfg.RTT = Line, 0.1, time.Minute
	l := newLink(cfg, 20*shaper.Mbit)
	call := l.hungryStream()
	l.run(3 * time.Second)
	l.busy(7)
	l.run(200 * ms)
	wantNear(t, "its share at first", l.shareOf(call), 0.5, 0.1)
	l.settle()
	wantNear(t, "in the end", l.shareOf(call), 1.0/8, 0.05)
}

func TestTheGuardHoldsACallsDelayAgainstOtherDevices(t *testing.T) {
	l := newHouseLink()
	call := l.call(0, 16*shaper.Mbit)
	l.run(2 * time.Second)
	l.busy(3)
	l.run(900 * ms)
	if tin := l.Stats(l.now, 0).Tins[0]; call.worst > 130*ms || call.drops > 0 || tin.Handovers == 0 || tin.GuardedPackets == 0 {
		t.Errorf("it waited %v and lost %d, with %d handovers and %d guarded packets", call.worst, call.drops, tin.Handovers, tin.GuardedPackets)
	}
}

func TestAFlowThatPosesAsACallAndFloodsLeavesOthersTheirPart(t *testing.T) {
	for _, flood := range []shaper.Rate{14 * shaper.Mbit, 20 * shaper.Mbit, 40 * shaper.Mbit} {
		l := newHouseLink()
		poser := l.call(0, 2*shaper.Mbit)
		l.busy(3)
		l.run(2 * time.Second)
		l.pace(poser, flood)
		l.run(time.Second)
		first := l.shareOf(poser)
		l.run(2 * time.Second)
		if l.run(10 * time.Second); first > 0.55 || l.shareOf(poser) > 0.27 {
			t.Errorf("at %v it got %.2f, and then %.2f", flood, first, l.shareOf(poser))
		}
	}
}

func TestAStreamWithNoHeaderIsFoundAmongDownloads(t *testing.T) {
	l := newHouseLink()
	l.add(16, source{window: 10, tcp: true})
	l.run(2 * time.Second)
	game := l.add(1, source{rate: 9 * shaper.Mbit, size: 1150, header: []byte{1}})[0]
	l.run(2500 * ms)
	if l.run(time.Second); game.drops > 0 || game.worst > 50*ms {
		t.Errorf("it lost %d packets, and waited %v", game.drops, game.worst)
	}
}

func TestACallThatHasOverrunIsTriedAgainOnceItFitsTheReserve(t *testing.T) {
	l := newHouseLink()
	call := l.call(0, 2*shaper.Mbit)
	l.busy(8)
	l.run(time.Second)
	l.pace(call, 30*shaper.Mbit)
	l.run(time.Second)
	l.pace(call, 6*shaper.Mbit) // which is still far above its share
	l.run(5 * time.Second)
	if l.run(time.Second); call.drops > 0 || call.worst > 15*ms {
		t.Errorf("it lost %d packets, and waited %v", call.drops, call.worst)
	}
}
