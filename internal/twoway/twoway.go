// Package twoway is the one place for the features that look at both directions: Zhuge, request pacing,
// the measurement of the line's delay and the watch on handshakes. It stands beside the packets' way, and meets it at two seams:
// Watcher sees download packets, and Gate may hold upload packets.
package twoway

import (
	"confucius-gw/conf"
	"confucius-gw/internal/host/selfcheck"
	"confucius-gw/internal/line/meter"
	"confucius-gw/internal/line/search"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/steer/pacer"
	"confucius-gw/internal/steer/zhuge"
	"confucius-gw/shaper"
)

// Features is those of one line.
type Features struct {
	Watcher Watcher      // belongs to the download's loop
	Gate    Gate         // belongs to the upload's loop
	Line    *search.Line // belongs to whoever steps it

	Handshakes selfcheck.Handshakes
}

// shared is what both seams have. Each has a copy of its own, which follows its loop's config.
type shared struct {
	zhuge *zhuge.Helper
	pacer *pacer.Pacer
	tap   *meter.Tap

	handshakes *selfcheck.Handshakes

	pacing bool
}

// Configure applies a config to one seam. A Gate must have been flushed first.
func (s *shared) Configure(cfg *conf.Config) {
	s.pacing = paces(cfg)
	s.zhuge.SetExtension(cfg.Zhuge.TWCCExtension)
}

// paces needs both directions to pass through the gateway.
func paces(cfg *conf.Config) bool {
	return cfg.PaceRequests && cfg.Download.Speed.Mode != conf.Off && cfg.Upload.Speed.Mode != conf.Off
}

// New makes the features. They do nothing until their seams are configured. The seed should be random for live traffic.
func New(seed uint64) *Features {
	f := &Features{Line: search.New()}
	both := shared{zhuge: zhuge.New(), pacer: pacer.New(seed), handshakes: &f.Handshakes}
	f.Watcher.shared, f.Gate.shared = both, both
	f.Watcher.tap, f.Gate.tap = f.Line.Meter.Taps[meter.Download], f.Line.Meter.Taps[meter.Upload]
	return f
}

// Describe adds the features that a config has on to a status. It belongs to whoever steps the Line.
func (f *Features) Describe(s *status.Status, cfg *conf.Config, now shaper.Instant) {
	f.Line.Describe(s)
	if len(cfg.Zhuge.Hosts) > 0 {
		s.Download.Zhuge = f.Watcher.zhuge.Status()
	}
	if paces(cfg) {
		s.Download.Pacing = f.Watcher.pacer.Status(now)
	}
}
