package gateway

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"confucius-gw/internal/engine"
	"confucius-gw/internal/host/selfcheck"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

// bootFilesEvery is how often the firewall's saved files are read.
const bootFilesEvery = time.Minute

// harmError says that traffic is better off without the detour.
type harmError struct{ problem status.Problem }

func (e harmError) Error() string { return e.problem.Message }

// checkItself reports traffic that goes past the detour until ctx ends, or until it finds that the detour does harm.
func (g *Gateway) checkItself(ctx context.Context, detour *tunnel.Detour, wan string) error {
	g.core.use(func(e *engine.Engine, _ shaper.Instant) { e.ForgetHandshakes() })
	g.setProblem(status.NotShaping, nil)
	if link, err := netlink.LinkByName(wan); err == nil {
		for _, doubt := range selfcheck.Doubts(link, detour.Site()) {
			slog.Warn(doubt.Cause, "remedy", doubt.Remedy)
		}
	}
	var tallies [2]selfcheck.Tally
	for ticks := time.Tick(selfcheck.Every); ; {
		// An interface that cannot be read is about to end the detour, and one without a carrier loses everything anyway.
		site := detour.Site()
		link, err := netlink.LinkByName(site.Link)
		if err != nil || link.Attrs().Statistics == nil || link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
			tallies = [2]selfcheck.Tally{}
			g.setProblem(status.NotShaping, nil)
		} else {
			g.setProblem(status.WrongInterface, selfcheck.WrongInterface(link))
			download, upload, unheard := g.tally(link, detour, &tallies)
			if harm := selfcheck.Harm(site.Link, download, upload, unheard); harm != nil {
				return harmError{*harm}
			}
			g.setProblem(status.NotShaping, selfcheck.Explain(link, site, download.Unseen, upload.Unseen))
		}
		select {
		case <-ctx.Done():
			g.setProblem(status.NotShaping, nil)
			g.setProblem(status.WrongInterface, nil)
			return nil
		case <-ticks:
		}
	}
}

func (g *Gateway) tally(link netlink.Link, detour *tunnel.Detour, tallies *[2]selfcheck.Tally) (download, upload selfcheck.Finding, unheard bool) {
	rx, tx := shaper.Bytes(link.Attrs().Statistics.RxBytes), shaper.Bytes(link.Attrs().Statistics.TxBytes)
	missedDown, missedUp, _ := detour.Missed() // as in report.missed
	returned, _ := detour.Returned()
	counts := [2]selfcheck.Counts{{WAN: rx, Arrived: returned, Overrun: missedDown.Overrun}, {WAN: tx, Arrived: tx, Overrun: missedUp.Overrun}}
	var findings [2]selfcheck.Finding
	g.core.use(func(e *engine.Engine, now shaper.Instant) {
		unheard = e.Unheard(now)
		for _, d := range track.Directions {
			if !e.Diverts(d) {
				tallies[d] = selfcheck.Tally{}
				continue
			}
			counts[d].Seen, counts[d].PutBack = e.Carried(d)
			findings[d] = tallies[d].Add(counts[d])
		}
	})
	return findings[0], findings[1], unheard
}

// watchBootFiles reports a saved copy of the gateway's table until ctx ends.
func (g *Gateway) watchBootFiles(ctx context.Context) {
	for ticks := time.Tick(bootFilesEvery); ; {
		problem, _ := selfcheck.SavedTable(selfcheck.BootFiles) // doctor tells of a file that cannot be read
		g.setProblem(status.SavedTable, problem)
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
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
