package sched

import (
	"fmt"
	"testing"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const ms = time.Millisecond

func paper() Config {
	cfg := config(Confucius)
	cfg.Guard, cfg.Reserve = 0, 0
	return cfg
}

func TestWeightsFollowTheWorkedExample(t *testing.T) {
	for _, isolation := range []Isolation{Flows, DualDstHost, TripleIsolate} {
		cfg := paper()
		cfg.Isolation = isolation
		l := newLink(cfg, 200*shaper.Mbit)
		old := l.add(1, source{window: 4})
		l.run(time.Second)
		l.add(20, source{window: 4})
		for i, want := range []float64{2, 3, 5, 9, 17, 21, 21} {
			l.run(20 * ms)
			l.run(220 * ms)
			wantNear(t, fmt.Sprint(isolation, " share in period ", i), l.shareOf(old...), 1/want, 0.05)
			l.run(10 * ms)
		}
	}
}

func TestAFewNewcomersCatchUpWithManyOldFlows(t *testing.T) {
	l := newLink(paper(), 100*shaper.Mbit)
	l.add(10, source{window: 4})
	l.run(2 * time.Second)
	fresh := l.add(8, source{window: 4})
	l.run(270 * ms)
	l.run(200 * ms)
	wantNear(t, "share after one doubling", l.shareOf(fresh...), 8.0/18, 0.05)
}

func TestIdleFlowsNeitherDiluteNorAreProtected(t *testing.T) {
	l := newLink(paper(), 100*shaper.Mbit)
	l.add(50, source{size: 100, rate: 8 * shaper.Kbit})
	l.run(time.Second)
	old := l.add(1, source{window: 4})
	if l.run(20 * ms); l.tins[0].ramp.young != 0 {
		t.Error("a flow ramps though there is nobody to protect")
	}
	l.add(4, source{window: 4})
	l.run(200 * ms)
	wantNear(t, "the old flow's share", l.shareOf(old...), 0.5, 0.05)
}

func TestCompletionPassesWeightOn(t *testing.T) {
	l := newLink(paper(), 100*shaper.Mbit)
	old := l.add(1, source{window: 4})
	l.run(time.Second)
	for _, s := range l.add(20, source{window: 2})[:15] {
		l.run(ms)
		s.window = 0
	}
	l.run(150 * ms)
	l.run(70 * ms)
	wantNear(t, "the old flow's share", l.shareOf(old...), 0.5, 0.05)
}

func TestSteadyArrivalsNeitherStarveNorEscape(t *testing.T) {
	l := newLink(paper(), 100*shaper.Mbit)
	old := l.add(1, source{window: 4})
	l.run(time.Second)
	for i := range 150 {
		l.add(1, source{window: 2})
		if l.run(20 * ms); i < 11 && l.shareOf(old...) < 0.45 {
			t.Fatalf("after %d arrivals the old flow has only %.2f", i+1, l.shareOf(old...))
		}
	}
	l.run(500 * ms)
	wantNear(t, "an early arrival's share", l.shareOf(l.sources[5]), l.shareOf(old...), 0.1)
}

func TestLongFlowsShareEqually(t *testing.T) {
	for _, kind := range []Kind{Confucius, Classes, FQ} {
		for _, n := range []int{1, 2, 5, 10, 20, 40} {
			cfg := config(kind)
			cfg.Guard = 0
			l := newLink(cfg, 20*shaper.Mbit)
			for i := range n {
				l.add(1, source{window: 3 + 5*i%40, size: shaper.Bytes(1500 - i%3*400)})
				l.run(30 * ms)
			}
			l.run(3 * time.Second)
			l.run(10 * time.Second)
			squares := 0.0
			for _, s := range l.sources {
				squares += l.shareOf(s) * l.shareOf(s)
			}
			if jain := 1 / squares / float64(n); jain < 0.95 {
				t.Errorf("%s, %d flows: Jain's index is %.3f", kind, n, jain)
			}
		}
	}
}

func TestSparseFlowsGoFirstButNewcomersDoNot(t *testing.T) {
	cfg := config(Confucius)
	cfg.Isolation = Flows
	l := newLink(cfg, 20*shaper.Mbit)
	stream, probe := l.add(1, source{rate: 8 * shaper.Mbit})[0], l.add(1, source{size: 100, rate: 20 * shaper.Kbit})[0]
	l.run(2 * time.Second)
	l.add(100, source{window: 10})
	l.run(200 * ms)
	if probe.worst > 2*ms || stream.worst > 30*ms {
		t.Errorf("the probe waited %v and the stream %v", probe.worst, stream.worst)
	}
}

func TestAnAcknowledgementBuysNoPlaceForTheDataBehindIt(t *testing.T) {
	l := newLink(config(Confucius), 10*shaper.Mbit)
	bystander := l.bystander()
	l.run(time.Second)
	first := len(l.sources)
	for i, s := range l.add(60, source{size: 52, tcp: true}) {
		l.offer(first + i)
		s.size, s.window = 1500, 10
	}
	l.run(time.Second)
	if most := l.rate.TimeFor(maxAllowance + 2*mtu); bystander.worst > most {
		t.Errorf("the bystander waited %v, over the allowance's %v", bystander.worst, most)
	}
}

func TestHostsShareAsInTheCAKEPaper(t *testing.T) {
	for mode, want := range map[Isolation][]float64{
		Flows:         {1. / 6, 1. / 6, 1. / 6, 1. / 6, 1. / 6, 1. / 6},
		DualSrcHost:   {1. / 8, 1. / 8, 1. / 8, 1. / 8, 1. / 4, 1. / 4},
		DualDstHost:   {1. / 4, 1. / 4, 1. / 12, 1. / 12, 1. / 12, 1. / 4},
		TripleIsolate: {3. / 22, 3. / 22, 3. / 22, 3. / 22, 4. / 22, 6. / 22},
		SrcHost:       {1. / 8, 1. / 8, 1. / 8, 1. / 8, 1. / 4, 1. / 4},
		DstHost:       {1. / 4, 1. / 4, 1. / 12, 1. / 12, 1. / 12, 1. / 4},
		Hosts:         {1. / 5, 1. / 5, 1. / 10, 1. / 10, 1. / 5, 1. / 5},
		FlowBlind:     {1. / 6, 1. / 6, 1. / 6, 1. / 6, 1. / 6, 1. / 6},
	} {
		cfg := config(Confucius)
		cfg.Isolation, cfg.RTT = mode, time.Minute
		l := newLink(cfg, 10*shaper.Mbit)
		for _, ends := range [][2]classify.Hash{{0, 0}, {0, 1}, {0, 2}, {0, 2}, {1, 2}, {1, 3}} {
			l.add(1, source{window: 4, src: ends[0], dst: ends[1]})
		}
		l.run(10 * time.Second)
		for i, s := range l.sources {
			wantNear(t, fmt.Sprint(mode, " flow ", i), l.shareOf(s), want[i], 0.02)
		}
	}
}

func TestTinsGivePriorityOnlyWithinTheirThreshold(t *testing.T) {
	cfg := config(Confucius)
	cfg.DiffServ = classify.DiffServ3
	l := newLink(cfg, 10*shaper.Mbit)
	l.add(32, source{window: 4})
	voice := l.add(1, source{tin: 2, rate: 2 * shaper.Mbit, size: 1200})[0]
	if l.run(5 * time.Second); voice.worst > 2*ms {
		t.Errorf("voice waited %v", voice.worst)
	}
	voice.rate = 20 * shaper.Mbit
	background := l.add(4, source{tin: 1, window: 4})
	l.run(10 * time.Second)
	wantNear(t, "a voice flood's share", l.shareOf(voice), 0.25, 0.05)
	wantNear(t, "bulk's share", l.shareOf(background...), 1.0/16, 0.05)

	l.SetRate(shaper.Unlimited, l.now)
	l.run(10 * time.Second)
	wantNear(t, "bulk's share without a rate", l.shareOf(background...), 1.0/21, 0.05)
}

func TestCoDelMarksWhereItMayAndDropsElsewhere(t *testing.T) {
	l := newLink(config(FQ), 10*shaper.Mbit)
	marked, dropped, short := l.add(1, source{window: 30, tos: 2})[0], l.add(1, source{window: 30})[0], l.add(1, source{rate: shaper.Mbit})[0]
	l.run(2 * time.Second)
	if marks := l.tins[0].stats.Marks; marked.drops != 0 || short.drops != 0 || dropped.drops < 50 || marks < 50 {
		t.Errorf("drops: %d with ECN, %d without, %d of a short queue; %d marks", marked.drops, dropped.drops, short.drops, marks)
	}
}

func TestAFloodIsBoundedAndPaysForItself(t *testing.T) {
	cfg := config(Confucius)
	cfg.MemoryLimit = 256 << 10
	l := newLink(cfg, 10*shaper.Mbit)
	l.add(1, source{rate: 50 * shaper.Mbit, tos: 2})
	other := l.add(1, source{rate: 4 * shaper.Mbit})[0]
	l.run(10 * time.Second)
	if drops := l.tins[0].stats.Drops; l.shared.memory > cfg.MemoryLimit || other.drops != 0 || drops[DropBLUE] == 0 || drops[DropOverflow] == 0 {
		t.Errorf("memory %d, drops %v, of which the bystander's %d", l.shared.memory, drops, other.drops)
	}
}

func TestFIFODropsAtTheTail(t *testing.T) {
	l := newLink(config(FIFO), shaper.Mbit)
	s := l.add(1, source{})[0]
	for range fifoPackets + 5 {
		l.offer(0)
	}
	if l.run(time.Minute); s.sent != fifoPackets*s.size {
		t.Errorf("sent %d bytes", s.sent)
	}
}

func TestClassesSortByOccupancy(t *testing.T) {
	l := newLink(config(Classes), 20*shaper.Mbit)
	l.add(2, source{rate: 2 * shaper.Mbit})
	hungry := l.add(2, source{window: 60})
	classes := func() (names [4]string) {
		for _, f := range l.Stats(l.now, 4).Flows {
			names[f.Owner] = f.Class
		}
		return names
	}
	if l.run(5 * time.Second); classes()[0] != "low" || classes()[1] != "low" || classes()[2] == "low" || classes()[3] == "low" {
		t.Errorf("classes are %v", classes())
	}
	hungry[0].window, hungry[0].rate, hungry[0].next = 0, shaper.Mbit, l.now
	if l.run(5 * time.Second); classes()[2] != "low" {
		t.Errorf("after one has calmed down, classes are %v", classes())
	}
}

func TestANewFlowIsCompleteAtItsFIN(t *testing.T) {
	l := newLink(paper(), 100*shaper.Mbit)
	l.add(1, source{window: 4})
	l.run(time.Second)
	s := l.add(2, source{window: 2, tcp: true})[0]
	l.run(20 * ms)
	s.window, s.fin = 0, true
	l.offer(1)
	if l.run(10 * ms); l.tins[0].ramp.young != 1 {
		t.Errorf("%d flows ramp", l.tins[0].ramp.young)
	}
}
