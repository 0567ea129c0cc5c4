package wifi

import (
	"math/rand/v2"
	"testing"
	"time"

	"pgregory.net/rapid"

	"confucius-gw/classify"
	"confucius-gw/internal/testkit"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

func TestMain(m *testing.M) { testkit.Seeded(m) }

type failer interface {
	Helper()
	Errorf(string, ...any)
}

func (r *rig) wantFullAndShort(t failer, d, most time.Duration) {
	t.Helper()
	if used, waited := r.measure(d); used < 0.96 || waited > most {
		t.Errorf("%.1f%% of %v is used, packets wait %v, and the rate found is %v", 100*used, r.link, waited, r.rate)
	}
}

func TestAnyHopIsKeptFullAndShort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rates := rapid.Int64Range(int64(6*mbit), int64(90*mbit))
		r := newRig(shaper.Rate(rates.Draw(t, "rate")), rapid.IntRange(0, 8).Draw(t, "stride"))
		r.base = time.Duration(rapid.IntRange(1, 30).Draw(t, "base")) * ms
		r.run(5 * time.Second)
		r.wantFullAndShort(t, 4*time.Second, 35*ms)
		r.link = shaper.Rate(rates.Draw(t, "next rate"))
		r.run(2 * time.Second)
		r.wantFullAndShort(t, 4*time.Second, 35*ms)
	})
}

func TestRareAcknowledgementsDoNotStarveTheHop(t *testing.T) {
	r := newRig(8*mbit, 32)
	r.run(3 * time.Second)
	r.wantFullAndShort(t, 6*time.Second, 50*ms)
}

func TestADeviceThatRoamsToALongerWayKeepsItsRate(t *testing.T) {
	r := newRig(40*mbit, 2)
	r.run(4200 * ms)  // just after a check
	r.base += 16 * ms // which leaves no queue, yet does not halve the rate
	r.run(2500 * ms)
	r.wantFullAndShort(t, 1500*ms, 30*ms)
	r.base += 35 * ms
	r.run(800 * ms)
	r.wantFullAndShort(t, time.Second, 30*ms)
}

func TestALongBaseDelayIsTakenForOthersQueue(t *testing.T) {
	r := newRig(20*mbit, 2)
	r.base = 150 * ms
	if r.run(3 * time.Second); r.Followed() {
		t.Errorf("it is followed at %v", r.rate)
	}
}

func TestADeviceThatStopsAnsweringIsNotCutOff(t *testing.T) {
	for _, stride := range []int{0, 2} {
		r := newRig(20*mbit, stride)
		r.run(3 * time.Second)
		r.mute = true
		r.run(300 * ms)
		if r.run(300 * ms); r.given < 15*fullPacket || r.given > 25*fullPacket {
			t.Errorf("stride %d: %d bytes go in a silence", stride, r.given)
		}
		r.run(500 * ms)
		if r.run(3 * time.Second); r.given < r.line.BytesIn(2900*ms) || r.asked > 4 {
			t.Errorf("stride %d: after a second, %d bytes go and %d questions", stride, r.given, r.asked)
		}
	}
}

func TestAScanDoesNotLowerTheRate(t *testing.T) {
	r := newRig(40*mbit, 2)
	r.base = 30 * ms
	r.run(4500 * ms)
	r.away = true
	r.run(120 * ms)
	r.away = false
	r.wantFullAndShort(t, 400*ms, 170*ms)
}

func TestAHopThatCarriesTheLineIsLeftAlone(t *testing.T) {
	r := newRig(150*mbit, 2)
	for range 3 {
		r.away = true
		r.run(120 * ms)
		r.away = false
		if r.run(time.Second); r.Followed() || r.given < r.line.BytesIn(995*ms) {
			t.Errorf("after a scan it is followed at %v, and sent %d bytes", r.rate, r.given)
		}
	}
}

func TestAHopIsForgotten(t *testing.T) {
	r := newRig(20*mbit, 2)
	r.run(3 * time.Second)
	if !r.Last.Limits || r.Last.RateBPS < 19e6 || r.Last.RateBPS > 22e6 || r.Last.DelayMS < 10 || r.Last.DelayMS > 20 {
		t.Errorf("%+v", r.Last)
	}
	r.link = 300 * mbit
	if r.run(3 * time.Second); !r.Followed() || r.Last.Limits {
		t.Errorf("just after it was the limit: %+v", r.Last)
	}
	r.now = r.now.Add(fickleFor)
	if r.run(time.Second); r.Followed() {
		t.Error("it is still followed, though it carries the line")
	}

	r = newRig(20*mbit, 1)
	r.run(3 * time.Second)
	r.offered = mbit
	if r.run(3 * time.Second); r.rate < 19*mbit {
		t.Errorf("light load has lowered the rate to %v", r.rate)
	}
	r.now = r.now.Add(remembered)
	if r.run(time.Second); r.Followed() {
		t.Error("it is still followed, though it holds nothing")
	}
}

