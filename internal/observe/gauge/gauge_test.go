package gauge

import (
	"strings"
	"testing"

	"confucius-gw/internal/observe/status"
)

func TestTheISPsQueueIsNotCountedTwice(t *testing.T) {
	for roundTrip, want := range map[bool]float64{false: 70, true: 40} {
		s := status.Status{Shaping: true}
		s.Download.Line, s.Upload.Line = status.Line{Sampled: true, DelayMS: 30}, status.Line{Sampled: true, DelayMS: 40, RoundTrip: roundTrip}
		if new(Gauge).Describe(&s); s.Verdict.CallDelayMS != want || !s.Verdict.ISPSeen {
			t.Errorf("with round trips %v: %+v", roundTrip, s.Verdict)
		}
	}
}

func TestABusyLineWhoseQueueCannotBeSeenIsNotCalledWell(t *testing.T) {
	seen, unseen := status.Line{Busy: true, Sampled: true}, status.Line{Busy: true}
	for lines, blind := range map[[2]status.Line]bool{{seen, {}}: false, {{}, {}}: false, {unseen, {}}: true, {seen, unseen}: true} {
		var g Gauge
		s := status.Status{Shaping: true, UptimeSeconds: 1}
		s.Download.WireBytes, s.Download.Line, s.Upload.Line = 1e6, lines[0], lines[1]
		g.Read(&s)
		if g.Describe(&s); s.Verdict.Blind != blind || strings.Contains(s.Verdict.Summary, "All is well") == blind {
			t.Errorf("with %+v: %+v", lines, s.Verdict)
		}
	}
}
