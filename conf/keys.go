package conf

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/BurntSushi/toml"

	"confucius-gw/classify"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// key ties a name in the file to a field. Reading and printing go through the same keys,
// so whatever is printed reads back.
type key struct {
	name string
	set  func(values []string) error
	show func() string // as TOML; nil for a shorthand that resolves into other keys

	commas  bool // are part of a value, and do not divide it
	implied bool // its value holds only in part, and would mean more if it were written

	// doubt, if set, says how a value was read that may have been meant otherwise.
	doubt func(value string) string
}

func (k *key) items(values []string) []string {
	if k.commas {
		return values
	}
	return strings.Split(strings.Join(values, ","), ",")
}

// ifSet prints a key only if it has been given.
func ifSet(set bool, k key) key {
	if !set {
		k.show = nil
	}
	return k
}

func scalar[T any](name string, field *T, parse func(string) (T, error), show func(T) string) key {
	k := shorthand(name, func(text string) (err error) {
		*field, err = parse(text)
		return err
	})
	k.show = func() string { return show(*field) }
	return k
}

func shorthand(name string, apply func(string) error) key {
	return key{name: name, set: func(values []string) error {
		if len(values) != 1 {
			return errors.New("give one value, not a list")
		}
		return apply(values[0])
	}}
}

// several takes a list, or one string with commas.
func several[T any](name string, field *[]T, parse func(string) (T, error), show func(T) string) key {
	return list(key{name: name}, field, parse, show)
}

// phrases takes a list or one string, whose commas are its own.
func phrases[T any](name string, field *[]T, parse func(string) (T, error), show func(T) string) key {
	return list(key{name: name, commas: true}, field, parse, show)
}

func list[T any](k key, field *[]T, parse func(string) (T, error), show func(T) string) key {
	k.set = func(values []string) error {
		for _, text := range k.items(values) {
			if strings.TrimSpace(text) == "" {
				continue
			}
			item, err := parse(text)
			if err != nil {
				return err
			}
			if *field = append(*field, item); len(*field) > maxListed {
				return fmt.Errorf("list at most %d", maxListed)
			}
		}
		return nil
	}
	k.show = func() string {
		var items []string
		for _, item := range *field {
			items = append(items, quote(show(item)))
		}
		return "[" + strings.Join(items, ", ") + "]"
	}
	return k
}

// alias is another name for a list, which is printed under its usual one.
func alias(k key) key { return ifSet(false, k) }

func quote[T ~string](text T) string {
	out, _ := toml.Marshal(string(text)) // a string always encodes
	return string(out)
}

func quoted[T any](show func(T) string) func(T) string {
	return func(v T) string { return quote(show(v)) }
}

func number[T ~int64 | ~uint8](n T) string { return strconv.FormatInt(int64(n), 10) }

func flag(name string, field *bool) key { return scalar(name, field, parseBool, strconv.FormatBool) }

func rate(name string, field *shaper.Rate) key {
	return asStored(scalar(name, field, ParseRate, quoted(exactRate)))
}

// asStored lets a rate's key read "MBps" as bits, with a warning. Files that have it must go on loading as they did.
func asStored(k key) key {
	set := k.set
	k.set = func(values []string) error {
		if len(values) == 1 && mayBeBytes(values[0]) {
			return set([]string{fold(values[0])})
		}
		return set(values)
	}
	k.doubt = func(value string) string {
		if !mayBeBytes(value) {
			return ""
		}
		return `is read as bits; if you meant bytes, give 8 times as many, and either way write it as in "95Mbit"`
	}
	return k
}

func addresses(name string, field *[]netip.Prefix) key {
	k := several(name, field, parsePrefix, netip.Prefix.String)
	k.doubt = func(value string) string {
		prefix, err := netip.ParsePrefix(value)
		if err != nil || prefix == prefix.Masked() {
			return ""
		}
		return fmt.Sprintf("means all of %v; for one host write %q", prefix.Masked(), prefix.Addr())
	}
	return k
}

