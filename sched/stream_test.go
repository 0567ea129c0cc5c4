package sched

import (
	"testing"
	"time"

	"confucius-gw/shaper"
)

func TestWhatCountsAsAStream(t *testing.T) {
	for name, c := range map[string]struct {
		source
		want bool
	}{
		"a call":                        {source{rate: 2 * shaper.Mbit, size: 1150, header: rtp}, true},
		"a game of its own protocol":    {source{rate: 12 * shaper.Mbit}, true},
		"a call relayed over TCP":       {source{rate: 2 * shaper.Mbit, size: 1150, tcp: true}, true},
		"TCP held by its window":        {source{rate: 5 * shaper.Mbit, tcp: true}, false},
		"QUIC held by its window":       {source{rate: 5 * shaper.Mbit, size: 1280, header: quic}, false},
		"a trickle":                     {source{rate: 40 * shaper.Kbit}, false},
		"a trickle of RTP":              {source{rate: 40 * shaper.Kbit, header: rtp}, false},
		"the ACKs of an upload":         {source{rate: 500 * shaper.Kbit, size: 52, tcp: true}, false},
		"the ACKs of an upload in QUIC": {source{rate: 500 * shaper.Kbit, size: 70, header: quic}, false},
		"the same in a VPN":             {source{rate: 900 * shaper.Kbit, size: 124}, false},
		"whatever keeps a queue":        {source{window: 4}, false},
	} {
		l := newLink(config(Confucius), 20*shaper.Mbit)
		s := l.add(1, c.source)[0]
		got := l.streamFor(s, 5*time.Second)
		if c.want && got < 3500*ms || !c.want && got > 0 {
			t.Errorf("%s is a stream for %v of 5 s", name, got)
		}
	}
}

func TestVideoInChunksIsNoStream(t *testing.T) {
	for name, kind := range map[string]source{"TCP": {tcp: true}, "QUIC": {header: quic}, "a VPN": {}} {
		l := newLink(config(Confucius), 20*shaper.Mbit)
		s := l.add(1, kind)[0]
		var got time.Duration
		for range 5 {
			l.pace(s, 15*shaper.Mbit)
			got += l.streamFor(s, 700*ms)
			l.pace(s, 0)
			got += l.streamFor(s, 1300*ms)
		}
		if got > 0 {
			t.Errorf("over %s it is one for %v", name, got)
		}
	}
}

func TestAFlowThatTurnsToBulkLosesTheNameAndHarmsNoCall(t *testing.T) {
	for name, kind := range map[string]source{
		"quiet TCP": {rate: 40 * shaper.Kbit, tcp: true}, "a stream": {rate: shaper.Mbit}, "RTP": {rate: shaper.Mbit, header: rtp},
	} {
		l := newLink(config(Confucius), 20*shaper.Mbit)
		turncoat, call := l.add(1, kind)[0], l.add(1, source{rate: 2500 * shaper.Kbit, size: 1150, header: rtp})[0]
		l.run(5 * time.Second)
		l.add(8, source{window: 4, tcp: true})
		l.pace(turncoat, 40*shaper.Mbit)
		l.run(400 * ms)
		worst, still := call.worst, l.isStream(turncoat)
		l.run(3 * time.Second)
		if still || l.isStream(turncoat) || max(worst, call.worst) > 10*ms {
			t.Errorf("%s: a stream after 400 ms: %v; the call waited %v, then %v", name, still, worst, call.worst)
		}
	}
}

func TestAStreamThatNeverSlowsLosesItsReserve(t *testing.T) {
	l := newLink(config(Confucius), 20*shaper.Mbit)
	deaf := l.add(1, source{rate: 16 * shaper.Mbit, header: rtp})
	l.run(5 * time.Second)
	l.add(9, source{window: 4})
	l.run(3 * time.Second)
	l.run(5 * time.Second)
	wantNear(t, "its share", l.shareOf(deaf...), 0.1, 0.05)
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
	for size, want := range map[shaper.Bytes]int{tcpHeaders: 0, 200: 9} {
		l := newLink(withoutReserve(), 20*shaper.Mbit)
		l.add(1, source{rate: 500 * shaper.Kbit, size: size, tcp: true})
		l.run(3 * time.Second)
		l.add(9, source{window: 4})
		if l.run(100 * ms); l.tins[0].ramp.young != want {
			t.Errorf("beside packets of %d bytes, %d flows ramp", size, l.tins[0].ramp.young)
		}
	}
}
