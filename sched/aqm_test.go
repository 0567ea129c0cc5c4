package sched

import (
	"cmp"
	"testing"
	"time"

	"confucius-gw/shaper"
)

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

const ect1, ect0, nqb = 1, 2, 45 << 2

func TestNoFlowIsSparedAMark(t *testing.T) {
	firstMark := func(kind Kind, stream bool) time.Duration {
		l := newLink(config(kind), 20*shaper.Mbit)
		s := l.add(1, source{rate: 16 * shaper.Mbit, tos: ect0})[0]
		if stream {
			l.run(3 * time.Second)
		}
		l.pace(s, 22*shaper.Mbit)
		l.run(2 * time.Second)
		return s.firstMark
	}
	for _, stream := range []bool{false, true} {
		if ours, fq := firstMark(Confucius, stream), firstMark(FQ, stream); ours == 0 || ours > fq+ms {
			t.Errorf("stream %v: the first mark came at %v of queue, and at %v with fq", stream, ours, fq)
		}
	}
}

func TestL4SIsMarkedAtOnceAndNeverDropped(t *testing.T) {
	for _, kind := range []Kind{Confucius, Classes, FQ} {
		l := newLink(config(kind), 20*shaper.Mbit)
		l.add(1, source{window: 20, tcp: true})
		s := l.add(1, source{rate: 8 * shaper.Mbit, tos: ect1, header: quic})[0]
		l.run(2 * time.Second)
		if s.marks > 0 {
			t.Errorf("%s: %d marks within its share", kind, s.marks)
		}
		l.pace(s, 12*shaper.Mbit)
		l.run(40 * ms)
		if s.marks < 10 || s.firstMark > 3*ms || s.drops > 0 {
			t.Errorf("%s: %d marks and %d drops, from %v of queue", kind, s.marks, s.drops, s.firstMark)
		}
	}
}

func TestNQBHasAShallowQueueOfItsOwnAndNoPriority(t *testing.T) {
	for _, isolation := range []Isolation{FlowBlind, DstHost, DualDstHost} {
		cfg := config(FQ)
		cfg.Isolation = isolation
		l := newLink(cfg, 20*shaper.Mbit)
		l.add(1, source{window: 100})
		s := l.add(1, source{rate: 500 * shaper.Kbit, size: 200, tos: nqb})[0]
		l.run(time.Second)
		if s.worst > 2*ms || s.drops > 0 {
			t.Errorf("%s: it waited %v and lost %d", isolation, s.worst, s.drops)
		}
		s.size = 1500
		l.pace(s, 30*shaper.Mbit)
		l.run(time.Second)
		wantNear(t, "the share of one that breaks its promise", l.shareOf(s), 0.5, 0.05)
		if stats := l.Stats(l.now, 0).Tins[0]; stats.NQBPackets == 0 || stats.NQBDrops != uint64(s.drops) {
			t.Errorf("%s: it lost %d, and the counters are %+v", isolation, s.drops, stats)
		}
		if s.worst > 2*nqbBuffer+2*ms {
			t.Errorf("%s: at half of the link it waited %v", isolation, s.worst)
		}
	}
}

func TestBLUEDecaysWhileAFlowIsIdle(t *testing.T) {
	cfg := config(Confucius)
	cfg.MemoryLimit = 256 << 10
	l := newLink(cfg, 10*shaper.Mbit)
	s := l.add(1, source{rate: 50 * shaper.Mbit, tos: ect0})[0]
	l.run(3 * time.Second)
	l.pace(s, 0)
	l.run(25 * time.Second)
	flooded := l.tins[0].stats.Drops[DropBLUE]
	for range 50 {
		l.offer(0)
	}
	l.run(time.Second)
	if flooded == 0 || s.drops > 0 {
		t.Errorf("BLUE dropped %d of the flood, and %d of 50 packets long after it", flooded, s.drops)
	}
}

func TestCoDelSparesWhatALossWouldCostMost(t *testing.T) {
	for name, c := range map[string]struct {
		rate         shaper.Rate // of the link; or with 0, a hundredth of 20 Mbit/s
		source       source
		before, span time.Duration
		spared       bool
	}{
		"a flow's first 48 KiB, if they take long":       {0, source{window: 6, tcp: true}, 0, 1900 * ms, true},
		"but not if each packet waits long":              {0, source{window: 10, tcp: true}, 0, 1900 * ms, false},
		"more of them":                                   {0, source{window: 6, tcp: true}, 1900 * ms, 2 * time.Second, false},
		"up to 256 KiB in its first second":              {2 * mbit, source{window: 30, tcp: true}, 0, 950 * ms, true},
		"more in that second":                            {5 * mbit, source{window: 60, tcp: true}, 0, 950 * ms, false},
		"a flow whose feedback is held":                  {5 * mbit, source{window: 60, held: true}, time.Second, 2 * time.Second, true},
		"but not in TCP, which repairs a loss from that": {5 * mbit, source{window: 60, held: true, tcp: true}, time.Second, 2 * time.Second, false},
	} {
		l := newLink(config(Confucius), cmp.Or(c.rate, 20*mbit))
		if c.rate == 0 {
			l.add(99, source{window: 2})
		}
		s := l.add(1, c.source)[0]
		l.run(c.before)
		if l.run(c.span); (s.drops == 0) != c.spared {
			t.Errorf("%s: %d drops", name, s.drops)
		}
	}
}

func TestCoDelSparesAWindowOfTwoPackets(t *testing.T) {
	l := newLink(config(FQ), 5*mbit)
	small := l.add(40, source{window: 2}) // each packet waits for two rounds, 200 ms
	if l.run(5 * time.Second); small[0].drops > 0 {
		t.Errorf("%d drops", small[0].drops)
	}
}
