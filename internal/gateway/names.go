package gateway

import (
	"context"
	"log/slog"
	"strings"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/leases"
)

// namesEvery is how soon a new setting of monitor.leases is followed. The files themselves are read less often.
const namesEvery = time.Second

// nameReader returns the names that the lease files matching some patterns give, and what it could not read. It may take as long as the disk does.
type nameReader func(patterns []string) (engine.Namer, error)

func leaseReader() nameReader {
	var book leases.Book
	return func(patterns []string) (engine.Namer, error) {
		book.Refresh(patterns, time.Now())
		copied := book // a refresh replaces the names, and leaves these as they are
		return copied.Name, copied.Unread()
	}
}

// followNames keeps the devices' names fresh until ctx ends.
func (g *Gateway) followNames(ctx context.Context, read nameReader) {
	for ticks := time.Tick(namesEvery); ; {
		before, unread := g.state(), ""
		nameOf, err := read(before.cfg.Monitor.Leases)
		if err != nil {
			unread = strings.ReplaceAll(err.Error(), "\n", "; ")
		}
		if unread != "" && unread != before.unreadLeases {
			slog.Warn("some devices will have no name", "cause", unread)
		}
		g.mu.Lock()
		g.nameOf, g.unreadLeases = nameOf, unread
		g.mu.Unlock()
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}
