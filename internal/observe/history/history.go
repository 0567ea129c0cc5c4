// Package history keeps the dashboard's graphs: each second for ten minutes, and each minute for a day.
package history

import (
	"sync"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/shaper"
)

// Point is the line over one step. Rates are means, and the delay is the worst second's.
type Point struct {
	At          int64       `json:"at"` // Unix time of its start
	Download    shaper.Rate `json:"download_bps"`
	Upload      shaper.Rate `json:"upload_bps"`
	CallDelayMS float32     `json:"call_delay_ms"`
	Seconds     int32       `json:"seconds"`                      // that went into it
	Unseen      int32       `json:"isp_unseen_seconds,omitempty"` // of those, the ones whose delay lacks the ISP's part
}

// The spans that are kept.
const (
	Recent = 10 * time.Minute
	Day    = 24 * time.Hour
)

// ring has a place for each step of its span. A point's time picks its place, so a clock that jumps does no harm.
type ring struct {
	step   int64 // in seconds
	points []Point
}

func newRing(step, span time.Duration) ring {
	return ring{int64(step.Seconds()), make([]Point, span/step)}
}

func (r *ring) place(at int64) *Point { return &r.points[uint64(at/r.step)%uint64(len(r.points))] }

func (r *ring) add(p Point, plausible bool) {
	p.At -= p.At % r.step
	sum := r.place(p.At)
	if sum.At > p.At && !plausible { // the clock has started in the past
		return
	} else if sum.At != p.At {
		*sum = Point{At: p.At}
	}
	sum.Seconds, sum.Unseen = sum.Seconds+p.Seconds, sum.Unseen+p.Unseen
	part := float64(p.Seconds) / float64(sum.Seconds)
	sum.Download += (p.Download - sum.Download).Times(part)
	sum.Upload += (p.Upload - sum.Upload).Times(part)
	sum.CallDelayMS = max(sum.CallDelayMS, p.CallDelayMS)
}

func (r *ring) list(from, now int64) []Point {
	points := []Point{}
	for at := now - now%r.step - r.step*int64(len(r.points)-1); at <= now; at += r.step {
		if p := r.place(at); p.At == at && p.Seconds > 0 && at >= from {
			points = append(points, *p)
		}
	}
	return points
}

// History may be used from any goroutine.
type History struct {
	mu               sync.Mutex
	seconds, minutes ring
}

// New makes an empty History.
func New() *History {
	return &History{seconds: newRing(time.Second, Recent), minutes: newRing(time.Minute, Day)}
}

// Add notes one second.
func (h *History) Add(now calendar.Moment, download, upload shaper.Rate, callDelayMS float64, ispSeen bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := Point{At: now.Wall.Unix(), Download: download, Upload: upload, CallDelayMS: float32(callDelayMS), Seconds: 1}
	if !ispSeen {
		p.Unseen = 1
	}
	h.seconds.add(p, now.Plausible)
	h.minutes.add(p, now.Plausible)
}

// Graphs is the points of both spans, oldest first. Time in which the gateway did not run has none.
type Graphs struct {
	Version int     `json:"version"`
	Now     int64   `json:"now"`
	Seconds []Point `json:"seconds"`
	Minutes []Point `json:"minutes"`
}

// Since returns the points that may have changed from a time on.
func (h *History) Since(from, now time.Time) Graphs {
	h.mu.Lock()
	defer h.mu.Unlock()
	return Graphs{version, now.Unix(), h.seconds.list(from.Unix(), now.Unix()), h.minutes.list(from.Truncate(time.Minute).Unix(), now.Unix())}
}
