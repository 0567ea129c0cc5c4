package sched

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const mbit = shaper.Mbit

func mbitsOf(d time.Duration, sources ...*source) float64 {
	var sent shaper.Bytes
	for _, s := range sources {
		sent += s.sent
	}
	return shaper.RateOf(sent, d).Mbits()
}

func TestALimitedDeviceGetsItsLimitOrItsShareAndOthersTheRest(t *testing.T) {
	for _, kind := range []Kind{Confucius, Classes, FQ, FIFO} {
		for limit, want := range map[shaper.Rate]float64{mbit: 1, 8 * mbit: 8, 15 * mbit: 10, 50 * mbit: 10} {
			cfg := config(kind)
			if cfg.RTT = time.Hour; kind == FIFO {
				cfg.Isolation = FlowBlind
			}
			l := newLink(cfg, 20*mbit)
			limited, other := l.add(4, source{window: 20, limit: limit}), l.add(4, source{window: 20, dst: 1})
			l.run(2 * time.Second)
			l.run(5 * time.Second)
			wantNear(t, fmt.Sprint(kind, " with a limit of ", limit), mbitsOf(5*time.Second, limited...), want, 0.02)
			wantNear(t, fmt.Sprint(kind, " beside a limit of ", limit), mbitsOf(5*time.Second, other...), 20-want, 0.02)
		}
	}
}

func TestFlowsShareALimitByBytesHoweverTheySend(t *testing.T) {
	for _, others := range []int{0, 3} {
		cfg := config(FQ)
		cfg.RTT = time.Hour
		l := newLink(cfg, 100*mbit)
		const limit = 3 * mbit
		flows := slices.Concat(
			l.add(1, source{window: 8, limit: limit}), l.add(1, source{window: 8, size: 200, limit: limit}),
			l.add(1, source{window: 1, limit: limit}), // its queue is always empty, as a sparse flow's is
		)
		l.add(others, source{window: 4, dst: 1})
		l.run(10 * time.Second)
		for i, s := range flows {
			wantNear(t, fmt.Sprint("beside ", others, " others, flow ", i), mbitsOf(10*time.Second, s), 1, 0.05)
		}
	}
}

func TestAVoiceAndACallKeepTheirPlaceWithinALimit(t *testing.T) {
	const limit = 5 * mbit
	l := newLink(config(Confucius), 100*mbit)
	call, voice := l.add(1, source{rate: 2 * mbit, size: 1150, header: rtp, limit: limit})[0], l.add(1, source{rate: 40 * shaper.Kbit, size: 500, limit: limit})[0]
	l.run(2 * time.Second)
	l.add(16, source{window: 4, tcp: true, limit: limit})
	l.run(time.Second)
	if l.run(5 * time.Second); call.worst > 15*ms || voice.worst > 2*limit.TimeFor(mtu) || call.drops > 0 {
		t.Errorf("the call waited %v and lost %d; the voice waited %v", call.worst, call.drops, voice.worst)
	}
}

func TestAStreamAboveItsPartOfALimitIsEasedDown(t *testing.T) {
	const limit = 10 * mbit
	l := newLink(config(Confucius), 100*mbit)
	l.add(1, source{rate: 8 * mbit, header: rtp, limit: limit})
	l.run(2 * time.Second)
	l.add(9, source{window: 4, limit: limit})
	if l.run(100 * ms); l.tins[0].ramp.young != 9 {
		t.Errorf("%d flows ramp", l.tins[0].ramp.young)
	}
}

func TestTinsKeepTheirThresholdsWithinALimitAndBesideOne(t *testing.T) {
	cfg := config(Confucius)
	cfg.DiffServ, cfg.RTT = classify.DiffServ3, time.Hour
	l := newLink(cfg, 100*mbit)
	const limit = 16 * mbit
	l.add(2, source{window: 4, limit: limit})
	background, voice := l.add(4, source{tin: 1, window: 4, limit: limit}), l.add(1, source{tin: 2, window: 4, limit: limit})
	l.run(10 * time.Second)
	wantNear(t, "bulk within a limit", mbitsOf(10*time.Second, background...), 1, 0.05)
	wantNear(t, "voice within it", mbitsOf(10*time.Second, voice...), 4, 0.05)

	l = newLink(cfg, 16*mbit)
	background = l.add(20, source{tin: 1, window: 4, limit: 8 * mbit})
	l.run(time.Second)
	l.add(1, source{window: 4, dst: 1})
	l.run(time.Second)
	l.run(10 * time.Second)
	wantNear(t, "a limited device's bulk beside another's load", mbitsOf(10*time.Second, background...), 1, 0.05)
}

func TestManyLimitedDevicesDelayNoOtherDevicesVoice(t *testing.T) {
	cfg := config(Confucius)
	cfg.DiffServ = classify.DiffServ3
	l := newLink(cfg, 20*mbit)
	for device := range classify.Hash(40) {
		l.add(2, source{window: 4, dst: 10 + device, limit: 200 * shaper.Kbit})
	}
	sparse, voice := l.bystander(), l.add(1, source{dst: 8, tin: 2, window: 2})[0]
	l.run(time.Second)
	if l.run(5 * time.Second); sparse.worst > 3*l.rate.TimeFor(mtu) || voice.worst > 3*(l.rate/4).TimeFor(mtu) {
		t.Errorf("a sparse flow waited %v, and the voice tin %v", sparse.worst, voice.worst)
	}
}

