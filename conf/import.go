package conf

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"confucius-gw/classify"
	"confucius-gw/internal/host/textfile"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Imported is a config made from another shaper's settings.
type Imported struct {
	TOML    string
	Remarks []string // what could not be carried over, or deserves a look
}

// setup is one interface's shaping in the input. Its remarks go in its config's Warnings.
type setup struct {
	name     string
	disabled bool
	apply    func(*Config) error
}

// Import converts OpenWrt's /etc/config/sqm or `uci show sqm`, an sqm-scripts .iface.conf, tc commands or the output
// of `tc qdisc show`. It only reads the text. If that sets up several interfaces, iface picks one;
// if it names none, iface supplies the name.
func Import(r io.Reader, iface string) (Imported, error) {
	text, err := textfile.Read(r, maxFileSize)
	if err != nil {
		return Imported{}, err
	}
	lines := shellLines(text)
	setups, err := tcSetups(lines)
	if err != nil {
		return Imported{}, err
	}
	if setups = slices.Concat(uciSetups(lines), uciSetups(uciListing(lines)), setups); len(setups) == 0 {
		setups = shellSetups(lines)
	}
	s, err := choose(setups, iface)
	if err != nil {
		return Imported{}, err
	}
	c := Default()
	if c.Interface, err = ParseInterface(s.name); err != nil || strings.ContainsAny(s.name, "$`") {
		return Imported{}, fmt.Errorf("%q is not an interface name; write the name itself, as the input is not run", s.name)
	}
	for _, d := range []*Direction{&c.Download, &c.Upload} {
		// tc-cake's own defaults, where they differ from ours.
		d.Speed, d.NAT = Speed{Mode: Off}, false
		d.Queue.Isolation, d.Queue.DiffServ, d.Queue.Ingress = sched.TripleIsolate, classify.DiffServ3, false
	}
	if s.disabled {
		c.warn("this queue was disabled; the gateway will shape as soon as it is started")
	}
	if err := errors.Join(s.apply(&c), c.validate()); err != nil {
		return Imported{}, err
	}
	return Imported{TOML: c.importedTOML(), Remarks: c.Warnings}, nil
}

func choose(setups []setup, iface string) (setup, error) {
	if len(setups) == 0 {
		return setup{}, errors.New("found no SQM or CAKE settings; give /etc/config/sqm, `uci show sqm`, an .iface.conf, a `tc ... cake` command or the output of `tc qdisc show`")
	}
	var all []string
	for _, s := range setups {
		all = append(all, s.name)
	}
	if iface != "" {
		setups = slices.DeleteFunc(setups, func(s setup) bool { return s.name != iface && s.name != "" })
	} else if len(slices.Compact(slices.Clone(all))) > 1 {
		return setup{}, fmt.Errorf("the input sets up several interfaces (%s); choose one with -i", strings.Join(all, ", "))
	}
	if len(setups) == 0 {
		return setup{}, fmt.Errorf("the input has no settings for %s, only for %s", iface, strings.Join(all, ", "))
	}
	s := setups[max(slices.IndexFunc(setups, func(s setup) bool { return !s.disabled }), 0)]
	if s.name == "" {
		s.name = iface
	}
	return s, nil
}

// importCake applies the keywords of each tc command in turn, and remarks on those that cannot apply.
// As in tc, a command that speaks of overhead counts it from zero, and with "raw", the default, the link's header is added.
func (c *Config) importCake(d *Direction, commands ...[]string) error {
	raw := true
	for _, words := range commands {
		var rest []string
		for _, word := range words {
			if word = fold(word); word == "raw" {
				rest = append(rest, "noatm", "overhead", "0")
			} else {
				rest = append(rest, word)
			}
		}
		if slices.ContainsFunc(rest, setsOverhead) {
			d.Link.Overhead, raw = 0, slices.ContainsFunc(words, func(word string) bool { return fold(word) == "raw" })
		}
		if err := d.applyCake(rest, true, func(err error) error {
			c.warn("left out: %v", err)
			return nil
		}); err != nil {
			return err
		}
	}
	if raw && len(commands) > 0 {
		d.Link.Overhead += linkHeader(c.Interface)
	}
	return nil
}

func setsOverhead(word string) bool {
	link, _ := parseLink(word)
	return link.Overhead != 0 || word == "overhead"
}

// linkHeader goes by the interface's name: PPP and tunnels have none, and the rest Ethernet's.
func linkHeader(iface string) shaper.Bytes {
	if slices.ContainsFunc([]string{"ppp", "tun", "wg"}, func(prefix string) bool { return strings.HasPrefix(iface, prefix) }) {
		return 0
	}
	return 14
}

// importedTOML gives the rates, and whatever else differs from the defaults.
func (c *Config) importedTOML() string {
	var out strings.Builder
	if c.Interface != "" {
		fmt.Fprintf(&out, "interface = %s\n", quote(c.Interface))
	}
	defaults := Default()
	for i, d := range []*Direction{&c.Download, &c.Upload} {
		s, plain := c.sections()[i], defaults.sections()[i]
		fmt.Fprintf(&out, "\n[%s]\n", s.name)
		if d.Speed.Mode == Off {
			c.warn(`the input does not shape the %s, so its rate is "off"; give it a rate, or "auto"`, s.name)
			out.WriteString("rate = \"off\"\n")
			continue
		}
		for j, k := range s.keys {
			if k.show != nil && (k.name == "rate" || k.show() != plain.keys[j].show()) {
				fmt.Fprintf(&out, "%s = %s\n", k.name, k.show())
			}
		}
		if !d.NAT {
			c.warn("%s: as in the input, devices behind NAT count as one host; remove nat and isolation to share fairly between them", s.name)
		}
	}
	return out.String()
}