var (
	parseIsolation = oneOf(sched.FlowBlind, sched.SrcHost, sched.DstHost, sched.Hosts, sched.Flows,
		sched.DualSrcHost, sched.DualDstHost, sched.TripleIsolate)
	parseDiffServ = oneOf(classify.BestEffort, classify.Precedence, classify.DiffServ3, classify.DiffServ4, classify.DiffServ8)
)

func (c *Config) topKeys() []key {
	return []key{
		scalar("interface", &c.Interface, ParseInterface, quote),
		flag("offload", &c.Offload),
		localKey(&c.Local),
		shorthand("link", func(text string) (err error) {
			c.Download.Link, err = parseLink(text)
			c.Upload.Link = c.Download.Link
			return err
		}),
		shorthand("rtt", func(text string) (err error) {
			c.Download.Queue.RTT, err = parseRTT(text)
			c.Upload.Queue.RTT = c.Download.Queue.RTT
			return err
		}),
	}
}

// directionKeys come in the order in which they apply: a key of its own overrides a keyword in cake.
func (c *Config) directionKeys(d *Direction) []key {
	q := &d.Queue
	return []key{
		shorthand("link", func(text string) (err error) {
			d.Link, err = parseLink(text)
			return err
		}),
		shorthand("cake", func(text string) error {
			if strings.Contains(fold(text), "bps") {
				c.warn("cake = %q: mbps means megabits here, though tc reads it as megabytes", text)
			}
			return d.applyCake(strings.Fields(text), false, func(err error) error { return err })
		}),
		asStored(scalar("rate", &d.Speed, ParseSpeed, quoted(Speed.String))),
		rate("min_rate", &d.MinRate),
		rate("max_rate", &d.MaxRate),
		scalar("scheduler", &q.Kind, oneOf(sched.Confucius, sched.Classes, sched.FQ, sched.FIFO), quote),
		scalar("isolation", &q.Isolation, parseIsolation, quote),
		scalar("diffserv", &q.DiffServ, parseDiffServ, quote),
		scalar("ack_filter", &q.AckFilter, oneOf(sched.AckFilterOff, sched.AckFilterConservative, sched.AckFilterAggressive), quote),
		scalar("overhead", &d.Link.Overhead, parseOverhead, number),
		scalar("mpu", &d.Link.MPU, parseMPU, number),
		scalar("framing", &d.Link.Framing, oneOf(shaper.FramingNone, shaper.FramingATM, shaper.FramingPTM), quote),
		scalar("rtt", &q.RTT, parseRTT, quoted(showDuration)),
		flag("nat", &d.NAT),
		flag("wash", &d.Wash),
		flag("ingress", &q.Ingress),
		scalar("memory_limit", &q.MemoryLimit, parseMemory, func(n shaper.Bytes) string {
			if n == 0 {
				return `"auto"`
			}
			return number(n)
		}),
	}
}

// section is a table of the file.
type section struct {
	name string
	keys []key
}

// both is a key that sets the same field of the two directions.
func both[T any](name string, down, up *T, parse func(string) (T, error), show func(T) string) key {
	return scalar(name, down, func(text string) (_ T, err error) {
		*up, err = parse(text)
		return *up, err
	}, show)
}

func durationWithin(least, most time.Duration) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) { return parseDuration(text, least, most) }
}

