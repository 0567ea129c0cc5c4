package traffic

import (
	"math"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func TestACallsStallIsTheTimeOfItsLateAndMissingFrames(t *testing.T) {
	const transit = 20 * time.Millisecond
	synctest.Test(t, func(t *testing.T) {
		start, s := time.Now(), &Stream{film: &filmLog{transit: transit}}
		arrive := func(frame int, queue time.Duration) {
			stamp := uint32(math.MaxUint32) - videoClock + uint32(frame)*videoClock/filmRate // it wraps after a second
			s.film.add(stamp, start.Add(time.Duration(frame)*filmFrameTime+transit+queue))
		}
		want := func(what string, stall time.Duration) {
			t.Helper()
			if got := Stall(s.Frames(start.Add(-time.Second), time.Now())); (got - stall).Abs() > time.Millisecond {
				t.Errorf("%s: stall is %v, want %v", what, got, stall)
			}
		}
		arrive(0, 100*time.Millisecond) // the first frame is no measure of the path
		for frame := 1; frame < 60; frame++ {
			if frame != 40 {
				arrive(frame, 0)
			}
		}
		time.Sleep(2 * time.Second)
		want("with a frame skipped", 0)

		arrive(40, 250*time.Millisecond)
		want("with the two frames behind it waiting for its repair", 3*filmFrameTime)

		time.Sleep(time.Second)
		want("a second after the picture has stopped", 3*filmFrameTime+time.Second-Late)
	})
}

func TestACallIsOfferedOnlyItsPath(t *testing.T) {
	const kept = "v=0\r\na=candidate:1 1 udp 9 192.0.2.1 5000 typ host\r\n"
	sdp := kept + "a=candidate:2 1 udp 9 192.0.2.11 5000 typ host\r\na=candidate:3 1 tcp 9 192.0.2.1 9 typ host\r\n"
	if got := onlyAt(netip.MustParseAddr("192.0.2.1"), sdp); got != kept {
		t.Errorf("got %q", got)
	}
}
