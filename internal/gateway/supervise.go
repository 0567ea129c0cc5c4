package gateway

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"confucius-gw/internal/gateway/control"
	"confucius-gw/internal/host/routes"
	"confucius-gw/internal/host/selfcheck"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
	"confucius-gw/tunnel"
)

const (
	retryEvery = 200 * time.Millisecond

	// lastCall is how long packets that the kernel had already diverted are still read after a stop.
	lastCall = 50 * time.Millisecond

	strandedAfter = 5 * time.Second
)

// errStranded ends a container's gateway, so that Docker starts it again in the network that took the place of its own.
var errStranded = errors.New("this container's network has lost every interface, as when the container that owned it is restarted; exiting, to be restarted in the new one")

// spell times how long something has been so.
type spell struct{ began time.Time }

func (s *spell) since(so bool) time.Duration {
	if !so {
		s.began = time.Time{}
		return 0
	}
	s.began = cmp.Or(s.began, time.Now())
	return time.Since(s.began)
}

// Run shapes until ctx ends, and calls ready once it does or is waiting to. At the start, a missing interface
// is an error unless wait is set. After that every fault has one remedy: remove the detour, which lets
// traffic flow unshaped, and build it again.
func (g *Gateway) Run(ctx context.Context, wait bool, ready func()) error {
	started := false
	start := func() {
		if !started {
			started = true
			ready()
		}
	}
	var stranded spell
	hasShaped := false
	var socket control.Socket
	defer socket.Close()
	var trials selfcheck.Trials
	for complaint := ""; ctx.Err() == nil; {
		detour, wan, err := g.open()
		if err != nil && !started && (!wait || !errors.Is(err, tunnel.ErrNoInterface)) {
			return err
		}
		if stranded.since(err != nil && hasShaped && os.Getpid() == 1 && routes.NoLinkIsUp()) > strandedAfter {
			return errStranded
		}
		if !errors.Is(err, tunnel.ErrBusy) {
			socket.Serve(cmp.Or(wan, control.NoWAN), g)
		}
		if err == nil {
			hasShaped = true
			complaint, err = "", g.shape(ctx, detour, wan, &trials, start)
		}
		pause := retryEvery
		var harm harmError
		if start(); errors.As(err, &harm) {
			g.setProblem(status.NotShaping, &harm.problem)
			pause = harm.rest
			slog.Info("traffic flows unshaped until the next try, or a reload", "in", pause)
		} else if err != nil && err.Error() != complaint {
			complaint = err.Error()
			slog.Warn("not shaping for now; traffic flows as usual", "cause", err)
		}
		select {
		case <-ctx.Done():
		case <-g.reloaded:
		case <-time.After(pause):
		}
	}
	return nil
}

func (g *Gateway) open() (detour *tunnel.Detour, wan string, err error) {
	cfg := g.state().cfg
	wan = cfg.Interface
	if wan == "" {
		if wan, err = tunnel.DefaultWAN(); err != nil {
			return nil, "", errors.Join(tunnel.CheckPrivileges(), err)
		}
	}
	wan = control.OwnName(wan)
	detour, err = tunnel.Open(wan, cfg.Offload)
	return detour, wan, err
}

// shape uses a detour until it breaks or ctx ends, and closes it.
func (g *Gateway) shape(ctx context.Context, detour *tunnel.Detour, wan string, trials *selfcheck.Trials, started func()) error {
	g.openRecords(wan)
	g.spareLocal(detour)
	g.attach(detour, wan, [2]*tunnel.Port{detour.Download, detour.Upload})
	cfg := g.state().cfg
	slog.Info("shaping", "interface", wan, "download", cfg.Download.Speed, "upload", cfg.Upload.Speed)
	if link := detour.Site().Link; link != wan {
		slog.Info("the bridge is shaped at its port towards the internet", "port", link)
	}
	started()

	following, cancel := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() { cancel((&checker{Gateway: g, detour: detour, trials: trials}).run(following, wan)) })
	if cfg.Interface == "" {
		watcher.Go(func() { cancel(defaultRouteMoves(following, wan)) })
	}
	err := detour.Follow(following)
	if err == nil && ctx.Err() == nil {
		err = context.Cause(following)
	}
	cancel(nil)
	watcher.Wait()
	g.detach(detour)
	return err
}

func (g *Gateway) attach(detour attachment, wan string, ports [2]*tunnel.Port) {
	for d, l := range g.loops {
		l.do(func(now shaper.Instant) {
			l.port = ports[d]
			l.heartbeat(now)
		})
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.detour, g.wan = detour, wan
}

func (g *Gateway) detach(detour attachment) {
	// The queues are emptied before the detour is withdrawn, so that fresh packets do not overtake them.
	for _, l := range g.loops {
		l.do(func(now shaper.Instant) {
			l.flushes = true
			l.send(now)
		})
	}
	if detour.Withdraw() == nil {
		time.Sleep(lastCall)
	}
	for _, l := range g.loops {
		l.do(func(now shaper.Instant) {
			l.send(now)
			l.port, l.flushes = nil, false
		})
	}
	g.retire(detour)
	detour.Close()
}

// defaultRouteMoves returns once the default route leads through another interface, or ctx ends.
func defaultRouteMoves(ctx context.Context, wan string) error {
	var changes routes.Changes
	defer changes.Close()
	for unsure := false; sleep(ctx, time.Second); {
		if !changes.Any() && !unsure {
			continue
		}
		now, err := tunnel.DefaultWAN()
		if unsure = err != nil; !unsure && now != wan {
			return errors.New("the default route moved to " + now)
		}
	}
	return nil
}
