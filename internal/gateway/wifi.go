package gateway

import (
	"context"
	"net/netip"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/lanhost"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// hearAnswers tells the engine of devices' answers to its questions, until ctx ends.
func (g *Gateway) hearAnswers(ctx context.Context, asker *lanhost.Asker) {
	wan := func() string {
		if detour := g.state().detour; detour != nil {
			return detour.Site().Link
		}
		return ""
	}
	serving, stop := context.WithCancel(context.Background())
	context.AfterFunc(ctx, func() {
		download := g.loops[track.Download]
		download.do(func(shaper.Instant) { download.asker = nil })
		stop()
	})
	asker.Serve(serving, wan, func(from netip.Addr) {
		g.core.use(func(e *engine.Engine, now shaper.Instant) { e.Answered(from, now) })
	})
}

// unasked returns the hint for a gateway that follows Wi-Fi and may not ask, or nil.
func (g *Gateway) unasked() *status.Problem {
	if g.cannotAsk == nil || !g.state().cfg.FollowWiFi {
		return nil
	}
	return lanhost.Unasked(g.cannotAsk)
}
