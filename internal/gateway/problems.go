package gateway

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"confucius-gw/internal/host/selfcheck"
	"confucius-gw/internal/observe/status"
)

// bootFilesEvery is how often the firewall's saved files are read.
const bootFilesEvery = time.Minute

// watchBootFiles reports a saved copy of the gateway's table until ctx ends.
func (g *Gateway) watchBootFiles(ctx context.Context) {
	for running := true; running; running = sleep(ctx, bootFilesEvery) {
		problem, _ := selfcheck.SavedTable(selfcheck.BootFiles) // doctor tells of a file that cannot be read
		g.setProblem(status.SavedTable, problem)
	}
}

// setProblem replaces the problem of one kind, or with nil removes it.
func (g *Gateway) setProblem(id status.ProblemID, p *status.Problem) {
	g.mu.Lock()
	before := g.problems
	g.problems = slices.DeleteFunc(slices.Clone(before), func(old status.Problem) bool { return old.ID == id })
	had := len(g.problems) < len(before)
	if p != nil {
		g.problems = append(g.problems, *p)
		slices.SortFunc(g.problems, status.Problem.Compare)
	}
	g.mu.Unlock()
	if p != nil && !slices.Contains(before, *p) {
		slog.Warn(p.Message, "problem", p.ID, "remedy", p.Remedy)
	} else if p == nil && had {
		slog.Info("a problem is no longer seen", "problem", id)
	}
}
