package conf

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// sqmOptions is one queue's settings, under UCI's names in lower case.
type sqmOptions map[string]string

// uciNames translates the variables of sqm-scripts whose names differ from UCI's.
var uciNames = map[string]string{
	"iface": "interface", "uplink": "upload", "downlink": "download", "stab_mpu": "tcmpu",
	"zero_dscp_ingress": "squash_dscp", "ignore_dscp_ingress": "squash_ingress",
	"iecn": "ingress_ecn", "eecn": "egress_ecn", "llam": "linklayer_adaptation_mechanism",
}

// sqmBookkeeping does not affect shaping, so leaving it out needs no remark.
var sqmBookkeeping = []string{
	"interface", "enabled", "debug", "debug_logging", "verbosity", "qdisc_advanced", "qdisc_really_really_advanced",
	"linklayer_advanced", "linklayer_adaptation_mechanism", "tcmtu", "tctsize", "stab_mtu", "stab_tsize",
}

func uciSetups(lines [][]string) (setups []setup) {
	var queues []sqmOptions
	var current sqmOptions
	for _, words := range lines {
		switch fold(words[0]) {
		case "config":
			if current = nil; len(words) > 1 && fold(words[1]) == "queue" {
				current = sqmOptions{}
				queues = append(queues, current)
			}
		case "option":
			if current != nil && len(words) > 2 {
				current[fold(words[1])] = strings.Join(words[2:], " ")
			}
		}
	}
	for _, o := range queues {
		setups = append(setups, o.setup())
	}
	return setups
}

func shellSetups(lines [][]string) []setup {
	o := sqmOptions{}
	for _, words := range lines {
		name, value, ok := strings.Cut(strings.TrimPrefix(strings.Join(words, " "), "export "), "=")
		if name = fold(name); ok && !strings.Contains(name, " ") {
			o[cmp.Or(uciNames[name], name)] = strings.TrimSpace(value)
		}
	}
	if o["upload"] == "" && o["download"] == "" {
		return nil
	}
	return []setup{o.setup()}
}

func (o sqmOptions) setup() setup {
	enabled, err := parseBool(o["enabled"])
	return setup{name: o["interface"], disabled: err == nil && !enabled, apply: o.apply}
}

// take returns an option and strikes it off, so that what is left was not carried over.
func (o sqmOptions) take(name, otherwise string) string {
	value := cmp.Or(o[name], otherwise)
	delete(o, name)
	return value
}

func (o sqmOptions) apply(c *Config) error {
	link, err := o.link()
	if err != nil {
		return err
	}
	mode := classify.DiffServ3
	switch script := o.take("script", "simple.qos"); strings.TrimSuffix(fold(script), ".qos") {
	case "piece_of_cake", "simplest", "simplest_tbf":
		mode = classify.BestEffort
	case "layer_cake", "simple":
	default:
		c.warn("script %s is not one of SQM's own; it is taken as layer_cake.qos, and any rules in it are left out", script)
	}
	qdisc := fold(o.take("qdisc", "cake"))
	for _, d := range []*Direction{&c.Download, &c.Upload} {
		d.Link, d.Queue.DiffServ = link, mode
		if qdisc != "cake" {
			d.Queue.Isolation = sched.Flows
		}
	}
	if err := o.squash(&c.Download); err != nil {
		return err
	}
	if err := o.direction(c, &c.Download, "download", "iqdisc_opts", qdisc); err != nil {
		return err
	}
	if err := o.direction(c, &c.Upload, "upload", "eqdisc_opts", qdisc); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(o)) {
		switch value := o[name]; {
		case slices.Contains(sqmBookkeeping, name) || value == "" || fold(value) == "auto" || fold(value) == "ecn":
		case strings.HasSuffix(name, "_ecn"):
			c.warn("left out: %s %s; as in CAKE, packets that allow it are always marked rather than dropped", name, value)
		default:
			c.warn("left out: %s %s, which has no counterpart", name, value)
		}
	}
	return nil
}

func (o sqmOptions) link() (link shaper.Link, err error) {
	layer, overhead, mpu := o.take("linklayer", "none"), o.take("overhead", "0"), o.take("tcmpu", "0")
	link.Framing = shaper.FramingNone
	switch fold(layer) {
	case "none":
		return link, nil
	case "atm":
		link.Framing = shaper.FramingATM
	case "ethernet":
	default:
		return link, fmt.Errorf("linklayer %s: use none, ethernet or atm", layer)
	}
	if link.Overhead, err = parseOverhead(overhead); err != nil {
		return link, fmt.Errorf("overhead %s: %w", overhead, err)
	}
	if link.MPU, err = parseMPU(mpu); err != nil {
		return link, fmt.Errorf("tcMPU %s: %w", mpu, err)
	}
	return link, nil
}

func (o sqmOptions) squash(download *Direction) error {
	wash, ignore := o.take("squash_dscp", "1"), o.take("squash_ingress", "1")
	var err error
	if download.Wash, err = parseBool(wash); err != nil {
		return fmt.Errorf("squash_dscp %s: %w", wash, err)
	}
	ignored, err := parseBool(ignore)
	if err != nil {
		return fmt.Errorf("squash_ingress %s: %w", ignore, err)
	}
	if ignored {
		download.Queue.DiffServ = classify.BestEffort
	}
	return nil
}

func (o sqmOptions) direction(c *Config, d *Direction, rateName, optionsName, qdisc string) error {
	kbit, options := o.take(rateName, "0"), o.take(optionsName, "")
	if strings.Trim(kbit, "0") == "" {
		return nil
	}
	rate, err := ParseRate(kbit + "kbit")
	if err != nil {
		return fmt.Errorf("%s %s (in kbit/s): %w", rateName, kbit, err)
	}
	d.Speed = Speed{Fixed, rate}
	if qdisc != "cake" && options != "" {
		c.warn("left out: %s %q, which is for %s", optionsName, options, qdisc)
		return nil
	}
	if err := c.importCake(d, strings.Fields(options)); err != nil {
		return fmt.Errorf("%s: %w", optionsName, err)
	}
	return nil
}
