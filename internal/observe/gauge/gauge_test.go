package gauge

import (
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
