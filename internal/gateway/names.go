package gateway

import (
	"cmp"
	"context"
	"reflect"
	"strings"
	"time"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/leases"
	"confucius-gw/internal/household"
	"confucius-gw/internal/observe/status"
)

// namesEvery is how soon a new setting of monitor.leases is followed. The files themselves are read less often.
const namesEvery = time.Second

// names is what the leases say.
type names struct {
	of      engine.Namer
	holders household.Leases
}

// nameReader returns the names that the lease files matching some patterns give, and what it could not read. It may take as long as the disk does.
type nameReader func(patterns []string) (names, error)

func leaseReader() nameReader {
	var book leases.Book
	return func(patterns []string) (names, error) {
		book.Refresh(patterns, time.Now())
		copied := book // a refresh replaces the names, and leaves these as they are
		return names{copied.Name, copied.Holders()}, copied.Unread()
	}
}

// followNames keeps the devices' names fresh until ctx ends.
func (g *Gateway) followNames(ctx context.Context, read nameReader) {
	for running := true; running; running = sleep(ctx, namesEvery) {
		found, err := read(g.state().cfg.Monitor.Leases)
		g.mu.Lock()
		changed := !reflect.DeepEqual(g.names.holders, found.holders)
		g.names = found
		g.mu.Unlock()
		if changed {
			g.keepOrders()
		}
		g.setProblem(status.UnreadLeases, unreadLeases(err))
	}
}

func unreadLeases(err error) *status.Problem {
	if err == nil {
		return nil
	}
	cause, remedy, _ := strings.Cut(firstLine(err), "; ")
	return &status.Problem{ID: status.UnreadLeases, Message: "some devices have no name: " + cause, Remedy: cmp.Or(remedy, "name a file that can be read in [monitor] leases")}
}

func firstLine(err error) string {
	first, _, _ := strings.Cut(err.Error(), "\n")
	return first
}
