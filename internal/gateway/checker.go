package gateway

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/gateway/control"
	"confucius-gw/internal/host/routes"
	"confucius-gw/internal/host/selfcheck"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

// trialStep is how often a trial looks whether traffic does better.
const trialStep = 250 * time.Millisecond

// harmError says that traffic is better off without the detour.
type harmError struct {
	problem status.Problem
	rest    time.Duration
}

func (e harmError) Error() string { return e.problem.Message }

// checker watches one detour: for traffic that goes past it or another way, and for harm that it does.
type checker struct {
	*Gateway
	detour *tunnel.Detour
	trials *selfcheck.Trials // these outlast the detour

	changes routes.Changes
	outward []netlink.Link
	spared  *conf.Config // whose local traffic is

	tallies [2]selfcheck.Tally
	others  selfcheck.OtherWays
	passed  tunnel.Passed // at the last check
	acks    uint64        // since the one before
}

// run reports what it finds until ctx ends, or until the detour has been shown to do harm.
func (c *checker) run(ctx context.Context, wan string) error {
	defer c.changes.Close()
	c.core.use(func(e *engine.Engine, _ shaper.Instant) { e.ForgetHandshakes() })
	c.setProblem(status.NotShaping, nil)
	if link, err := netlink.LinkByName(wan); err == nil {
		for _, doubt := range selfcheck.Doubts(link, c.detour.Site()) {
			slog.Warn(doubt.Cause, "remedy", doubt.Remedy)
		}
	}
	for {
		if err := c.check(ctx); err != nil {
			return err
		}
		if !sleep(ctx, selfcheck.Every) {
			for _, id := range []status.ProblemID{status.NotShaping, status.WrongInterface, status.VPNHidesDevices} {
				c.setProblem(id, nil)
			}
			return nil
		}
	}
}

func (c *checker) check(ctx context.Context) error {
	site := c.detour.Site()
	link, err := netlink.LinkByName(site.Link)
	if err != nil || link.Attrs().Statistics == nil { // it is about to end the detour
		return nil
	}
	c.followHost(link)
	isShaped := func(name string) bool { return slices.Contains(control.Running(), name) }
	c.setProblem(status.WrongInterface, cmp.Or(selfcheck.WrongInterface(link, c.outward), c.others.Check(link, c.outward, isShaped)))
	c.setProblem(status.VPNHidesDevices, selfcheck.HiddenByVPN(link, c.outward, isShaped))
	if link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 { // without a carrier, everything is lost anyway
		c.tallies = [2]selfcheck.Tally{}
		c.setProblem(status.NotShaping, nil)
		return nil
	}
	download, upload, unheard := c.tally(link)
	c.setProblem(status.NotShaping, selfcheck.Explain(link, site, download.Unseen, upload.Unseen))
	if harm := selfcheck.Suspect(download, upload, unheard); harm != selfcheck.NoHarm && c.trials.Due(time.Now()) {
		return c.try(ctx, link, harm)
	}
	return nil
}

// followHost reads the addresses and routes again only if they may have changed. Another way out is always read, for its counters.
func (c *checker) followHost(wan netlink.Link) {
	changed, cfg := c.changes.Any(), c.state().cfg
	if changed || cfg != c.spared {
		c.spared = cfg
		c.spareLocal(c.detour)
	}
	if changed || slices.ContainsFunc(c.outward, func(l netlink.Link) bool { return l.Attrs().Index != wan.Attrs().Index }) {
		c.outward = routes.OutwardLinks()
	}
}

func (c *checker) tally(link netlink.Link) (download, upload selfcheck.Finding, unheard bool) {
	rx, tx := shaper.Bytes(link.Attrs().Statistics.RxBytes), shaper.Bytes(link.Attrs().Statistics.TxBytes)
	missedDown, missedUp, _ := c.detour.Missed() // as in report.missed
	returned, _ := c.detour.Returned()
	passed, _ := c.detour.Passed()
	c.acks, c.passed = passed.ACKs-c.passed.ACKs, passed
	counts := [2]selfcheck.Counts{
		{WAN: rx, Spared: passed.SparedDownload, Arrived: returned, Overrun: missedDown.Overrun},
		{WAN: tx, Spared: passed.SparedUpload, Arrived: tx, Overrun: missedUp.Overrun},
	}
	var findings [2]selfcheck.Finding
	c.core.use(func(e *engine.Engine, now shaper.Instant) {
		unheard = e.Unheard(now)
		for _, d := range track.Directions {
			if !e.Diverts(d) {
				c.tallies[d] = selfcheck.Tally{}
				continue
			}
			counts[d].Seen, counts[d].PutBack = e.Carried(d)
			findings[d] = c.tallies[d].Add(counts[d])
		}
	})
	return findings[0], findings[1], unheard
}

// try lets traffic go past for a moment, and then comes back unless that has helped before.
func (c *checker) try(ctx context.Context, link netlink.Link, harm selfcheck.Harm) error {
	if err := c.detour.Withdraw(); err != nil {
		return err
	}
	better := false
	for began := time.Now(); !better && time.Since(began) < selfcheck.TrialFor && sleep(ctx, trialStep); {
		better = harm.IsRelievedBy(c.relief(link))
	}
	if rest := c.trials.Judge(better, time.Now()); rest > 0 {
		return harmError{harm.Problem(link.Attrs().Name), rest}
	}
	slog.Info("traffic went unshaped for a moment, to see whether it does better so", "better", better, "suspicion", harm.Doubt(link.Attrs().Name).Cause)
	err := c.detour.Resume()
	c.core.use(func(e *engine.Engine, _ shaper.Instant) { e.ForgetHandshakes() })
	for d := range c.tallies {
		c.tallies[d].Interrupt()
	}
	if link, err := netlink.LinkByIndex(link.Attrs().Index); err == nil && link.Attrs().Statistics != nil {
		c.tally(link)
	}
	return err
}

// relief counts what has happened since the last check, of which before is the WAN.
func (c *checker) relief(before netlink.Link) selfcheck.Relief {
	passed, err := c.detour.Passed()
	link, gone := netlink.LinkByIndex(before.Attrs().Index)
	if err != nil || gone != nil || link.Attrs().Statistics == nil {
		return selfcheck.Relief{}
	}
	return selfcheck.Relief{
		Offered: passed.BypassedUpload - c.passed.BypassedUpload, Sent: shaper.Bytes(link.Attrs().Statistics.TxBytes - before.Attrs().Statistics.TxBytes),
		ACKs: passed.ACKs - c.passed.ACKs, ACKsBefore: c.acks,
	}
}

// spareLocal tells a detour which far ends do not cross the line, as the config and the WAN's addresses are now.
func (g *Gateway) spareLocal(detour attachment) {
	var local tunnel.Local
	if link, err := netlink.LinkByName(detour.Site().Link); err == nil {
		local.Subnets = routes.PrivateSubnets(link)
	}
	g.core.use(func(e *engine.Engine, _ shaper.Instant) {
		local.Download, local.Upload = e.Local(track.Download, local.Subnets), e.Local(track.Upload, local.Subnets)
	})
	if err := detour.Spare(local); err != nil {
		slog.Warn("local traffic is shaped with the rest", "cause", err)
	}
}
