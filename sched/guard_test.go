package sched

import (
	"testing"
	"time"

	"confucius-gw/shaper"
)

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
	if with, without := worst(config(Confucius)), worst(paper()); with > 170*ms || without < 400*ms {
		t.Errorf("the stream waited %v with the guard and %v without", with, without)
	}
}

func TestGuardGivesUpOnAFlowThatIgnoresCongestion(t *testing.T) {
	l := newLink(config(Confucius), 20*shaper.Mbit)
	flood := l.add(1, source{rate: 16 * shaper.Mbit})
	l.run(5 * time.Second)
	l.add(9, source{window: 4})
	l.run(2 * time.Second)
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
	l := newLink(config(Confucius), 20*shaper.Mbit)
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
	l.rate = 2 * shaper.Mbit
	l.SetRate(l.rate, l.now)
	l.run(200 * ms)
	stream.rate = 3 * shaper.Mbit
	l.run(5 * time.Second)
	if l.run(time.Second); stream.drops < 20 {
		t.Errorf("it waits %v and loses only %d packets a second", stream.worst, stream.drops)
	}
}

func TestOnlyASmallStreamGetsTheRampsFirstSteps(t *testing.T) {
	for rate, want := range map[shaper.Rate]float64{4 * shaper.Mbit: 1, 16 * shaper.Mbit: 4} {
		l := newLink(config(Confucius), 20*shaper.Mbit)
		l.add(1, source{rate: rate})
		l.run(3 * time.Second)
		l.add(20, source{window: 4})
		l.run(200 * ms)
		sum, tin := 0.0, l.tins[0]
		for _, f := range tin.watched {
			if f.age == young {
				sum += tin.ramp.weight(f)
			}
		}
		wantNear(t, "the newcomers' weight beside "+rate.String(), sum, want, 0.01)
	}
}

func TestADownloadBetweenLossesIsNoStream(t *testing.T) {
	for _, tcp := range []bool{true, false} {
		l := newLink(config(Confucius), 20*shaper.Mbit)
		download := l.add(1, source{window: 60, tcp: tcp})[0]
		l.run(time.Second)
		download.window, download.rate, download.next = 0, 18*shaper.Mbit, l.now
		l.run(2 * time.Second)
		fresh := l.add(9, source{window: 4})
		l.run(200 * ms)
		wantNear(t, "the newcomers' share", l.shareOf(fresh...), 0.9, 0.05)
	}
}

func TestNewcomersDoNotWaitForAnUploadsAcknowledgements(t *testing.T) {
	for size, want := range map[shaper.Bytes]int{tcpHeaders: 0, 2 * tcpHeaders: 9} {
		l := newLink(config(Confucius), 20*shaper.Mbit)
		l.add(1, source{rate: 500 * shaper.Kbit, size: size, tcp: true})
		l.run(3 * time.Second)
		l.add(9, source{window: 4})
		if l.run(100 * ms); l.tins[0].ramp.flows != want {
			t.Errorf("beside packets of %d bytes, %d flows ramp", size, l.tins[0].ramp.flows)
		}
	}
}

func TestCoDelSparesAStreamsKeyFrame(t *testing.T) {
	for _, tcp := range []bool{true, false} {
		l := newLink(config(Confucius), 20*shaper.Mbit)
		stream := l.add(1, source{rate: 16 * shaper.Mbit, tcp: tcp})[0]
		l.run(3 * time.Second)
		stream.next = stream.next.Add(-100 * ms)
		if l.run(time.Second); stream.drops > 0 != tcp {
			t.Errorf("TCP %v: %d drops", tcp, stream.drops)
		}
	}
}

func TestCoDelSignalsOnceAWindowAtFirst(t *testing.T) {
	drops := func(kind Kind, after time.Duration) int {
		l := newLink(config(kind), 20*shaper.Mbit)
		deep := l.add(1, source{window: 800})[0] // half a second
		l.run(after)
		l.run(2 * time.Second)
		return deep.drops
	}
	if ours, fq := drops(Confucius, time.Second), drops(FQ, time.Second); ours < 3 || ours > 5 || fq < 50 {
		t.Errorf("%d drops in four windows, and %d with fq", ours, fq)
	}
	if later := drops(Confucius, 8*time.Second); later < 50 {
		t.Errorf("a flow that never answers loses only %d", later)
	}
}
