package main

import (
	"context"
	"fmt"
	"net/netip"
	"os"

	"confucius-gw/conf"
	"confucius-gw/internal/lab/replay"
	"confucius-gw/internal/line/search"
)

func remark(lines []string) {
	for _, line := range lines {
		fmt.Fprintln(os.Stderr, "note:", line)
	}
}

func check(_ context.Context, args []string) error {
	f := newFlags("confucius-gw check: validate a config and print it with defaults, presets and keywords resolved. Without -c it takes the installed one, if there is one.")
	source := f.source()
	if _, err := f.parse(args); err != nil {
		return err
	}
	cfg, err := source.orInstalled().load()
	if err != nil {
		return err
	}
	remark(cfg.Warnings)
	_, err = fmt.Print(cfg.TOML())
	return err
}

func importConfig(_ context.Context, args []string) error {
	f := newFlags("confucius-gw import FILE|-: turn /etc/config/sqm, an .iface.conf, a tc command or `tc qdisc show` output into a config.")
	wan := f.String("i", "", "the `IFACE` to import, if the input has several")
	operands, err := f.parse(args, "FILE")
	if err != nil {
		return err
	}
	in, err := openInput(operands[0])
	if err != nil {
		return err
	}
	defer in.Close()
	imported, err := conf.Import(in, *wan)
	if err != nil {
		return fmt.Errorf("%s: %w", operands[0], err)
	}
	remark(imported.Remarks)
	_, err = fmt.Print(imported.TOML)
	return err
}

func runReplay(_ context.Context, args []string) error {
	f := newFlags("confucius-gw replay FILE: run a pcap or pcapng capture through the queues in virtual time.")
	source := f.source()
	asJSON := f.Bool("json", false, "print JSON")
	var opts replay.Options
	f.Func("lan", "a `PREFIX` of the LAN, repeatable (default: private addresses, or whoever sends first)", func(text string) error {
		prefix, err := netip.ParsePrefix(text)
		opts.LAN = append(opts.LAN, prefix)
		return err
	})
	operands, err := f.parse(args, "FILE")
	if err != nil {
		return err
	}
	cfg, err := source.load()
	if err != nil {
		return err
	}
	in, err := openInput(operands[0])
	if err != nil {
		return err
	}
	defer in.Close()
	result, err := replay.Run(in, cfg, opts)
	if err != nil {
		return fmt.Errorf("%s: %w", operands[0], err)
	}
	if search.Wanted(&cfg) {
		remark([]string{"a rate of auto is taken as its max_rate, by default unlimited; give -down and -up to see queues"})
	}
	if *asJSON {
		return printJSON(result)
	}
	return result.WriteTable(os.Stdout)
}