func TestAFloodOfALimitedDeviceTakesNeitherMemoryNorQueuesFromOthers(t *testing.T) {
	for _, flows := range []int{1, 3000} {
		l := newLink(config(Confucius), 100*mbit)
		flood := l.add(flows, source{rate: 20 * mbit / shaper.Rate(flows), size: 100, limit: 500 * shaper.Kbit})
		l.run(2 * time.Second)
		others := l.add(20, source{dst: 1, rate: mbit})
		l.run(time.Second)
		for _, s := range others {
			if s.worst > 10*ms || s.drops > 0 {
				t.Fatalf("beside %d flows, another device's waited %v and lost %d", flows, s.worst, s.drops)
			}
		}
		if memory, got := l.Stats(l.now, 0).Memory, mbitsOf(time.Second, flood...); memory > leastOwnMemory+64<<10 || got > 0.51 {
			t.Errorf("%d flows hold %d bytes and get %.2f Mbit/s", flows, memory, got)
		}
	}
}

func TestAQMGoesByTheLimit(t *testing.T) {
	l := newLink(config(FQ), 100*mbit)
	s := l.add(1, source{window: 4, tos: ect0, limit: mbit})[0] // 48 ms, but only the time of four packets
	if l.run(5 * time.Second); s.marks > 0 {
		t.Errorf("%d marks", s.marks)
	}
	s.window = 20
	if l.run(5 * time.Second); s.marks == 0 {
		t.Error("a long queue gets no marks")
	}
}

func TestParkedFlowsDoNotLengthenOthersQueuesOnIngress(t *testing.T) {
	cfg := config(FQ)
	cfg.Ingress = true
	l := newLink(cfg, 20*mbit)
	l.add(100, source{window: 2, limit: mbit})
	l.run(5 * time.Second)
	other := l.add(1, source{dst: 1, window: 60, tos: ect0})[0] // 40 ms
	if l.run(3 * time.Second); other.marks == 0 {
		t.Error("it gets no marks")
	}
}

func TestALoneLimitedFlowNeedsOneCallForEachPacket(t *testing.T) {
	l := newLink(config(Confucius), 100*mbit)
	l.add(1, source{limit: mbit})
	for range 100 {
		l.offer(0)
	}
	calls := 0
	for l.Len() > 0 {
		l.now = max(l.now, l.Due())
		l.Dequeue(l.now)
		calls++
	}
	if sent := int(l.tins[0].stats.SentPackets); calls > sent+3 {
		t.Errorf("%d calls for %d packets", calls, sent)
	}
}

func TestARaisedLimitHoldsAtOnce(t *testing.T) {
	l := newLink(config(Confucius), 100*mbit)
	s := l.add(1, source{window: 10, limit: 8 * shaper.Kbit})[0]
	l.run(100 * ms)
	s.limit = 10 * mbit
	l.Relabel(l.now, func(p *Packet) { p.Limit = s.limit })
	l.run(100 * ms)
	wantNear(t, "the rate", mbitsOf(100*ms, s), 10, 0.05)
}

func TestTheHeapSorts(t *testing.T) {
	var h ranked[int]
	var want, got []int64
	random := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		want = append(want, random.Int64N(100))
		h.push(0, want[len(want)-1])
	}
	for len(h) > 0 {
		got = append(got, h.pop().rank)
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("it gave %v", got)
	}
}

func TestALimitThatComesLateHoldsAtOnceEvenInAClass(t *testing.T) {
	l := newLink(config(Classes), 20*mbit)
	s := l.add(1, source{window: 20})[0]
	l.add(1, source{window: 20, dst: 1})
	l.run(time.Second)
	s.limit = mbit
	l.run(10 * ms)
	if l.run(240 * ms); mbitsOf(240*ms, s) > 1.1 {
		t.Errorf("it gets %.1f Mbit/s", mbitsOf(240*ms, s))
	}
}

func TestAnIdleDeviceSavesNothingOfItsLimit(t *testing.T) {
	l := newLink(config(Confucius), shaper.Gbit)
	s := l.add(1, source{window: 100, limit: 120 * mbit})[0]
	if l.run(ms); s.sent > 11*s.size {
		t.Errorf("it sends %d packets in the time of ten", s.sent/s.size)
	}
}

func TestAFlowCanCountOnlyOnItsPartOfALimit(t *testing.T) {
	l := newLink(config(FQ), 100*mbit)
	l.add(4, source{window: 4, limit: 2 * mbit})
	l.run(time.Second)
	if _, _, fair := l.Backlog(&Packet{Flow: l.hasher.Flow(&classify.Key{})}); fair != mbit/2 {
		t.Errorf("it counts on %v", fair)
	}
}

func TestAPacketThatOnlySharesAQueueGivesItNoLimit(t *testing.T) {
	l := newLink(config(FQ), 100*mbit)
	for n := range classify.Hash(classify.Ways + 1) { // all of one set
		p := l.pool.Get(blank[:])
		p.Flow, p.Device, p.Wire, p.Owner = n<<32, n+1, 1500, uint16(n)
		l.Enqueue(p, l.now)
	}
	l.Relabel(l.now, func(p *Packet) { p.Limit = shaper.Rate(p.Owner/classify.Ways) * shaper.Kbit })
	for range classify.Ways + 1 {
		if l.Dequeue(l.now) == nil {
			t.Fatal("the queue's own device is limited")
		}
	}
}
