package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/gateway"
	"confucius-gw/internal/gateway/control"
	"confucius-gw/internal/line/tune"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

func runTune(ctx context.Context, args []string) error {
	f := newFlags("confucius-gw tune: watch a speed test that you run, and print the rates for gw.toml. The running rates are restored however it ends.")
	wan := f.String("i", "", "the WAN's `IFACE`, if several gateways are running or none")
	if _, err := f.parse(args); err != nil {
		return err
	}
	if running := control.Running(); len(running) == 0 || *wan != "" && !slices.Contains(running, control.OwnName(*wan)) {
		stop, err := lendGateway(ctx, *wan)
		if err != nil {
			return err
		}
		defer stop()
	}
	defer control.EndTrial(*wan)
	err := tune.Run(ctx, func(ctx context.Context, rates [2]shaper.Rate) (status.Status, error) {
		select {
		case <-ctx.Done():
			return status.Status{}, ctx.Err()
		case <-time.After(tune.PollEvery):
			return control.Try(*wan, rates)
		}
	}, os.Stdout)
	if ctx.Err() != nil {
		return errors.New("interrupted; the rates are as they were")
	}
	return err
}

// lendGateway runs one in this process, with the installed config's overhead.
func lendGateway(ctx context.Context, wan string) (stop func(), err error) {
	cfg, err := (&source{wan: wan, down: "unlimited", up: "unlimited"}).orInstalled().load()
	if err != nil {
		return nil, err
	}
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})))
	cfg.Listen = ""
	g, err := gateway.New(func() (conf.Config, error) { return cfg, nil }, version())
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	ready, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		err := g.Run(ctx, false, func() { close(ready) })
		g.Close()
		ended <- err
	}()
	select {
	case <-ready:
		return func() {
			cancel()
			if err := <-ended; err != nil {
				slog.Warn("the gateway that was started for tuning failed", "cause", err)
			}
		}, nil
	case err = <-ended:
		cancel()
		return func() {}, err
	}
}
