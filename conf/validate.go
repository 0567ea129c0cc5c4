package conf

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"confucius-gw/classify"
	"confucius-gw/internal/spelling"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

func (c *Config) warn(format string, args ...any) {
	c.Warnings = append(c.Warnings, fmt.Sprintf(format, args...))
}

// validate checks what no single key can.
func (c *Config) validate() error {
	if err := errors.Join(c.validateDirection("download", &c.Download), c.validateDirection("upload", &c.Upload)); err != nil {
		return err
	}
	for i := range c.Devices {
		d := &c.Devices[i]
		if d.ByLease() && d.Name == "" {
			return fmt.Errorf("device %d matches nothing; give it an address, a mac or the name of its lease", i+1)
		}
		if err := c.validateTin(fmt.Sprint("device ", i+1), d.Tin, true); err != nil {
			return err
		}
		if d.Name == "" {
			d.Name = fmt.Sprintf("device %d", i+1)
		}
		if slices.ContainsFunc(c.Devices[:i], func(other Device) bool { return other.Name == d.Name }) {
			return fmt.Errorf("device %d: name = %q is taken; give one device a list of addresses, or use another name", i+1, d.Name)
		}
	}
	for i := range c.Rules {
		if err := c.validateRule(i+1, &c.Rules[i]); err != nil {
			return err
		}
	}
	for i := range c.Schedules {
		if err := c.validateSchedule(i+1, &c.Schedules[i]); err != nil {
			return err
		}
	}
	if c.Zhuge.TWCCExtension != 0 && len(c.Zhuge.Hosts) == 0 {
		c.warn("zhuge.twcc_extension has no effect until zhuge.hosts names a host")
	}
	return nil
}

func (c *Config) validateDirection(name string, d *Direction) error {
	if _, err := parseOverhead(number(d.Link.Overhead)); err != nil {
		return fmt.Errorf("%s.overhead = %d: the presets add up to too much; %w", name, d.Link.Overhead, err)
	}
	if d.MinRate == shaper.Unlimited {
		return fmt.Errorf(`%s.min_rate = "unlimited": give a rate, such as "1Mbit"`, name)
	}
	if d.MaxRate != shaper.Unlimited && d.MinRate > d.MaxRate {
		return fmt.Errorf("%s.min_rate = %q is above max_rate = %q; lower it", name, d.MinRate, d.MaxRate)
	}
	if q := &d.Queue; q.Kind == sched.FIFO {
		if q.Isolation != sched.FlowBlind || q.DiffServ != classify.BestEffort {
			c.warn(`%s.scheduler = "fifo" is one queue, so isolation is flowblind and diffserv is besteffort`, name)
		}
		q.Isolation, q.DiffServ = sched.FlowBlind, classify.BestEffort
	}
	return nil
}

func (c *Config) validateRule(n int, r *classify.Rule) error {
	if r.Tin == "" && !r.Call {
		return fmt.Errorf(`rule %d has no tin; add one, such as tin = "bulk", or call = true`, n)
	}
	if r.Protocol == 0 && len(r.Ports)+len(r.Addresses) == 0 && !AddsTins(r) {
		return fmt.Errorf("rule %d would match everything; give it a protocol, ports, addresses, domains or a device", n)
	}
	withPorts := []classify.Protocol{0, classify.TCP, classify.UDP, classify.DCCP, classify.SCTP, classify.UDPLite}
	if len(r.Ports) > 0 && !slices.Contains(withPorts, r.Protocol) {
		return fmt.Errorf("rule %d: protocol = %q has no ports; remove them", n, r.Protocol)
	}
	where := fmt.Sprint("rule ", n)
	r.Devices = c.checkDevices(where, r.Devices)
	return c.validateTin(where, r.Tin, AddsTins(r))
}

// validateTin checks that a tin is there in both directions. One that adds is given room if it can be.
func (c *Config) validateTin(where, name string, adds bool) error {
	for i, d := range []*Direction{&c.Download, &c.Upload} {
		direction, mode := []string{"download", "upload"}[i], d.Queue.DiffServ
		if adds {
			mode = d.modeWith(name)
		}
		tins := mode.Tins()
		switch _, ok := tins.Named(name); {
		case name == "" || hasTin(mode, name) && (adds || mode != classify.BestEffort):
		case mode == classify.BestEffort || ok:
			c.warn(`%s: %s.diffserv = %q has no %s tin, so there it means best effort; "diffserv4" has all four`, where, direction, mode, name)
		default:
			return fmt.Errorf("%s: tin = %q: %s.diffserv = %q has no numbered tins; use bulk, besteffort, video or voice", where, name, direction, mode)
		}
	}
	return nil
}

// checkDevices divides a word at its commas, unless it is a [[device]]'s name. It warns of names that may be mistyped.
func (c *Config) checkDevices(where string, words []string) (devices []string) {
	isConfigured := func(name string) bool {
		return slices.ContainsFunc(c.Devices, func(d Device) bool { return spelling.KeyOf(d.Name) == spelling.KeyOf(name) })
	}
	for _, word := range words {
		if isConfigured(word) || strings.Trim(word, ", ") == "" {
			devices = append(devices, word)
			continue
		}
		for name := range strings.SplitSeq(word, ",") {
			if name = strings.TrimSpace(name); name != "" {
				devices = append(devices, name)
			}
		}
	}
	for _, name := range devices {
		_, notAddress := parsePrefix(name)
		if _, notMAC := parseMAC(name); notAddress != nil && notMAC != nil && !isConfigured(name) {
			c.warn("%s: no [[device]] has the name %q, so it means the device whose lease has it", where, name)
		}
	}
	return devices
}
