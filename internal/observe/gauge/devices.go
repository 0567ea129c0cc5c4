package gauge

import (
	"cmp"
	"time"

	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// UsageOf describes the packets of a period.
func UsageOf(t track.Tally, period time.Duration) status.Usage {
	return status.Usage{NowBPS: int64(shaper.RateOf(t.Bytes, period)), DelayMS: status.Millis(t.MeanWait())}
}

// BusierFirst orders devices. Its coarse steps keep rows from changing places every second.
func BusierFirst(a, b status.Device) int {
	step := func(d status.Device) int64 { return min((d.Download.NowBPS+d.Upload.NowBPS)/int64(idleBelow), 1) }
	return cmp.Or(cmp.Compare(step(b), step(a)), cmp.Compare(b.SentBytes, a.SentBytes))
}
