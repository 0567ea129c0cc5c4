package wifi

import (
	"testing"
	"time"

	"confucius-gw/shaper"
)

// script feeds a hop with receipts whose delays a test picks.
type script struct {
	hop
	all *common
	now shaper.Instant
}

func newScript(all *common) *script {
	s := &script{all: all, now: shaper.Instant(time.Hour)}
	s.hear(time.Second, 2*ms, true)
	return s
}

// hear takes a receipt for ten packets, some time after the last.
func (s *script) hear(after, trip time.Duration, eager bool) {
	s.now, s.sent = s.now.Add(after), s.sent+10*fullPacket
	s.receive(receipt{sent: s.sent, left: s.now.Add(-trip), at: s.now, eager: eager}, s.all)
}

func TestWhatIsTakenForAQueue(t *testing.T) {
	for name, c := range map[string]struct {
		apart       time.Duration
		trips       []time.Duration
		eager, want bool
	}{
		"delay that grows":          {10 * ms, []time.Duration{12, 21}, true, true},
		"delay that stands":         {10 * ms, []time.Duration{30, 30, 30, 30, 30}, true, true},
		"a blip":                    {10 * ms, []time.Duration{30, 25, 20, 3}, true, false},
		"delayed acknowledgements":  {10 * ms, []time.Duration{40, 200, 200}, false, false},
		"a sleeper that wakes late": {time.Second, []time.Duration{20, 100, 300}, true, false},
	} {
		s := newScript(&common{})
		for _, trip := range c.trips {
			s.hear(c.apart, trip*ms, c.eager)
		}
		if followed := s.rate != 0; followed != c.want {
			t.Errorf("%s: followed is %v", name, followed)
		}
	}
}

// checked returns a hop with a base of 2 ms, after a check whose tries have found these.
func checked(all *common, from time.Duration, trips ...time.Duration) *script {
	s := newScript(all)
	s.hear(from, 12*ms, true)
	s.hear(10*ms, 22*ms, true)
	for _, trip := range trips {
		s.now = s.now.Add(10 * ms)
		s.departed(fullPacket, s.now)
		s.hear(trip, trip, true)
	}
	return s
}

func TestWhatACheckConcludes(t *testing.T) {
	for name, c := range map[string]struct {
		trips    []time.Duration
		base     time.Duration
		followed bool
	}{
		"an aggregate's time is no longer way": {[]time.Duration{7 * ms}, 2 * ms, true},
		"nor is a scan":                        {[]time.Duration{125 * ms, 3 * ms}, 2 * ms, true},
		"a mesh is":                            {[]time.Duration{32 * ms, 32 * ms}, 32 * ms, true},
		"more is somebody's queue":             {[]time.Duration{90 * ms, 90 * ms}, 90 * ms, false},
	} {
		if s := checked(&common{}, time.Second, c.trips...); s.check.running || s.base != c.base || c.followed != (s.rate != 0) {
			t.Errorf("%s: the base is %v, and the rate %v; %+v", name, s.base, s.rate, s.check)
		}
	}
}

// One that rests fills a shared queue, and would fail the check of each that comes back alone.
func TestHopsEndTheirRestsTogether(t *testing.T) {
	all := &common{}
	if a, b := checked(all, time.Second, 90*ms, 90*ms), checked(all, 4*time.Second, 90*ms, 90*ms); a.rests == 0 || a.rests != b.rests {
		t.Errorf("they rest until %v and %v", a.rests, b.rests)
	}
}

func TestAQueueThatDrainsForLongIsNoPause(t *testing.T) {
	s := checked(&common{}, time.Second)
	s.departed(2000*fullPacket, s.now)
	s.receive(receipt{sent: s.delivered + 500*fullPacket, left: s.now, at: s.now.Add(1500 * ms)}, s.all)
	if s.departed(fullPacket, s.heard); s.sent-s.delivered < 1500*fullPacket {
		t.Errorf("only %d bytes count as in flight", s.sent-s.delivered)
	}
}

func TestTheNextReceiptMayBeTwiceAsFarOff(t *testing.T) {
	s := checked(&common{}, time.Second, 2*ms)
	s.sent += 20 * fullPacket
	if waits, most := s.opens().Sub(s.heard), s.rate.TimeFor(20*fullPacket); waits > most {
		t.Errorf("the next packet waits %v, though the hop carries those before it in %v", waits, most)
	}
}

func TestAnswersThatOvertakeAQueueAreNoLongerBelieved(t *testing.T) {
	var a asker
	now := shaper.Instant(time.Hour)
	for i, c := range []struct {
		trip         time.Duration
		queued, want bool
	}{{ms, false, false}, {20 * ms, false, true}, {ms, false, true}, {ms, true, false}} {
		now = now.Add(time.Second)
		a.asks(leastAsked, 0, false, false, now)
		if _, believed := a.answered(c.queued, 0, now.Add(c.trip)); believed != c.want {
			t.Errorf("answer %d: believed is %v", i, believed)
		}
	}
}
