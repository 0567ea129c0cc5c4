package engine

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/testkit"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

func TestMain(m *testing.M) { testkit.Seeded(m) }

const (
	Download, Upload = track.Download, track.Upload

	ms = time.Millisecond
)

func config(t testing.TB, text string) conf.Config {
	t.Helper()
	cfg, err := conf.Read(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

// rig drives one direction of an engine in virtual time.
type rig struct {
	*Engine
	t    testing.TB
	way  track.Direction
	now  shaper.Instant
	sent func(*sched.Packet)
}

func newRig(t testing.TB, text string, way track.Direction) *rig {
	return &rig{Engine: New(config(t, text), Options{}), t: t, way: way, now: shaper.Instant(time.Hour), sent: func(*sched.Packet) {}}
}

// other returns a rig for the engine's other direction.
func (r *rig) other() *rig {
	return &rig{Engine: r.Engine, t: r.t, way: 1 - r.way, now: r.now, sent: func(*sched.Packet) {}}
}

func (r *rig) offer(raw []byte) { r.Offer(r.way, &frame.Packet{Data: raw}, r.now) }

func (r *rig) apply(text string) { r.Apply(config(r.t, text), false, r.now) }

func (r *rig) status() *status.Direction {
	s := r.Snapshot(r.now).Status(nil)
	return s.Directions()[r.way]
}

func (r *rig) takeAll(see func(*sched.Packet)) {
	for p := r.Take(r.way, r.now); p != nil; p = r.Take(r.way, r.now) {
		see(p)
		r.Free(p)
	}
}

func (r *rig) run(d time.Duration) {
	end := r.now.Add(d)
	for r.Due(r.way) <= end {
		r.now = max(r.now, r.Due(r.way))
		r.takeAll(r.sent)
	}
	r.now = end
}

func to(host, port int) testkit.Flow {
	return testkit.Between("198.51.100.1:443", fmt.Sprintf("192.168.1.%d:%d", host, port))
}

func wantNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got/want-1) > tolerance {
		t.Errorf("%s = %g, want %g", what, got, want)
	}
}
