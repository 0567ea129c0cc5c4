// Package calendar reads days and times as people type them, and says when they hold. It does no I/O.
package calendar

import (
	"fmt"
	"strings"
	"time"
)

// Days is a set of weekdays.
type Days uint8

// EveryDay has all seven.
const EveryDay Days = 1<<7 - 1

// Has reports whether a day is in the set.
func (ds Days) Has(day time.Weekday) bool { return ds&(1<<day) != 0 }

// TimeOfDay is what a clock shows, in minutes since midnight.
type TimeOfDay int

const midnight TimeOfDay = 24 * 60

func (t TimeOfDay) String() string { return fmt.Sprintf("%02d:%02d", t/60, t%60) }

// Window is a time that comes back each week. It starts on each of its days, and ends on the next unless To is after From.
type Window struct {
	Days     Days
	From, To TimeOfDay
}

// String gives a form that ParseWindow reads.
func (w Window) String() string {
	var days []string
	for i := range time.Weekday(7) {
		if day := (i + time.Monday) % 7; w.Days.Has(day) && w.Days != EveryDay {
			days = append(days, day.String()[:3])
		}
	}
	span := fmt.Sprintf("%v-%v", w.From, w.To)
	if _, _, _, err := parseSpan(w.From.String(), w.To.String()); err != nil { // as 11:00-10:00, which could end in the evening
		span = strings.ReplaceAll(span, ":", "h")
	}
	return strings.TrimSpace(strings.Join(days, ",") + " " + span)
}

// Holds reports whether now, in its own zone, is within the window, and if so until when.
func (w Window) Holds(now time.Time) (until time.Time, holds bool) {
	to := w.To
	if to <= w.From {
		to += midnight
	}
	year, month, today := now.Date()
	for _, day := range []int{today, today - 1} {
		date := time.Date(year, month, day, 0, 0, 0, 0, time.UTC)
		from, until := firstShown(date, w.From, now.Location()), firstShown(date, to, now.Location())
		if w.Days.Has(date.Weekday()) && !now.Before(from) && now.Before(until) {
			return until, true
		}
	}
	return time.Time{}, false
}

// firstShown returns when a zone's clocks first show a time or a later one. So a time that daylight saving
// skips comes with the change, and one that it repeats comes only once.
func firstShown(date time.Time, t TimeOfDay, zone *time.Location) time.Time {
	shown := date.Add(time.Duration(t) * time.Minute)
	for since := shown.Add(-24 * time.Hour).In(zone); ; {
		_, offset := since.Zone()
		_, changes := since.ZoneBounds()
		at := shown.Add(-time.Duration(offset) * time.Second).In(zone)
		switch {
		case at.Before(since):
			return since
		case at.Before(changes) || !changes.After(since):
			return at
		}
		since = changes
	}
}
