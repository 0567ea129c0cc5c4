package conf

import (
	"fmt"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/shaper"
)

// Schedule changes what devices get at certain times of the week.
type Schedule struct {
	Devices          []string     // names, addresses or MACs
	Download, Upload *shaper.Rate // caps in place of the device's own; nil leaves one alone
	Weight           float64      // 0 leaves it alone
	Pause            bool

	when []calendar.Window
}

// Holds reports whether the schedule is in force at a time, in that time's zone, and if so until when. It looks up to a week ahead.
func (s *Schedule) Holds(now time.Time) (until time.Time, holds bool) {
	until = now
	for goesOn := true; goesOn && until.Sub(now) < 7*24*time.Hour; {
		goesOn = false
		for _, w := range s.when {
			if end, ok := w.Holds(until); ok {
				until, goesOn = end, true
			}
		}
	}
	return until, until.After(now)
}

func (s *Schedule) keys() []key {
	when := phrases("when", &s.when, func(text string) (calendar.Window, error) {
		w, _, err := calendar.ParseWindow(text)
		return w, err
	}, calendar.Window.String)
	when.doubt = func(text string) string {
		_, doubt, _ := calendar.ParseWindow(text) // it has been read once
		return doubt
	}
	return []key{
		devices("device", &s.Devices), alias(devices("devices", &s.Devices)), when, optionalRate("download", &s.Download), optionalRate("upload", &s.Upload),
		ifSet(s.Weight != 0, scalar("weight", &s.Weight, parseWeight, showWeight)), ifSet(s.Pause, flag("pause", &s.Pause)),
	}
}

func optionalRate(name string, field **shaper.Rate) key {
	return ifSet(*field != nil, scalar(name, field, func(text string) (*shaper.Rate, error) {
		rate, err := ParseRate(text)
		return &rate, err
	}, func(rate *shaper.Rate) string { return quote(exactRate(*rate)) }))
}

func (c *Config) validateSchedule(n int, s *Schedule) error {
	switch shapes := s.Download != nil || s.Upload != nil || s.Weight != 0; {
	case len(s.Devices) == 0:
		return fmt.Errorf(`schedule %d is for no device; add one, such as device = "console"`, n)
	case len(s.when) == 0:
		return fmt.Errorf(`schedule %d has no time; add one, such as when = "Mon-Fri 19:00-22:00"`, n)
	case !shapes && !s.Pause:
		return fmt.Errorf("schedule %d changes nothing; give it download, upload, weight or pause = true", n)
	case shapes && s.Pause:
		return fmt.Errorf("schedule %d: a paused device gets nothing; remove either pause, or its rates and weight", n)
	}
	s.Devices = c.checkDevices(fmt.Sprint("schedule ", n), s.Devices)
	return nil
}
