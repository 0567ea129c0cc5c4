package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/gateway/control"
	"confucius-gw/internal/host/password"
	"confucius-gw/internal/household"
)

const deviceHelp = `confucius-gw device NAME boost|limit RATE|pause|normal: change what one device gets, until you say normal or the time is up.
NAME is a name, in any case, an address or a MAC.

  boost        most of the line whenever others want it too; their calls keep their room
  limit RATE   at most RATE each way, such as 2Mbit
  pause        no internet; the LAN still works. It is no lock: traffic flows if the gateway stops
  normal       end that; with -for, also set its schedules aside for so long
`

func device(_ context.Context, args []string) error {
	f := newFlags(deviceHelp)
	var asked household.Request
	wan := f.String("i", "", runningHelp)
	f.StringVar(&asked.For, "for", "", "for how long, as a `TIME` such as 30m, 1h or 2d")
	operands, err := f.parse(args, "NAME", "boost, limit, pause or normal", "[RATE]")
	if err != nil {
		return err
	}
	asked.Device, asked.Action, asked.Rate = operands[0], operands[1], strings.Join(operands[2:], "")
	if _, err := asked.Parse(); err != nil {
		return usageError{err}
	}
	answer, err := control.Command(*wan, asked)
	if err == nil {
		_, err = fmt.Println(answer)
	}
	return err
}

func showHistory(_ context.Context, args []string) error {
	f := newFlags("confucius-gw history: show each device's use, and the calls and problems, of up to 30 days.")
	wan := f.String("i", "", runningHelp)
	since := f.String("since", "yesterday", "from `WHEN`: today, yesterday, a time such as 2h or 7d, or a date such as 2026-12-01")
	asJSON := f.Bool("json", false, "print JSON, with each device's hours")
	if _, err := f.parse(args); err != nil {
		return err
	}
	from, err := calendar.ParseSince(*since, time.Now())
	if err != nil {
		return usageError{fmt.Errorf("-since %s: %w", *since, err)}
	}
	report, err := control.Use(*wan, from)
	if err != nil {
		return err
	} else if *asJSON {
		return printJSON(report)
	}
	return report.WriteText(os.Stdout, time.Local)
}

func setPassword(ctx context.Context, args []string) error {
	f := newFlags("confucius-gw password: set the one that the dashboard's controls ask for. Without a terminal, it reads one line.")
	wan := f.String("i", "", runningHelp)
	remove := f.Bool("remove", false, "remove it, which makes the dashboard read-only again")
	_, err := f.parse(args)
	if err != nil {
		return err
	}
	var hash password.Hash
	done := "The password is removed, and the dashboard is read-only."
	if !*remove {
		typed, err := askPassword(ctx)
		if err != nil {
			return err
		}
		if hash, err = password.New(typed); err != nil {
			return err
		}
		done = "The password is set. The dashboard needs listen under [monitor]. It speaks plain HTTP, so use it only on a LAN that you trust."
	}
	if running := control.Ours(); *wan == "" && len(running) > 0 {
		err = control.SetPassword(running[0], hash) // they share it
	} else if *wan != "" {
		err = control.SetPassword(*wan, hash)
	} else if err = password.Store(hash); errors.Is(err, os.ErrPermission) {
		err = fmt.Errorf("%w; use sudo", err)
	}
	if err == nil {
		_, err = fmt.Println(done)
	}
	return err
}

func askPassword(ctx context.Context) (string, error) {
	in := int(os.Stdin.Fd())
	before, notTerminal := term.GetState(in)
	// Reading does not end on a signal, and would leave the terminal without its echo.
	defer context.AfterFunc(ctx, func() {
		if notTerminal == nil {
			_ = term.Restore(in, before) // nothing more can be done for it
		}
		os.Exit(1)
	})()
	if notTerminal != nil {
		line, err := bufio.NewReader(io.LimitReader(os.Stdin, 1<<10)).ReadString('\n')
		if errors.Is(err, io.EOF) {
			err = nil
		}
		return strings.TrimPrefix(strings.TrimRight(line, "\r\n"), "\ufeff"), err
	}
	var typed [2]string
	for i, prompt := range []string{"New password: ", "The same again: "} {
		fmt.Fprint(os.Stderr, prompt)
		line, err := term.ReadPassword(in)
		fmt.Fprintln(os.Stderr)
		if typed[i] = string(line); err != nil {
			return "", err
		}
	}
	if typed[0] != typed[1] {
		return "", errors.New("the two differ, so the password stays as it was")
	}
	return typed[0], nil
}
