package conf

import (
	"confucius-gw/classify"
	"confucius-gw/sched"
)

// AddsTins reports whether a rule's tin counts whatever diffserv is set to, as a device's does. Other rules pick among that mode's tins.
func AddsTins(r *classify.Rule) bool { return len(r.Domains)+len(r.Devices) > 0 }

// TinsOf returns the mode whose tins a direction needs: its own, or diffserv4 if that lacks the tin of a device or of a rule that adds one.
func (c *Config) TinsOf(d *Direction) classify.DiffServ {
	var wanted []string
	for i := range c.Devices {
		wanted = append(wanted, c.Devices[i].Tin)
	}
	for i := range c.Rules {
		if AddsTins(&c.Rules[i]) {
			wanted = append(wanted, c.Rules[i].Tin)
		}
	}
	return d.modeWith(wanted...)
}

func (d *Direction) modeWith(tins ...string) classify.DiffServ {
	mode := d.Queue.DiffServ
	if d.Queue.Kind == sched.FIFO || mode != classify.BestEffort && mode != classify.DiffServ3 {
		return mode
	}
	for _, tin := range tins {
		if !hasTin(mode, tin) && hasTin(classify.DiffServ4, tin) {
			return classify.DiffServ4
		}
	}
	return mode
}

func hasTin(mode classify.DiffServ, name string) bool {
	tins := mode.Tins()
	tin, ok := tins.Named(name)
	return ok && (name == "besteffort" || tins.List[tin].Name != "besteffort")
}
