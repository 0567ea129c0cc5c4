// Package household works out which commands and schedules are in force, and keeps the commands across restarts.
//
//	command.go  what a person asks for one device
//	find.go     which device they mean
//	file.go     the stored commands
//
// It takes the time as an argument, and is not safe for concurrent use.
package household

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/policy"
	"confucius-gw/internal/spelling"
	"confucius-gw/shaper"
)

// Leases gives the addresses and MACs that have a name.
type Leases map[spelling.Key][]string

// Keeper holds the commands that last. The zero value has none.
type Keeper struct {
	commands       []standing
	changes, saved int // how often they have changed, and how often when they were last saved
}

// Review ends the commands whose time is up. It returns what is in force, for the engine and for people.
func (k *Keeper) Review(cfg *conf.Config, leases Leases, now calendar.Moment) (h policy.Household, shown []status.Order) {
	k.expire(now)
	shown = []status.Order{}
	for i := range k.commands {
		order, show := k.commands[i].order(cfg, now)
		h.Orders, shown = append(h.Orders, order), append(shown, show)
	}
	for i := range cfg.Schedules {
		if until, holds := cfg.Schedules[i].Holds(now.Wall); holds && now.Plausible {
			order, show := scheduled(i+1, &cfg.Schedules[i], until.Sub(now.Wall))
			h.Orders, shown = append(h.Orders, order), append(shown, show)
		}
	}
	for i := range shown {
		shown[i].Key = h.Orders[i].Key
		shown[i].Summarise()
	}
	h.Leases = wanted(cfg, h.Orders, leases)
	return h, shown
}

// wanted leaves out the leases that nothing names, so that they can come and go without a change to the engine.
func wanted(cfg *conf.Config, orders []policy.Order, leases Leases) (few Leases) {
	if len(leases) == 0 {
		return nil
	}
	add := func(names ...string) {
		for _, name := range names {
			if key := spelling.KeyOf(name); leases[key] != nil && few == nil {
				few = Leases{key: leases[key]}
			} else if leases[key] != nil {
				few[key] = leases[key]
			}
		}
	}
	for i := range cfg.Devices {
		if cfg.Devices[i].ByLease() {
			add(cfg.Devices[i].Name)
		}
	}
	for i := range cfg.Rules {
		add(cfg.Rules[i].Devices...)
	}
	for i := range orders {
		add(orders[i].Devices...)
	}
	return few
}

func scheduled(n int, s *conf.Schedule, left time.Duration) (policy.Order, status.Order) {
	order := policy.Order{Key: fmt.Sprint("schedule ", n), Devices: s.Devices, Pause: s.Pause, Weight: s.Weight, Caps: [2]*shaper.Rate{s.Download, s.Upload}}
	show := status.Order{Device: strings.Join(s.Devices, " and "), Action: status.Pause, Schedule: n, Effect: "paused"}
	if left < 7*24*time.Hour {
		show.LeftSeconds = left.Seconds()
	}
	if s.Pause {
		return order, show
	}
	var parts []string
	for way, limit := range order.Caps {
		if word := []string{"down", "up"}[way]; limit != nil && *limit == shaper.Unlimited {
			parts = append(parts, "no cap "+word)
		} else if limit != nil {
			parts = append(parts, status.Mbits(*limit)+" Mbit/s "+word)
		}
	}
	if s.Weight != 0 {
		parts = append(parts, fmt.Sprintf("a weight of %g", s.Weight))
	}
	show.Action, show.Effect = status.Limit, "given "+strings.Join(parts, " and ")
	return order, show
}

func (k *Keeper) expire(now calendar.Moment) {
	before := len(k.commands)
	for i := range k.commands {
		if k.commands[i].followClock(now) {
			k.changes++
		}
	}
	k.commands = slices.DeleteFunc(k.commands, func(c standing) bool { return c.Seconds != 0 && now.Up >= c.ends })
	k.changes += before - len(k.commands)
}
