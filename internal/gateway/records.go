package gateway

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"confucius-gw/internal/host/password"
	"confucius-gw/internal/host/statefile"
	"confucius-gw/internal/household"
	"confucius-gw/internal/observe/history"
	"confucius-gw/internal/observe/ledger"
	"confucius-gw/internal/observe/status"
)

// commandsEvery is how soon a command that has ended by itself is taken out of its file.
const commandsEvery = time.Minute

// records puts the writes of each kind in order.
type records struct {
	commands, password sync.Mutex
	borrowed           bool // the gateway is tune's, and leaves the files to the real one
}

func recordPath(kind, wan, ending string) string {
	return filepath.Join(statefile.Directory(), kind+"-"+wan+ending)
}

// openRecords reads what earlier runs have stored, under the name of the first interface that is shaped.
func (g *Gateway) openRecords(wan string) {
	if g.state().stored != "" || g.records.borrowed {
		return
	}
	commands, err := household.Load(recordPath("commands", wan, ".json"))
	err = errors.Join(err, g.ledger.Load(recordPath("use", wan, "")))
	if g.history != nil {
		err = errors.Join(err, g.history.Load(recordPath("history", wan, ".json")))
	}
	if err != nil {
		slog.Warn("some of what an earlier run stored cannot be read", "cause", err)
	}
	g.chores.mu.Lock()
	g.chores.keeper.Restore(commands, g.moment())
	g.chores.mu.Unlock()
	g.mu.Lock()
	g.stored = wan
	g.mu.Unlock()
	g.keepOrders()
}

// keepRecords writes what has changed from time to time, until ctx ends.
func (g *Gateway) keepRecords(ctx context.Context) {
	for elapsed := commandsEvery; sleep(ctx, commandsEvery); elapsed += commandsEvery {
		if elapsed%ledger.SaveEvery == 0 {
			g.saveRecords(elapsed%history.SaveEvery == 0)
		} else if err := g.saveCommands(); err != nil {
			g.unstored(err)
		}
	}
}

func (g *Gateway) saveRecords(graphs bool) {
	wan := g.state().stored
	if wan == "" {
		return
	}
	err := errors.Join(g.saveCommands(), g.ledger.Save(recordPath("use", wan, ""), g.moment()))
	if graphs && g.history != nil {
		err = errors.Join(err, g.history.Save(recordPath("history", wan, ".json"), time.Now()))
	}
	g.unstored(err)
}

func (g *Gateway) saveCommands() error {
	g.records.commands.Lock()
	defer g.records.commands.Unlock()
	g.chores.mu.Lock()
	file, changed := g.chores.keeper.Unsaved()
	g.chores.mu.Unlock()
	if !changed {
		return nil
	}
	if err := file.Save(recordPath("commands", g.state().stored, ".json")); err != nil {
		return err
	}
	g.chores.mu.Lock()
	defer g.chores.mu.Unlock()
	g.chores.keeper.Saved(file)
	return nil
}

func (g *Gateway) unstored(err error) {
	var hint *status.Problem
	if err != nil {
		hint = &status.Problem{
			ID: status.Unstored, Message: "the history cannot be stored, so it will not outlast this run: " + firstLine(err),
			Remedy: "let the gateway write to " + statefile.Directory() + "; in Docker, mount a volume there",
		}
	}
	g.setProblem(status.Unstored, hint)
}

// History returns the graphs' points from a time on.
func (g *Gateway) History(from time.Time) history.Graphs { return g.history.Since(from, time.Now()) }

// Use returns the devices' use and the log from a time on.
func (g *Gateway) Use(from time.Time, detail ledger.Detail) ledger.Report {
	return g.ledger.Report(from, g.moment(), detail)
}

// Password returns the hash of the dashboard's. Gateways on one machine share it, so it is read each time.
func (g *Gateway) Password() (password.Hash, error) { return password.Load() }

// SetPassword stores a hash, or with the empty one removes it.
func (g *Gateway) SetPassword(h password.Hash) error {
	g.records.password.Lock()
	defer g.records.password.Unlock()
	return password.Store(h)
}
