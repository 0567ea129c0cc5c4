package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/gateway"
	"confucius-gw/internal/gateway/control"
	"confucius-gw/internal/host/doctor"
	"confucius-gw/internal/observe/status"
)

func shape(ctx context.Context, args []string) error {
	f := newFlags(usage + "\nFlags:")
	source := f.source()
	wait := f.Bool("wait", false, "wait for an interface that is not there yet")
	onlyVersion := f.Bool("version", false, "print the version")
	if _, err := f.parse(args); err != nil {
		return err
	} else if *onlyVersion {
		return showVersion(ctx, nil)
	}
	return gateway.Serve(ctx, source.load, *wait, version())
}

func showStatus(ctx context.Context, args []string) error {
	f := newFlags("confucius-gw status: say whether the running gateway is helping, and show calls and devices.")
	wan := f.String("i", "", runningHelp)
	asJSON := f.Bool("json", false, "print JSON; with -watch, one line a second")
	all := f.Bool("all", false, "also print the counters of queues, tins and flows")
	watch := f.Bool("watch", false, "refresh every second")
	health := f.Bool("health", false, "print nothing, and fail unless it is shaping")
	if _, err := f.parse(args); err != nil {
		return err
	}
	write := (*status.Status).WriteSummary
	if *all {
		write = (*status.Status).WriteTable
	}
	for {
		s, err := control.Status(*wan)
		switch {
		case *health:
			err = checkHealth(*wan)
		case err != nil:
		case *asJSON && *watch:
			err = json.NewEncoder(os.Stdout).Encode(s)
		case *asJSON:
			err = printJSON(s)
		case *watch:
			fmt.Print("\x1b[H\x1b[2J")
			fallthrough
		default:
			err = write(&s, os.Stdout)
		}
		if err != nil || !*watch {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(time.Second):
		}
	}
}

// checkHealth asks one gateway, or without a name each of this container's or host's.
func checkHealth(wan string) (err error) {
	names := control.Ours()
	if wan != "" || len(names) == 0 {
		names = []string{wan}
	}
	for _, name := range names {
		s, unasked := control.Status(name)
		err = errors.Join(err, cmp.Or(unasked, s.Health()))
	}
	return err
}

func set(_ context.Context, args []string) error {
	f := newFlags("confucius-gw set: change the running gateway's rates, until its next reload or restart.")
	wan := f.String("i", "", runningHelp)
	down, up := f.String("down", "", "download "+rateHelp), f.String("up", "", "upload "+rateHelp)
	if _, err := f.parse(args); err != nil {
		return err
	}
	if *down == "" && *up == "" {
		return usageError{errors.New("give -down RATE, -up RATE or both")}
	}
	var checked conf.Speed
	if err := errors.Join(override("-down", *down, &checked, conf.ParseSpeed), override("-up", *up, &checked, conf.ParseSpeed)); err != nil {
		return err
	}
	before, err := control.Status(*wan)
	if err == nil {
		err = control.Set(*wan, *down, *up)
	}
	if err != nil {
		return err
	}
	after, err := control.Status(*wan)
	if err == nil {
		_, err = fmt.Printf("Set to %s (was %s).\nThis lasts until the next reload or restart.\n", after.Rates(), before.Rates())
	}
	return err
}

func reload(_ context.Context, args []string) error {
	f := newFlags("confucius-gw reload: have the running gateway read its config again, as SIGHUP does, and say whether it was taken.")
	wan := f.String("i", "", runningHelp)
	if _, err := f.parse(args); err != nil {
		return err
	}
	reloaded, err := control.Reload(*wan)
	if err != nil {
		return err
	}
	remark(reloaded.Warnings)
	for _, key := range reloaded.NeedRestart {
		remark([]string{"the change of " + key + " needs a restart"})
	}
	s, err := control.Status(*wan)
	if err == nil {
		_, err = fmt.Printf("Reloaded: %s.\n", s.Rates())
	}
	return err
}

func hold(ctx context.Context, args []string) error {
	_, err := newFlags("confucius-gw hold: do nothing until stopped. A container that does this keeps a network while others that share it restart.").parse(args)
	if err == nil {
		<-ctx.Done()
	}
	return err
}

func runDoctor(_ context.Context, args []string) error {
	f := newFlags("confucius-gw doctor: look for what would keep the gateway from working. It changes nothing.")
	source := f.source()
	if _, err := f.parse(args); err != nil {
		return err
	}
	cfg, err := source.orInstalled().load()
	if err == nil && !doctor.Run(os.Stdout, cfg.Interface) {
		err = errors.New("mend what is marked FAIL")
	}
	return err
}
