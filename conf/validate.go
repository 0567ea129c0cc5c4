package conf

import (
	"errors"
	"fmt"
	"slices"

	"confucius-gw/classify"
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
		if len(d.Addresses)+len(d.MACs) == 0 {
			return fmt.Errorf("device %d matches nothing; give it an address or a mac", i+1)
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
	if r.Protocol == 0 && len(r.Ports)+len(r.Addresses) == 0 {
		return fmt.Errorf("rule %d would match everything; give it a protocol, ports or addresses", n)
	}
	withPorts := []classify.Protocol{0, classify.TCP, classify.UDP, classify.DCCP, classify.SCTP, classify.UDPLite}
	if len(r.Ports) > 0 && !slices.Contains(withPorts, r.Protocol) {
		return fmt.Errorf("rule %d: protocol = %q has no ports; remove them", n, r.Protocol)
	}
	for i, mode := range []classify.DiffServ{c.Download.Queue.DiffServ, c.Upload.Queue.DiffServ} {
		name, tins := []string{"download", "upload"}[i], mode.Tins()
		tin, ok := tins.Named(r.Tin)
		switch {
		case r.Tin == "":
		case mode == classify.BestEffort || ok && r.Tin != "besteffort" && tins.List[tin].Name == "besteffort":
			c.warn(`rule %d: %s.diffserv = %q has no %s tin, so there the rule means best effort; "diffserv4" has all four`, n, name, mode, r.Tin)
		case !ok:
			return fmt.Errorf("rule %d: tin = %q: %s.diffserv = %q has no numbered tins; use bulk, besteffort, video or voice", n, r.Tin, name, mode)
		}
	}
	return nil
}
