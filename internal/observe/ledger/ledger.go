// Package ledger keeps a month of who used the line, by the hour, and a log of calls and problems.
//
//	spells.go  follows calls and problems while they last, and entry.go is what the log says of one
//	files.go   a file for each day
//	report.go  what is asked for, and text.go the same for a terminal
package ledger

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const (
	// Days is how far back the ledger goes.
	Days = 30

	keptDays   = Days + 2 // as the first and the last are not whole
	maxDevices = 256      // of a day, and of a report; the rest count as others
	maxEntries = 200      // of a day

	hour, wholeDay = 3600, 24 * 3600 // in seconds

	others status.DeviceID = ""
)

// date is a day in UTC, counted from 1970. A change of zone or of daylight saving then moves nothing.
type date int64

func dateOf(t time.Time) date { return date(max(t.Unix(), 0) / wholeDay) }

type day struct {
	Version int       `json:"version"`
	Saved   time.Time `json:"saved"`
	Devices uses      `json:"devices"`
	Log     []*Entry  `json:"log"`

	changed bool
}

type uses map[status.DeviceID]*use

type use struct {
	Name  string              `json:"name"`
	MAC   string              `json:"mac,omitempty"`
	Hours [24][2]shaper.Bytes `json:"hours"` // download and upload
}

func (us uses) add(id status.DeviceID, name, mac string, hourOfDay int64, bytes [2]shaper.Bytes) {
	if us[id] == nil && len(us) >= maxDevices {
		id, name, mac = others, "", ""
	}
	u := us[id]
	if u == nil {
		u = new(use)
		us[id] = u
	}
	u.Name, u.MAC = name, mac
	u.Hours[hourOfDay][0] += bytes[0]
	u.Hours[hourOfDay][1] += bytes[1]
}

// Ledger may be used from any goroutine.
type Ledger struct {
	mu   sync.Mutex
	days map[date]*day
	gone []date // their files are to be removed

	// While the clock cannot be right, what happens waits for a time.
	undated uses
	waiting []*spell

	open   map[subject]*spell
	stored time.Time // the latest that an earlier run saved
}

// New makes an empty one.
func New() *Ledger {
	return &Ledger{days: map[date]*day{}, undated: uses{}, open: map[subject]*spell{}}
}

// Note takes each of the gauge's readings.
func (l *Ledger) Note(s *status.Status, now calendar.Moment) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range s.Devices {
		if d := &s.Devices[i]; d.Recent != [2]shaper.Bytes{} {
			l.undated.add(d.ID, d.Name, ownMAC(d), 0, d.Recent)
		}
	}
	l.follow(s, now.Up)
	if now.Plausible {
		l.date(now.Wall, now.Up)
	}
}

func ownMAC(d *status.Device) string {
	if !d.OwnMAC {
		return ""
	}
	return d.MAC
}

// date puts what has been waiting into its day.
func (l *Ledger) date(now time.Time, up time.Duration) {
	for id, u := range l.undated {
		l.dayOf(now, now).Devices.add(id, u.Name, u.MAC, max(now.Unix(), 0)%wholeDay/hour, u.Hours[0])
	}
	clear(l.undated)
	for _, s := range l.waiting {
		s.entry.At = now.Add(s.began - up).Truncate(time.Second).UTC()
		s.day = l.dayOf(s.entry.At, now)
		s.day.Log = shorten(append(s.day.Log, s.entry), maxEntries, func(e *Entry) *Entry { return e })
	}
	l.waiting = nil
}

// dayOf returns a day that is about to change. Days go by their number and not by their age, so a clock that jumps ends at most one.
func (l *Ledger) dayOf(t, now time.Time) *day {
	d := l.days[dateOf(t)]
	if d == nil {
		l.makeRoom(keptDays-1, dateOf(now))
		d = &day{Version: version, Devices: uses{}, Log: []*Entry{}}
		l.days[dateOf(t)] = d
	}
	d.changed = true
	return d
}

func (l *Ledger) makeRoom(most int, today date) {
	for len(l.days) > most {
		farthest := slices.MaxFunc(slices.Sorted(maps.Keys(l.days)), func(a, b date) int { return cmp.Compare(max(a-today, today-a), max(b-today, today-b)) })
		delete(l.days, farthest)
		l.gone = append(l.gone, farthest)
	}
}

// shorten leaves out first the calls that went well, and of those the shortest; then the shortest of the rest.
func shorten[T comparable](list []T, most int, entry func(T) *Entry) []T {
	if len(list) <= most {
		return list
	}
	matters := func(e *Entry) float64 {
		if e.Trouble || e.Ongoing {
			return Days*wholeDay + e.Seconds
		}
		return e.Seconds
	}
	least := slices.SortedStableFunc(slices.Values(list), func(a, b T) int { return cmp.Compare(matters(entry(a)), matters(entry(b))) })[:len(list)-most]
	leftOut := map[T]bool{}
	for _, item := range least {
		leftOut[item] = true
	}
	return slices.DeleteFunc(list, func(item T) bool { return leftOut[item] })
}

// UsedSince returns a device's bytes from an hour on, which must be of the last two days. They include those from before it had a [[device]].
func (l *Ledger) UsedSince(device *status.Device, from time.Time) (sum shaper.Bytes) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range slices.Compact([]status.DeviceID{device.ID, cmp.Or(status.DeviceID(ownMAC(device)), device.ID)}) {
		for date := dateOf(from); date <= dateOf(from)+2; date++ {
			if d := l.days[date]; d != nil {
				sum += d.Devices[id].since(from.Unix()/hour - int64(date)*24)
			}
		}
		sum += l.undated[id].since(0)
	}
	return sum
}

// since sums a day from an hour on. The use may be nil.
func (u *use) since(first int64) (sum shaper.Bytes) {
	for h := max(first, 0); u != nil && h < 24; h++ {
		sum += u.Hours[h][0] + u.Hours[h][1]
	}
	return sum
}
