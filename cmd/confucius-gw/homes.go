//go:build !nolab

package main

import (
	"context"
	"errors"
	"os"
	"runtime"
	"strconv"

	"confucius-gw/internal/lab/homes"
)

const (
	homesAbout = "homes drawn from seeds, each held to a few rules; see `lab homes -h`"
	maxHomes   = 100_000
)

func runHomes(ctx context.Context, args []string) (err error) {
	f := newFlags("confucius-gw lab homes: draw homes from seeds, run each with the gateway, with plain fq and with no shaper, and list those that break a rule.")
	s := homes.Survey{Progress: os.Stderr}
	first, count := f.Uint64("from", 1, "the first `SEED`"), f.Int("n", 100, "how many homes")
	list(f, "seed", "run just this `LIST` of seeds; a lone one is shown in full", &s.Seeds, func(text string) (homes.Seed, error) {
		seed, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			err = errors.New("a seed is a whole number")
		}
		return homes.Seed(seed), err
	})
	kernel := f.Bool("kernel", false, "use kernel TCP in network namespaces, through this binary (needs root), and not virtual time")
	f.StringVar((*string)(&s.System), "system", "confucius", "the `SYSTEM` to judge: confucius at the right rates, auto with no settings, or another of the lab's")
	f.IntVar(&s.Parallel, "parallel", 0, "homes at a time: by default one for each core, or one with -kernel")
	f.IntVar(&s.Tries, "tries", 5, "runs of a home that breaks a rule, which is then judged by its medians")
	f.BoolVar(&s.Cold, "cold", false, "with -system auto, leave out the speed test before each home")
	asJSON := f.Bool("json", false, "print JSON")
	if _, err := f.parse(args); err != nil {
		return err
	}
	if *count < 1 || *count > maxHomes || s.Parallel < 0 || s.Parallel > 64 || s.Tries < 1 || s.Tries > 99 {
		return usageError{errors.New("use 1 to 100000 homes, 1 to 99 tries, and 1 to 64 in parallel")}
	}
	if s.Seeds == nil {
		for i := range uint64(*count) {
			s.Seeds = append(s.Seeds, homes.Seed(*first+i))
		}
	}
	if *kernel {
		if s.Binary, err = os.Executable(); err != nil {
			return err
		}
	} else if s.Parallel == 0 {
		s.Parallel = runtime.GOMAXPROCS(0)
	}
	report, err := s.Run(ctx)
	if err != nil {
		return err
	}
	if *asJSON {
		return printJSON(report)
	}
	return report.Write(os.Stdout)
}
