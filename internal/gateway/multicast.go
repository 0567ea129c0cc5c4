package gateway

import (
	"context"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

// followMulticast tells the engine of the multicast that uses the line, until ctx ends. It looks less often while the download is idle.
func (g *Gateway) followMulticast(ctx context.Context) {
	var before shaper.Bytes
	for pause := time.Second; sleep(ctx, pause); {
		detour := g.state().detour
		if detour == nil {
			continue
		}
		total, _ := detour.Multicast() // a counter that cannot be read is of a table that is gone
		g.core.use(func(e *engine.Engine, now shaper.Instant) {
			e.CountMulticast(total, now)
			offered, _ := e.Carried(track.Download)
			pause = engine.MulticastEvery
			if offered == before {
				pause = time.Second
			}
			before = offered
		})
	}
}
