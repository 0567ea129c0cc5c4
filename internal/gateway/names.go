package gateway

import (
	"cmp"
	"context"
	"strings"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/leases"
	"confucius-gw/internal/observe/status"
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
		nameOf, err := read(g.state().cfg.Monitor.Leases)
		g.mu.Lock()
		g.nameOf = nameOf
		g.mu.Unlock()
		g.setProblem(status.UnreadLeases, unreadLeases(err))
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

func unreadLeases(err error) *status.Problem {
	if err == nil {
		return nil
	}
	first, _, _ := strings.Cut(err.Error(), "\n")
	cause, remedy, _ := strings.Cut(first, "; ")
	return &status.Problem{ID: status.UnreadLeases, Message: "some devices have no name: " + cause, Remedy: cmp.Or(remedy, "name a file that can be read in [monitor] leases")}
}
