//go:build !nolab

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"confucius-gw/conf"
	"confucius-gw/internal/lab"
	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/shaper"
)

const labUsage = `
On a simulated line, with no root, config or network:
  demo              see it work
  lab SCENARIO      run an experiment
`

func demo(ctx context.Context, args []string) error {
	f := newFlags("confucius-gw demo: simulate a cloud game and a page load on three routers, and compare them. It needs no root, config or network.")
	report := f.String("report", "confucius-demo.html", "write the HTML report to `FILE`")
	if _, err := f.parse(args); err != nil {
		return err
	}
	result, err := lab.Demo(ctx, os.Stderr)
	if err != nil {
		return err
	}
	if err := errors.Join(result.WriteTable(os.Stdout), result.WriteMeaning(os.Stdout), result.WriteReport(*report)); err != nil {
		return err
	}
	_, err = fmt.Printf("Open %s in a browser for the plots.\n", *report)
	return err
}

func labHelp() string {
	var help strings.Builder
	help.WriteString("confucius-gw lab SCENARIO: run an experiment on a network of its own.\n\n")
	for _, s := range lab.Scenarios {
		fmt.Fprintf(&help, "  %-13s %s\n", s.Name, s.About)
	}
	fmt.Fprintf(&help, "  %-13s %s\n", "homes", homesAbout)
	return help.String() + "\nFlags (the defaults depend on the scenario):"
}

// list makes a flag that may be repeated, or given values with commas.
func list[T any](f flags, name, help string, values *[]T, parse func(string) (T, error)) {
	f.Func(name, help, func(text string) error {
		for item := range strings.SplitSeq(text, ",") {
			value, err := parse(item)
			if err != nil {
				return err
			}
			*values = append(*values, value)
		}
		return nil
	})
}

func word[T ~string](text string) (T, error) { return T(text), nil }

func (f flags) rate(name, help string, rate *shaper.Rate) {
	f.Func(name, help, func(text string) (err error) {
		if *rate, err = conf.ParseRate(text); err == nil && *rate == shaper.Unlimited {
			err = errors.New("the lab needs a rate")
		}
		return err
	})
}

func runLab(ctx context.Context, args []string) error {
	if len(args) > 0 && args[0] == "homes" {
		return runHomes(ctx, args[1:])
	}
	f, p := newFlags(labHelp()), lab.Params{Progress: os.Stderr}
	f.BoolVar(&p.Kernel, "kernel", false, "use kernel TCP in network namespaces, through this binary (needs root)")
	f.rate("rate", "download `RATE`", &p.Rate)
	f.rate("up", "upload `RATE`", &p.Up)
	f.DurationVar(&p.RTT, "rtt", 0, "round-trip time")
	f.Func("isp", "the ISP's queue drains at `TIMES` the rate: 1.1 by default, or 0 for no queue there", func(text string) (err error) {
		if p.ISP.Headroom, err = strconv.ParseFloat(text, 64); err != nil {
			return errors.New("use a number, such as 1.1")
		}
		p.ISP.None = p.ISP.Headroom == 0
		return nil
	})
	f.DurationVar(&p.ISP.Queue, "isp-queue", 0, "the depth of that queue; 500ms by default")
	f.rate("stream", "the most that a stream sends, as a `RATE`", &p.Stream)
	f.StringVar(&p.Reserve, "reserve", "", "[confucius] reserve, as a `PERCENTAGE` such as 0%")
	f.IntVar(&p.Repeats, "repeats", 1, "runs of each case")
	f.IntVar(&p.Parallel, "parallel", 1, "runs at a time; each takes about a third of a core at 20 Mbit/s")
	list(f, "systems", fmt.Sprintf("a `LIST` from %s; the last three are Linux's and need -kernel", testbed.Systems), &p.Systems, word)
	list(f, "controllers", "a `LIST` from copa, gcc, pion and (with -kernel) bbr and chromium, a real call", &p.Controllers, word)
	list(f, "page", "a `LIST` of HAR files, or patterns such as 60x15kB", &p.Pages, traffic.OpenPage)
	list(f, "transports", "a `LIST` of what carries pages: cubic, quic and (with -kernel) bbr, iw30 and tls, which is Chromium", &p.Transports, word)
	f.StringVar(&p.Only, "case", "", "run only the cases with `TEXT` in their names")
	list(f, "trace", "a `LIST` of link traces: mahimahi's, or lines of seconds and Mbit/s", &p.Traces, lab.OpenTrace)
	list(f, "wifi", "a `LIST` of speeds of a device's Wi-Fi", &p.WiFi, conf.ParseRate)
	f.IntVar(&p.WiFiQueue, "wifi-queue", 0, "the `PACKETS` that its access point holds; 1000 by default")
	asJSON := f.Bool("json", false, "print JSON")
	report, plot := f.String("report", "", "write an HTML report to `FILE`"), f.String("plot", "", "write the first plot to `FILE` as SVG")
	operands, err := f.parse(args, "SCENARIO")
	if err != nil {
		return err
	}
	scenario, err := lab.Find(operands[0])
	if err != nil {
		return usageError{err}
	}
	result, err := scenario.Run(ctx, p)
	if err != nil {
		return err
	}
	if *asJSON {
		err = printJSON(result)
	} else {
		err = result.WriteTable(os.Stdout)
	}
	if *report != "" {
		err = errors.Join(err, result.WriteReport(*report))
	}
	if *plot != "" {
		err = errors.Join(err, result.WritePlot(*plot))
	}
	return err
}
