package conf

import (
	"errors"
	"fmt"

	"confucius-gw/sched"
)

// cakeSwitches are tc-cake's keywords that stand alone and are no other key's value.
var cakeSwitches = map[string]func(*Direction){
	"unlimited":             func(d *Direction) { d.Speed = Speed{Mode: Fixed} },
	"autorate-ingress":      func(d *Direction) { d.Speed = Speed{Mode: Auto} },
	"nat":                   func(d *Direction) { d.NAT = true },
	"nonat":                 func(d *Direction) { d.NAT = false },
	"wash":                  func(d *Direction) { d.Wash = true },
	"nowash":                func(d *Direction) { d.Wash = false },
	"ingress":               func(d *Direction) { d.Queue.Ingress = true },
	"egress":                func(d *Direction) { d.Queue.Ingress = false },
	"ack-filter":            func(d *Direction) { d.Queue.AckFilter = sched.AckFilterConservative },
	"ack-filter-aggressive": func(d *Direction) { d.Queue.AckFilter = sched.AckFilterAggressive },
	"no-ack-filter":         func(d *Direction) { d.Queue.AckFilter = sched.AckFilterOff },
	"split-gso":             func(*Direction) {}, // always so
}

// applyCake applies tc-cake's keywords in order. With tc set, rates are read as tc reads them.
// A keyword that cannot apply goes to refuse, and reading goes on if that returns nil.
func (d *Direction) applyCake(words []string, tc bool, refuse func(error) error) error {
	for len(words) > 0 {
		word, argument := fold(words[0]), ""
		words = words[1:]
		switch word {
		case "bandwidth", "rtt", "overhead", "mpu", "memlimit", "fwmark":
			if len(words) == 0 {
				return fmt.Errorf("%s needs a value after it", word)
			}
			argument, words = words[0], words[1:]
			if err := d.applyCakeValue(word, argument, tc); err != nil {
				return fmt.Errorf("%s %s: %w", word, argument, err)
			}
			if word != "fwmark" {
				continue
			}
		}
		if err := d.applyCakeWord(word); err != nil {
			if err = refuse(err); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Direction) applyCakeValue(word, value string, tc bool) (err error) {
	switch word {
	case "bandwidth":
		d.Speed.Mode = Fixed
		d.Speed.Rate, err = parseRate(value, tc)
	case "rtt":
		d.Queue.RTT, err = parseRTT(value)
	case "overhead":
		d.Link.Overhead, err = parseOverhead(value)
	case "mpu":
		d.Link.MPU, err = parseMPU(value)
	case "memlimit":
		d.Queue.MemoryLimit, err = parseMemory(value)
	}
	return err
}

func (d *Direction) applyCakeWord(word string) error {
	if apply, ok := cakeSwitches[word]; ok {
		apply(d)
	} else if link, ok := d.Link.With(word); ok {
		d.Link = link
	} else if rtt, ok := rttPresets[word]; ok {
		d.Queue.RTT = rtt
	} else if isolation, err := parseIsolation(word); err == nil {
		d.Queue.Isolation = isolation
	} else if mode, err := parseDiffServ(word); err == nil {
		d.Queue.DiffServ = mode
	} else {
		return unusable(word)
	}
	return nil
}

func unusable(word string) error {
	switch word {
	case "fwmark":
		return errors.New("fwmark cannot apply, as marks do not cross a TUN device; use [[rule]], or set DSCP in the firewall")
	case "no-split-gso":
		return errors.New("no-split-gso cannot apply, as large packets are always split; leave it out, and offload = true joins them again")
	}
	return fmt.Errorf("%q is not a keyword of tc-cake; see tc-cake(8)", word)
}
