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
	example = `"Mon-Fri 19:00-22:00"`

	clockPattern = `(noon|midnight|\d{1,2}(?: ?[:.h] ?\d\d|h)?(?: ?[ap]\.? ?m\.?)?)`
)

var (
	dashes    = regexp.MustCompile(` ?(?:[\p{Pd}−~]+|\b(?:to|till|until|through|thru)\b) ?`)
	span      = regexp.MustCompile(`(?:\bfrom )?` + clockPattern + `-` + clockPattern)
	separator = regexp.MustCompile(`[ ,;:.&+/]+`)
	digits    = regexp.MustCompile(`\d+`)

	namedDays = map[string]string{"weekday": "mon-fri", "weekend": "sat-sun", "daily": "mon-sun", "day": "mon-sun", "everyday": "mon-sun"}
)

// ParseWindow reads days, a span of time or both, such as "Mon-Fri 19:00-22:00", "weekends" or "9pm to 7am".
// It refuses what could mean two things. A doubt says how it has read something that may have been meant otherwise.
func ParseWindow(text string) (w Window, doubt string, err error) {
	text = dashes.ReplaceAllString(string(spelling.KeyOf(text)), "-")
	times := span.FindStringSubmatch(text)
	days := text
	if w.To = midnight; times != nil {
		days = strings.Replace(text, times[0], " ", 1)
	}
	if digits.MatchString(days) {
		return w, "", fmt.Errorf("write days and one span of time, as in %s; for several spans, give a list", example)
	}
	if w.Days, err = parseDays(days); err != nil {
		return w, "", err
	}
	if times != nil {
		w.Days = cmp.Or(w.Days, EveryDay)
		w.From, w.To, doubt, err = parseSpan(times[1], times[2])
	} else if w.Days == 0 {
		err = fmt.Errorf("write days, a span of time or both, as in %s", example)
	}
	return w, doubt, err
}

// reading is one time of day as it was written.
type reading struct {
	TimeOfDay
	named   bool // by am, pm or a word
	sure    bool // that, or only a 24-hour clock shows it
	minutes bool
}

func parseReading(text string) (r reading, err error) {
	if t, ok := map[string]TimeOfDay{"noon": midnight / 2, "midnight": 0}[text]; ok {
		return reading{TimeOfDay: t, named: true, sure: true}, nil
	}
	numbers := append(digits.FindAllString(text, 2), "0")
	hour, _ := strconv.Atoi(numbers[0]) // the pattern has only digits there
	minute, _ := strconv.Atoi(numbers[1])
	r = reading{named: strings.Contains(text, "m"), minutes: len(numbers) > 2}
	r.sure = r.named || hour > 12 || text[0] == '0' || strings.Contains(text, "h")
	exists := minute < 60 && (!r.named || hour >= 1 && hour <= 12)
	if r.named {
		hour = hour%12 + 12*strings.Count(text, "p")
	}
	if r.TimeOfDay = TimeOfDay(60*hour + minute); !exists || r.TimeOfDay > midnight {
		return r, fmt.Errorf("%q is not a time of day", text)
	}
	return r, nil
}

func parseSpan(first, last string) (from, to TimeOfDay, doubt string, err error) {
	a, err1 := parseReading(first)
	b, err2 := parseReading(last)
	if err := errors.Join(err1, err2); err != nil {
		return 0, 0, "", err
	}
	unsure := !a.sure && !b.sure
	if from, to = a.TimeOfDay%midnight, b.TimeOfDay; a.named && !b.sure || b.named && !a.sure || unsure && (!a.minutes || !b.minutes || to < from) {
		return 0, 0, "", fmt.Errorf(`"%s-%s" could be before or after noon; write both times as in "09:00-17:00" or "9am-5pm"`, first, last)
	}
	if from == to || a.TimeOfDay == midnight && to == midnight {
		return 0, 0, "", errors.New(`it ends as it starts, which could be never or always; for a whole day write "00:00-24:00"`)
	}
	if to == 0 {
		to = midnight
	}
	if unsure && from < 10*60 {
		doubt = fmt.Sprintf("starts in the morning; write %v to say so, or %v for the evening", from, from+midnight/2)
	}
	return from, to, doubt, nil
}

func parseDays(text string) (days Days, err error) {
	for _, word := range separator.Split(strings.ReplaceAll(text, ".-", "-"), -1) {
		if named, ok := namedDays[strings.TrimSuffix(word, "s")]; ok {
			word = named
		} else if word == "" || word == "and" || word == "on" || word == "every" || word == "-" {
			continue
		}
		first, last, isRange := strings.Cut(strings.Trim(word, "-"), "-")
		if !isRange {
			last = first
		}
		from, err := parseDay(first)
		if err != nil {
			return 0, err
		}
		to, err := parseDay(last)
		if err != nil {
			return 0, err
		}
		if isRange && from == to {
			return 0, fmt.Errorf("%q could be one day or the whole week; name the day alone, or leave the days out", word)
		}
		for days |= 1 << to; from != to; from = (from + 1) % 7 {
			days |= 1 << from
		}
	}
	return days, nil
}

// parseDay takes any start of a day's English name that only one day has.
func parseDay(word string) (time.Weekday, error) {
	var found []time.Weekday
	for day := range time.Weekday(7) {
		if word != "" && strings.HasPrefix(strings.ToLower(day.String())+"s", word) || word == "weds" && day == time.Wednesday {
			found = append(found, day)
		}
	}
	switch len(found) {
	case 0:
		return 0, fmt.Errorf("%q is not a day; write them in English, as in %s", word, example)
	case 1:
		return found[0], nil
	}
	return 0, fmt.Errorf("%q could be %v or %v", word, found[0], found[1])
}
