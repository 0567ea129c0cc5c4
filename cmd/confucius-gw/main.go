// Command confucius-gw is a traffic-shaping gateway that keeps calls and games smooth while pages load.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
)

const usage = `confucius-gw shapes a router's traffic so that calls and games stay smooth under load.

  sudo confucius-gw                    shape the default route's interface and find its rates
  sudo confucius-gw -down 95Mbit -up 19Mbit
  sudo confucius-gw -c gw.toml         flags override the file

Commands (each takes -h):
  status            say whether it is helping, and show calls and devices
  history           who used the line, and how calls went
  device NAME ...   boost, limit or pause one device
  password          set the one that the dashboard's controls ask for
  tune              watch a speed test, and print the rates to set
  set               change the running gateway's rates
  reload            have it read its config again
  check             validate a config and print it with everything resolved
  doctor            look for what would keep it from working
  import FILE|-     turn SQM or tc-cake settings into a config
  replay FILE       run a packet capture through the queues
  hold              do nothing until stopped: a container that owns a network for others
  version
` + labUsage

type command func(ctx context.Context, args []string) error

var commands = map[string]command{
	"check": check, "status": showStatus, "set": set, "doctor": runDoctor, "import": importConfig,
	"replay": runReplay, "demo": demo, "lab": runLab, "version": showVersion,
	"tune": runTune, "reload": reload, "hold": hold, "device": device, "history": showHistory, "password": setPassword,
	"help": func(ctx context.Context, _ []string) error { return shape(ctx, []string{"-h"}) },
}

// usageError is a mistake in the command line.
type usageError struct{ error }

func main() {
	useBuiltInZone()
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, nil)))
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the program at once
	err := dispatch(ctx, os.Args[1:])
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return
	}
	fmt.Fprintln(os.Stderr, "confucius-gw:", err)
	if errors.As(err, &usageError{}) {
		os.Exit(2)
	}
	os.Exit(1)
}

func dispatch(ctx context.Context, args []string) error {
	if len(args) == 0 || strings.HasPrefix(args[0], "-") {
		return shape(ctx, args)
	}
	run, ok := commands[args[0]]
	if !ok {
		return usageError{fmt.Errorf("%q is not a command; see confucius-gw -h", args[0])}
	}
	return run(ctx, args[1:])
}
