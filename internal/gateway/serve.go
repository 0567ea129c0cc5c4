package gateway

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"confucius-gw/conf"
	"confucius-gw/internal/observe/monitor"
)

// Serve is the whole service: it shapes until ctx ends, reloads on SIGHUP and reports to systemd.
func Serve(ctx context.Context, load func() (conf.Config, error), wait bool, version string) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // a closed log must not stop the shaping
	// The heap is mostly packet buffers that stay, so there is little garbage to make room for.
	debug.SetGCPercent(30)

	g, err := start(load, version, leaseReader())
	if err != nil {
		return err
	}
	defer g.Close()
	if listen := g.state().cfg.Listen; listen != "" {
		server, err := monitor.Serve(listen, wait, g)
		if err != nil {
			return err
		}
		defer server.Close()
	}

	ctx, cancel := context.WithCancel(ctx)
	var attendant sync.WaitGroup
	attendant.Go(func() { g.attend(ctx, hangups) })
	err = g.Run(ctx, wait, func() { notify(daemon.SdNotifyReady) })
	cancel()
	attendant.Wait()
	if err == nil {
		slog.Info("stopped")
	}
	return err
}

// attend answers SIGHUP and systemd's watchdog.
func (g *Gateway) attend(ctx context.Context, hangups <-chan os.Signal) {
	var watchdog <-chan time.Time
	if limit, _ := daemon.SdWatchdogEnabled(false); limit > 0 {
		watchdog = time.Tick(limit / 3)
	}
	for {
		select {
		case <-ctx.Done():
			notify(daemon.SdNotifyStopping)
			return
		case <-watchdog:
			g.Ping()
			notify(daemon.SdNotifyWatchdog)
		case <-hangups:
			_, _ = g.Reload() // it logs the outcome
		}
	}
}

func notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		slog.Warn("cannot reach systemd", "error", err)
	}
}