func TestLostQuestionsAreMadeGood(t *testing.T) {
	r := newRig(20*mbit, 0)
	for range 12 {
		r.lose = 1
		r.run(time.Second)
	}
	r.run(2 * time.Second)
	r.wantFullAndShort(t, 2*time.Second, 30*ms)
	if r.hop.base > 10*ms {
		t.Errorf("the base delay seems %v", r.hop.base)
	}
}

func TestFewQuestionsGoWhereTheyAreOfNoUse(t *testing.T) {
	for name, change := range map[string]func(*rig){"a cable": func(*rig) {}, "a proxy": func(r *rig) { r.link, r.proxy = 20*mbit, true }} {
		r := newRig(1000*mbit, 0)
		change(r)
		r.run(time.Second)
		if r.run(2 * time.Second); r.asked < 15 || r.asked > 25 || r.Followed() {
			t.Errorf("%s: %d questions in two seconds, and a rate of %v", name, r.asked, r.rate)
		}
	}
	r := newRig(20*mbit, 0)
	r.offered = 40 * shaper.Kbit
	if r.run(10 * time.Second); r.asked > 3 {
		t.Errorf("a trickle brings %d questions", r.asked)
	}
	r.conn.Role = track.Stream
	if r.run(10 * time.Second); r.asked < 15 || r.asked > 20 {
		t.Errorf("a game brings %d questions", r.asked)
	}
}

func TestAFirstBurstIsSeenSoon(t *testing.T) {
	for stride, most := range map[int]time.Duration{2: 30 * ms, 0: 130 * ms} {
		r := newRig(15*mbit, stride)
		r.line, r.offered = 50*mbit, 2*mbit
		r.run(time.Second)
		r.offered = 0
		if r.run(most); !r.Followed() {
			t.Errorf("stride %d: not within %v", stride, most)
		}
	}
}

// A game shows only its own rate, and has few questions, so a lost one would make the next seem very late.
func TestLateOrLostAnswersGiveAGameNoSlowHop(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, random := newRig(100*mbit, 0), rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		size, every := shaper.Bytes(rapid.IntRange(60, 300).Draw(t, "size")), time.Duration(rapid.IntRange(8, 30).Draw(t, "every"))*ms
		p := &sched.Packet{Wire: size, Conn: &track.Conn{Role: track.Call}, Body: classify.Body{Protocol: classify.UDP}}
		var answers []shaper.Instant
		for end := r.now.Add(20 * time.Second); r.now < end; r.now = r.now.Add(ms) {
			if time.Duration(r.now)%every == 0 && r.follower.Departed(&r.Station, p, r.now) && random.IntN(10) > 0 {
				answers = append(answers, r.now.Add(time.Duration(random.IntN(100))*ms))
			}
			for ; len(answers) > 0 && answers[0] <= r.now; answers = answers[1:] {
				r.follower.Answered(&r.Station, r.now)
			}
			if time.Duration(r.now)%time.Second == 0 {
				r.EndPeriod(time.Second, r.now)
			}
			if r.Followed() || r.Last.DelayMS > 200 {
				t.Fatalf("it is followed at %v, and said to wait %v ms", r.rate, r.Last.DelayMS)
			}
		}
	})
}

func TestQuestionsThatKeepGettingLostCostLittle(t *testing.T) {
	for _, link := range []shaper.Rate{3 * mbit, 10 * mbit, 40 * mbit} {
		r, carried := newRig(link, 0), shaper.Bytes(0)
		r.run(3 * time.Second)
		for i := range 60 {
			r.lose, r.away = 1, true
			r.run(time.Duration(i%4) * 10 * ms)
			r.away = false
			r.run(500 * ms)
			carried += r.carried
		}
		if used := float64(carried) / float64(link.BytesIn(30*time.Second)); used < 0.9 {
			t.Errorf("%.0f%% of %v is used", 100*used, link)
		}
	}
}
