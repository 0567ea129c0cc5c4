package gateway

import (
	"context"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/leases"
)

// namesEvery is how soon a new setting of monitor.leases is followed. The files themselves are read less often.
const namesEvery = time.Second

// nameReader returns the names that the lease files matching some patterns give. It may take as long as the disk does.
type nameReader func(patterns []string) engine.Namer

func leaseReader() nameReader {
	var book leases.Book
	return func(patterns []string) engine.Namer {
		book.Refresh(patterns, time.Now())
		copied := book // a refresh replaces the names, and leaves these as they are
		return copied.Name
	}
}

// followNames keeps the devices' names fresh until ctx ends.
func (g *Gateway) followNames(ctx context.Context, read nameReader) {
	for ticks := time.Tick(namesEvery); ; {
		nameOf := read(g.state().cfg.Monitor.Leases)
		g.mu.Lock()
		g.nameOf = nameOf
		g.mu.Unlock()
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}
