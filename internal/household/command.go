package household

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/policy"
	"confucius-gw/shaper"
)

const maxCommands = 64

// Request is a command as a person has typed it.
type Request struct {
	Device string `json:"device"`
	Action string `json:"action"`
	Rate   string `json:"rate,omitempty"` // for a limit
	For    string `json:"for,omitempty"`
}

// Command is what a Request asks for.
type Command struct {
	Action  status.Action `json:"action"`
	Rate    shaper.Rate   `json:"rate_bps,omitempty"`
	Seconds float64       `json:"seconds,omitempty"` // for which it was given; 0 has no end
}

// Parse checks all but the device.
func (r *Request) Parse() (c Command, err error) {
	c.Action = status.Action(strings.ToLower(strings.TrimSpace(r.Action)))
	if r.Rate != "" {
		if c.Rate, err = conf.ParseRate(r.Rate); err != nil {
			return c, fmt.Errorf("rate %q: %w", r.Rate, err)
		}
	}
	if r.For != "" {
		length, err := calendar.ParseLength(r.For)
		if err != nil {
			return c, fmt.Errorf("for %q: %w", r.For, err)
		}
		c.Seconds = length.Seconds()
	}
	return c, c.check()
}

func (c *Command) check() error {
	switch {
	case !slices.Contains([]status.Action{status.Boost, status.Limit, status.Pause, status.Normal}, c.Action):
		return fmt.Errorf("%q is not an action; use boost, limit, pause or normal", c.Action)
	case c.Action == status.Limit && c.Rate <= 0:
		return errors.New("a limit needs a rate, such as 2Mbit; normal lifts one")
	case c.Action != status.Limit && c.Rate != 0:
		return fmt.Errorf("%s takes no rate", c.Action)
	}
	return nil
}

// standing is a command that lasts.
type standing struct {
	Device
	Command
	Until time.Time `json:"until,omitzero"`

	ends    time.Duration // by the uptime
	earlier bool          // it is from an earlier run
}

// Give replaces a device's command. Normal with no end only removes it, and with one sets the device's schedules aside meanwhile.
func (k *Keeper) Give(d Device, c Command, now calendar.Moment) error {
	others := slices.DeleteFunc(slices.Clone(k.commands), func(old standing) bool { return old.isFor(&d) })
	if c.Action != status.Normal || c.Seconds != 0 {
		if len(others) == maxCommands {
			return fmt.Errorf("%d devices have a command already, which is the limit; set one to normal", maxCommands)
		}
		s := standing{Device: d, Command: c, ends: now.Up + time.Duration(c.Seconds*float64(time.Second))}
		s.followClock(now)
		others = slices.Insert(others, 0, s)
	}
	k.commands, k.changes = others, k.changes+1
	return nil
}

// followClock keeps the two ends in step, and reports whether Until has changed. A command of this run goes by the uptime, whatever
// the wall clock does. One of an earlier run goes by the wall clock, but a clock in the past cannot make it last longer than it was given for.
func (s *standing) followClock(now calendar.Moment) bool {
	switch until := now.Wall.Add(s.ends - now.Up); {
	case s.Seconds == 0:
	case s.earlier && until.After(s.Until):
		s.ends -= min(until.Sub(s.Until), s.ends)
	case !s.earlier && until.Sub(s.Until).Abs() > time.Minute:
		s.Until = until
		return true
	}
	return false
}

func (s *standing) order(cfg *conf.Config, now calendar.Moment) (policy.Order, status.Order) {
	order := policy.Order{
		Key: "command for " + string(s.ID), Devices: s.words(cfg), Alone: true, Pause: s.Action == status.Pause, Boost: s.Action == status.Boost, Limit: s.Rate,
	}
	show := status.Order{Device: s.Name, DeviceID: s.ID, Action: s.Action, Effect: map[status.Action]string{
		status.Boost: "boosted", status.Limit: "limited to " + status.Mbits(s.Rate) + " Mbit/s", status.Pause: "paused", status.Normal: "free of its schedules",
	}[s.Action]}
	if s.Seconds != 0 {
		show.LeftSeconds = (s.ends - now.Up).Seconds()
	}
	return order, show
}