func (c *Config) sections() []section {
	down, up := &c.Download.Queue, &c.Upload.Queue
	return []section{
		{"download", append(c.directionKeys(&c.Download), flag("pace_requests", &c.PaceRequests), flag("follow_wifi", &c.FollowWiFi), flag("mark_calls", &c.MarkCalls))},
		{"upload", c.directionKeys(&c.Upload)},
		{"confucius", []key{
			both("doubling", &down.Doubling, &up.Doubling, durationWithin(10*time.Millisecond, 10*time.Second), quoted(showDuration)),
			both("guard", &down.Guard, &up.Guard, durationWithin(0, time.Second), quoted(showDuration)),
			both("reserve", &down.Reserve, &up.Reserve, parseReserve, quoted(showPercent)),
			both("reserve_of", &down.ReserveOf, &up.ReserveOf, oneOf(sched.Line, sched.Device), quote),
		}},
		{"zhuge", []key{
			addresses("hosts", &c.Zhuge.Hosts),
			scalar("twcc_extension", &c.Zhuge.TWCCExtension, func(text string) (uint8, error) { return parseInt[uint8](text, 0, 255) }, number),
		}},
		{"auto", []key{several("probes", &c.Probes, parseHostPort, strings.TrimSpace), c.probeKey()}},
		{"monitor", []key{
			scalar("listen", &c.Listen, parseListen, quote),
			several("names", &c.Monitor.Names, parseHostName, strings.TrimSpace),
			flag("from_wan", &c.Monitor.FromWAN),
			several("leases", &c.Monitor.Leases, parseFilePattern, strings.TrimSpace),
		}},
	}
}

// probeKey means more if it is written than if it is left out, so its default is printed as a comment.
func (c *Config) probeKey() key {
	k := scalar("probe_isp", &c.ProbeISP, func(text string) (_ bool, err error) {
		c.ProbeAtFixedRates, err = parseBool(text)
		return c.ProbeAtFixedRates, err
	}, strconv.FormatBool)
	k.implied = c.ProbeISP && !c.ProbeAtFixedRates
	return k
}

func (d *Device) keys() []key {
	return []key{
		scalar("name", &d.Name, parseName, quote),
		addresses("address", &d.Addresses),
		alias(addresses("addresses", &d.Addresses)),
		several("mac", &d.MACs, parseMAC, net.HardwareAddr.String),
		scalar("weight", &d.Weight, parseWeight, showWeight),
		rate("download", &d.Download),
		rate("upload", &d.Upload),
		ifSet(d.Tin != "", scalar("tin", &d.Tin, parseTin, quote)),
	}
}

// devices takes names, addresses or MACs.
func devices(name string, field *[]string) key {
	return phrases(name, field, parseName, strings.TrimSpace)
}

func ruleKeys(r *classify.Rule) []key {
	return []key{
		scalar("protocol", &r.Protocol, parseProtocol, quoted(showProtocol)),
		several("ports", &r.Ports, parsePorts, showPorts),
		addresses("addresses", &r.Addresses),
		alias(addresses("address", &r.Addresses)),
		ifSet(len(r.Domains) > 0, several("domains", &r.Domains, parseDomain, strings.TrimSpace)),
		alias(several("domain", &r.Domains, parseDomain, strings.TrimSpace)),
		ifSet(len(r.Devices) > 0, devices("device", &r.Devices)),
		alias(devices("devices", &r.Devices)),
		scalar("tin", &r.Tin, parseTin, quote),
		flag("call", &r.Call),
	}
}

// TOML returns the config with every default, preset and keyword resolved. It reads back as the same config.
func (c *Config) TOML() string {
	var out strings.Builder
	write := func(header string, keys []key) {
		out.WriteString(header)
		for _, k := range keys {
			if k.implied {
				out.WriteString("# ")
			}
			if k.show != nil {
				fmt.Fprintf(&out, "%s = %s\n", k.name, k.show())
			}
		}
	}
	write("", c.topKeys())
	for _, s := range c.sections() {
		write("\n["+s.name+"]\n", s.keys)
	}
	for i := range c.Devices {
		write("\n[[device]]\n", c.Devices[i].keys())
	}
	for i := range c.Rules {
		write("\n[[rule]]\n", ruleKeys(&c.Rules[i]))
	}
	for i := range c.Schedules {
		write("\n[[schedule]]\n", c.Schedules[i].keys())
	}
	return out.String()
}
