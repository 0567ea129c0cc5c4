package conf

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// sqmOptions is one queue's settings, under UCI's names in lower case.
type sqmOptions map[string]string

// uciNames translates the variables of sqm-scripts whose names differ from UCI's.
var uciNames = map[string]string{
	"iface": "interface", "uplink": "upload", "downlink": "download", "stab_mpu": "tcmpu",
	"zero_dscp_ingress": "squash_dscp", "ignore_dscp_ingress": "squash_ingress",
	"zero_dscp": "squash_dscp", "ignore_dscp": "squash_ingress",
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

// uciListing turns the lines of `uci show`, such as sqm.wan.upload='900', into those of the file that it shows.
func uciListing(lines [][]string) (file [][]string) {
	var section string
	for _, words := range lines {
		path, value, _ := strings.Cut(strings.Join(words, " "), "=")
		parts := strings.Split(path, ".")
		if fold(parts[0]) != "sqm" || len(parts) < 2 || len(parts) > 3 {
			continue
		}
		switch {
		case len(parts) == 2:
			file = append(file, []string{"config", value})
		case parts[1] != section: // its own line was left out, as by grep
			file = append(file, []string{"config", "queue"})
		}
		if section = parts[1]; len(parts) == 3 {
			file = append(file, []string{"option", parts[2], value})
		}
	}
	return file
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

// cakeDefaults is what sqm-scripts gives CAKE unless EGRESS_CAKE_OPTS or INGRESS_CAKE_OPTS is set.
const cakeDefaults = "diffserv3 nat"

func (o sqmOptions) apply(c *Config) error {
	link, err := o.link()
	if err != nil {
		return err
	}
	squash, err := o.squash()
	if err != nil {
		return err
	}
	qdisc, cakeScript, tins := fold(o.take("qdisc", "fq_codel")), false, ""
	switch script := o.take("script", "simple.qos"); strings.TrimSuffix(fold(script), ".qos") {
	case "piece_of_cake":
		qdisc, cakeScript, tins = "cake", true, "besteffort"
	case "layer_cake":
		qdisc, cakeScript = "cake", true
	case "simplest", "simplest_tbf":
		tins = "besteffort"
	case "simple":
	default:
		cakeScript = qdisc == "cake"
		c.warn("script %s is not one of SQM's own; it is taken as layer_cake.qos, and any rules in it are left out", script)
	}
	for _, side := range []struct {
		*Direction
		rate, defaults, options, squash string
	}{{&c.Download, "download", "ingress_cake_opts", "iqdisc_opts", squash}, {&c.Upload, "upload", "egress_cake_opts", "eqdisc_opts", ""}} {
		defaults, options := "", o.take(side.options, "")
		if cakeScript {
			defaults = o.take(side.defaults, cakeDefaults)
		}
		if qdisc != "cake" {
			if options != "" {
				c.warn("left out: %s %q, which is for %s", side.options, options, qdisc)
			}
			options = "flows"
		}
		// These are in the order in which the scripts give them to tc.
		keywords := strings.Join([]string{link, defaults, tins, side.squash, options}, " ")
		if err := o.direction(c, side.Direction, side.rate, keywords); err != nil {
			return err
		}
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

// link returns CAKE's keywords for the link layer.
func (o sqmOptions) link() (string, error) {
	layer, overhead, mpu := o.take("linklayer", "none"), o.take("overhead", "0"), o.take("tcmpu", "0")
	framing, known := map[string]string{"atm": "atm", "ethernet": "noatm"}[fold(layer)]
	if fold(layer) == "none" {
		return "", nil
	} else if !known {
		return "", fmt.Errorf("linklayer %s: use none, ethernet or atm", layer)
	}
	if _, err := parseOverhead(overhead); err != nil {
		return "", fmt.Errorf("overhead %s: %w", overhead, err)
	}
	if _, err := parseMPU(mpu); err != nil {
		return "", fmt.Errorf("tcMPU %s: %w", mpu, err)
	}
	return fmt.Sprintf("%s overhead %s mpu %s", framing, overhead, mpu), nil
}

// squash returns those for the download's DSCP.
func (o sqmOptions) squash() (keywords string, err error) {
	for _, option := range [][2]string{{"squash_dscp", " wash"}, {"squash_ingress", " besteffort"}} {
		value := o.take(option[0], "1")
		on, err := parseBool(value)
		if err != nil {
			return "", fmt.Errorf("%s %s: %w", option[0], value, err)
		}
		if on {
			keywords += option[1]
		}
	}
	return keywords, nil
}

func (o sqmOptions) direction(c *Config, d *Direction, name, keywords string) error {
	kbit := o.take(name, "0")
	if strings.Trim(kbit, "0") == "" {
		return nil
	}
	rate, err := ParseRate(kbit + "kbit")
	if err != nil {
		return fmt.Errorf("%s %s (in kbit/s): %w", name, kbit, err)
	}
	d.Speed = Speed{Fixed, rate}
	if err := c.importCake(d, strings.Fields(keywords)); err != nil {
		return fmt.Errorf("the %s's options for CAKE: %w", name, err)
	}
	return nil
}
