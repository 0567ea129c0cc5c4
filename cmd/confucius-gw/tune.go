package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
	from := &source{down: "unlimited", up: "unlimited"}
	wan := &from.wan
	f.StringVar(wan, "i", "", "the WAN's `IFACE`, if several gateways are running or none")
	f.StringVar(&from.path, "c", "", "the config `FILE`; by default the installed one")
	save := f.Bool("save", false, "write the rates into the config, and have a running gateway read it again")
	if _, err := f.parse(args); err != nil {
		return err
	}
	if from.orInstalled(); *save && from.path == "" {
		return usageError{errors.New("-save needs a config, and there is none in " + installed + "; name one with -c")}
	}
	running := control.Running()
	lends := len(running) == 0 || *wan != "" && !slices.Contains(running, control.OwnName(*wan))
	if _, err := from.load(); err != nil && *save { // better now than after the tests
		return err
	}
	if lends {
		stop, err := lendGateway(ctx, from)
		if err != nil {
			return err
		}
		defer stop()
	}
	defer control.EndTrial(*wan)
	heading := fmt.Sprintf("Put this in %s, in place of the rates that it has, and run `sudo confucius-gw reload`:", cmp.Or(from.path, "your config, which for the service is "+installed+"gw.toml"))
	if *save {
		heading = fmt.Sprintf("These rates go into %s:", from.path)
	}
	rates, err := tune.Run(ctx, func(ctx context.Context, rates [2]shaper.Rate) (status.Status, error) {
		select {
		case <-ctx.Done():
			return status.Status{}, ctx.Err()
		case <-time.After(tune.PollEvery):
			return control.Try(*wan, rates)
		}
	}, heading, os.Stdout)
	if ctx.Err() != nil {
		return errors.New("interrupted; the rates are as they were")
	}
	if err != nil || !*save {
		return err
	}
	if err := conf.SaveRates(from.path, rates[0], rates[1]); err != nil || lends {
		return err
	}
	_, err = control.Reload(*wan)
	return err
}

// lendGateway runs one in this process, with the installed config's overhead.
func lendGateway(ctx context.Context, from *source) (stop func(), err error) {
	cfg, err := from.load()
	if err != nil {
		return nil, err
	}
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})))
	cfg.Listen = ""
	g, err := gateway.Borrow(cfg, version())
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
