package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"

	"confucius-gw/conf"
)

// flags is one command's flags and help.
type flags struct {
	*flag.FlagSet
	help string
}

func newFlags(help string) flags {
	f := flags{flag.NewFlagSet("confucius-gw", flag.ContinueOnError), help}
	f.SetOutput(io.Discard)
	return f
}

// parse reads flags before and after the operands, of which there must be one for each name that is not in brackets.
func (f flags) parse(args []string, names ...string) (operands []string, err error) {
	for {
		if err = f.Parse(args); errors.Is(err, flag.ErrHelp) {
			fmt.Println(f.help)
			f.SetOutput(os.Stdout)
			f.PrintDefaults()
			return nil, err
		} else if err != nil {
			return nil, usageError{fmt.Errorf("%w; see -h", err)}
		}
		if f.NArg() == 0 {
			break
		}
		operands, args = append(operands, f.Arg(0)), f.Args()[1:]
	}
	if len(operands) < len(names) && names[len(operands)][0] != '[' {
		return nil, usageError{fmt.Errorf("%s is missing; see -h", names[len(operands)])}
	}
	if len(operands) > len(names) {
		return nil, usageError{fmt.Errorf("unexpected %q; see -h", operands[len(names)])}
	}
	return operands, nil
}

const (
	rateHelp    = "`RATE`: such as 95Mbit, or auto, unlimited or off"
	runningHelp = "the gateway's `IFACE`, if several are running"
)

// source is where a config comes from: a file, and flags that override it.
type source struct{ path, wan, down, up string }

func (f flags) source() *source {
	s := &source{}
	f.StringVar(&s.path, "c", "", "config `FILE`")
	f.StringVar(&s.wan, "i", "", "the WAN's `IFACE` (default: the one with the default route)")
	f.StringVar(&s.down, "down", "", "download "+rateHelp)
	f.StringVar(&s.up, "up", "", "upload "+rateHelp)
	return s
}

const installed = "/etc/confucius-gw/"

// orInstalled takes the file that the service would, unless one was given.
func (s *source) orInstalled() *source {
	for _, name := range []string{s.wan, "gw"} {
		path := installed + name + ".toml"
		if _, err := os.Stat(path); s.path == "" && err == nil {
			s.path = path
			remark([]string{"reading " + path})
		}
	}
	return s
}

func (s *source) load() (cfg conf.Config, err error) {
	if cfg = conf.Default(); s.path != "" {
		if cfg, err = conf.Load(s.path); err != nil {
			return cfg, err
		}
	}
	return cfg, errors.Join(
		override("-i", s.wan, &cfg.Interface, conf.ParseInterface),
		override("-down", s.down, &cfg.Download.Speed, conf.ParseSpeed),
		override("-up", s.up, &cfg.Upload.Speed, conf.ParseSpeed),
	)
}

func override[T any](name, text string, field *T, parse func(string) (T, error)) (err error) {
	if text != "" {
		if *field, err = parse(text); err != nil {
			return fmt.Errorf("%s %s: %w", name, text, err)
		}
	}
	return nil
}

func printJSON[T any](v T) error {
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "  ")
	out.SetEscapeHTML(false)
	return out.Encode(v)
}

// openInput opens a file, or standard input for "-".
func openInput(path string) (io.ReadCloser, error) {
	if path == "-" {
		return os.Stdin, nil
	}
	return os.Open(path)
}
