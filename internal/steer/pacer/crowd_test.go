package pacer

import (
	"testing"

	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// crowded returns a rig in which as many of one device's connections wait as may, and some more that have yet to ask.
func crowded(t *testing.T) (r *rig, waiting, more []*conn) {
	t.Helper()
	r = newRig(20 * shaper.Mbit)
	conns := r.opened(crowdFrom+20, 1)
	r.refused = func(*sched.Packet) { t.Fatalf("a request is refused while %d connections wait", len(r.turns.flows)) }
	asked := 0
	for ; len(r.turns.flows) < crowdFrom; asked++ {
		conns[asked].send(300)
	}
	return r, conns[:asked], conns[asked:]
}

func TestACrowdRefusesOnlyFurtherRequestsOfItsOwnDevices(t *testing.T) {
	for name, c := range map[string]struct {
		want   Fate
		packet func(waiting, fresh *conn) *sched.Packet
	}{
		"a request":                     {Refused, func(_, fresh *conn) *sched.Packet { return fresh.next(300) }},
		"another device's":              {Held, func(_, fresh *conn) *sched.Packet { fresh.device = 2; return fresh.next(300) }},
		"one behind another that waits": {Held, func(waiting, _ *conn) *sched.Packet { return waiting.next(300) }},
		"an acknowledgement": {Held, func(_, fresh *conn) *sched.Packet {
			fresh.send(0)
			fresh.receive(mss)
			return fresh.next(0)
		}},
	} {
		r, waiting, more := crowded(t)
		if fate := r.Hold(c.packet(waiting[len(waiting)-1], more[0]), false, r.now); fate != c.want {
			t.Errorf("%s has fate %d, not %d", name, fate, c.want)
		}
	}
}

func TestARefusedRequestIsARequestWhenItComesAgain(t *testing.T) {
	r, _, more := crowded(t)
	for try := range 2 {
		if more[0].seq = 0; r.Hold(more[0].next(300), false, r.now) != Refused {
			t.Errorf("try %d gets in", try+1)
		}
	}
}

// A surplus would wait in the scheduler until real servers sent it again.
func TestACrowdIsAskedForNoMoreThanTheRate(t *testing.T) {
	r, _, more := crowded(t)
	r.refused = func(*sched.Packet) {}
	more[0].send(300)
	var asked shaper.Bytes
	r.left = func(*sched.Packet) { asked += firstGuess }
	if r.run(crowdedFor); asked > r.budget.rate.BytesIn(crowdedFor)+firstGuess {
		t.Errorf("it is asked for %v", shaper.RateOf(asked, crowdedFor))
	}
}
