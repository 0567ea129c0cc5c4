package calendar

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"confucius-gw/internal/spelling"
)

const (
	day     = 24 * time.Hour
	longest = 366 * day
)

var (
	amount = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([a-z]+) ?`)
	units  = map[string]time.Duration{
		"s": time.Second, "sec": time.Second, "second": time.Second, "m": time.Minute, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour, "d": day, "day": day, "w": 7 * day, "week": 7 * day,
	}
)

// ParseLength reads a length of time, such as "1h", "1h30m", "45 minutes" or "2d".
func ParseLength(text string) (time.Duration, error) {
	var sum float64
	for rest := string(spelling.KeyOf(text)); rest != ""; {
		m := amount.FindStringSubmatch(rest)
		if m == nil || m[2] == "ms" || units[m[2]]+units[strings.TrimSuffix(m[2], "s")] == 0 {
			return 0, errors.New(`write a number and a unit, such as "30m", "1h30m" or "2d"`)
		}
		number, _ := strconv.ParseFloat(m[1], 64) // one that is too large comes out as infinity
		sum, rest = sum+number*float64(cmp.Or(units[m[2]], units[strings.TrimSuffix(m[2], "s")])), rest[len(m[0]):]
	}
	if sum < float64(time.Second) || sum > float64(longest) {
		return 0, errors.New("use a time from a second to a year")
	}
	return time.Duration(sum), nil
}

// ShowLength rounds a length of time for people to read.
func ShowLength(d time.Duration) string {
	minutes, hours := int(d.Round(time.Minute).Minutes()), int(d.Round(time.Hour).Hours())
	switch {
	case d < 90*time.Second:
		return fmt.Sprintf("%.0f s", d.Seconds())
	case minutes < 60:
		return fmt.Sprintf("%d min", minutes)
	case hours < 48:
		return strings.TrimSuffix(fmt.Sprintf("%d h %d min", minutes/60, minutes%60), " 0 min")
	}
	return strings.TrimSuffix(fmt.Sprintf("%d days %d h", hours/24, hours%24), " 0 h")
}

// ParseSince reads a moment in the past, in now's zone: "today", "yesterday", a length of time, or a date with or without a time.
func ParseSince(text string, now time.Time) (time.Time, error) {
	text = string(spelling.KeyOf(text))
	if back, ok := map[string]int{"today": 0, "yesterday": 1}[text]; ok {
		return Midnight(now, back), nil
	}
	if length, err := ParseLength(strings.TrimSuffix(text, " ago")); err == nil {
		return now.Add(-length), nil
	}
	for _, layout := range []string{"2006-1-2", "2006-1-2 15:04", "2006-1-2T15:04", time.RFC3339} {
		if at, err := time.ParseInLocation(layout, strings.ToUpper(dashes.ReplaceAllString(text, "-")), now.Location()); err == nil && at.After(now) {
			return at, errors.New("that is in the future")
		} else if err == nil {
			return at, nil
		}
	}
	return time.Time{}, errors.New(`use today, yesterday, a time such as "2h" or "7d", or a date with the year first, such as "2026-12-01"`)
}

// Midnight returns the start of the day so many days before now's.
func Midnight(now time.Time, back int) time.Time {
	year, month, today := now.Date()
	return firstShown(time.Date(year, month, today-back, 0, 0, 0, 0, time.UTC), 0, now.Location())
}
