package sched

import (
	"testing"
	"time"

	"confucius-gw/shaper"
)

func withoutReserve() Config {
	cfg := config(Confucius)
	cfg.Reserve = 0
	return cfg
}

func TestGuardHelpsAStreamThatSlowsDown(t *testing.T) {
	worst := func(cfg Config) (worst time.Duration) {
		l := newLink(cfg, 20*shaper.Mbit)
		stream := l.add(1, source{rate: 16 * shaper.Mbit})[0]
		l.run(3 * time.Second)
		stream.rate = 0 // a pause between scenes
		l.run(300 * ms)
		stream.rate, stream.next = 16*shaper.Mbit, l.now
		l.add(20, source{window: 4})
		for range 30 {
			l.run(100 * ms)
			stream.rate, worst = stream.rate.Times(0.9), max(worst, stream.worst)
		}
		return worst
	}
	if with, without := worst(withoutReserve()), worst(paper()); with > 170*ms || without < 400*ms {
		t.Errorf("the stream waited %v with the guard and %v without", with, without)
	}
}

func TestGuardGivesUpOnAFlowThatIgnoresCongestion(t *testing.T) {
	l := newLink(withoutReserve(), 20*shaper.Mbit)
	flood := l.add(1, source{rate: 16 * shaper.Mbit})
	l.run(5 * time.Second)
	l.add(9, source{window: 4})
	l.run(1500 * ms)
	for range 3 {
		l.run(time.Second)
		wantNear(t, "its share", l.shareOf(flood...), 0.1, 0.05)
	}
}

func TestBulkFlowsGetNothingFromTheGuard(t *testing.T) {
	l := newLink(config(Confucius), 20*shaper.Mbit)
	download := l.add(1, source{window: 3})
	l.run(5 * time.Second)
	l.add(9, source{window: 4})
	l.run(time.Second)
	wantNear(t, "its share", l.shareOf(download...), 0.1, 0.05)
}

func TestGuardStaysWithAStreamThatSlowsForLong(t *testing.T) {
	l := newLink(withoutReserve(), 20*shaper.Mbit)
	stream := l.add(1, source{rate: 16 * shaper.Mbit})[0]
	l.run(3 * time.Second)
	l.add(40, source{window: 4})
	for i := range 80 {
		if l.run(100 * ms); stream.worst > 170*ms || stream.drops > 0 {
			t.Fatalf("after %d ms it waited %v and lost %d packets", 100*i, stream.worst, stream.drops)
		}
		stream.rate = stream.rate.Times(0.955)
	}
}

func TestAStreamThatStaysAboveTheLinksRateSoonMeetsAQM(t *testing.T) {
	l := newLink(config(Confucius), 20*shaper.Mbit)
	stream := l.add(1, source{rate: 16 * shaper.Mbit})[0]
	l.run(3 * time.Second)
	l.setRate(2 * shaper.Mbit)
	l.run(200 * ms)
	stream.rate = 3 * shaper.Mbit
	l.run(5 * time.Second)
	if l.run(time.Second); stream.drops < 20 {
		t.Errorf("it waits %v and loses only %d packets a second", stream.worst, stream.drops)
	}
}

func TestABystanderDoesNotWaitWhenTheRateHalves(t *testing.T) {
	l := newLink(config(Confucius), 20*shaper.Mbit)
	l.add(1, source{rate: 16 * shaper.Mbit, header: rtp})
	bystander := l.bystander()
	l.run(3 * time.Second)
	l.setRate(10 * shaper.Mbit)
	l.add(4, source{window: 4})
	l.run(3 * time.Second)
	if bystander.worst > 3*ms || l.Stats(l.now, 0).Tins[0].GuardedPackets == 0 {
		t.Errorf("it waited %v, with %+v", bystander.worst, l.Stats(l.now, 0).Tins[0])
	}
}

func TestTheFirstCutFromUnlimitedProtectsAStream(t *testing.T) {
	l := newLink(withoutReserve(), 100*shaper.Mbit)
	l.SetRate(shaper.Unlimited, l.now)
	stream := l.add(1, source{rate: 12 * shaper.Mbit})[0]
	downloads := l.add(8, source{rate: 8 * shaper.Mbit, tcp: true})
	l.run(3 * time.Second)
	l.setRate(20 * shaper.Mbit)
	for _, s := range downloads {
		s.rate, s.window = 0, 4
	}
	for range 20 {
		l.run(100 * ms)
		stream.rate = stream.rate.Times(0.92)
		if stream.worst > 170*ms {
			t.Fatalf("it waited %v", stream.worst)
		}
	}
}
