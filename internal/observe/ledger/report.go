package ledger

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// Report is the use and the log of one period. The JSON names are public interface.
type Report struct {
	From    time.Time `json:"from"` // the start of an hour, with the gateway's offset from UTC
	To      time.Time `json:"to"`
	Devices []Use     `json:"devices"`        // the busiest first
	Rest    *Hours    `json:"rest,omitempty"` // of the devices that have no hours of their own
	Log     []Entry   `json:"log"`            // the latest first
	LeftOut int       `json:"left_out"`       // of the log
}

// Use is a device's IP bytes in the period.
type Use struct {
	ID       status.DeviceID `json:"id"` // empty for the sum of those beyond the bounds
	Name     string          `json:"name"`
	MAC      string          `json:"mac,omitempty"`
	Download shaper.Bytes    `json:"download_bytes"`
	Upload   shaper.Bytes    `json:"upload_bytes"`
	Hours    *Hours          `json:"hours,omitempty"`
}

// Hours has a number for each hour of the period.
type Hours struct {
	Download []shaper.Bytes `json:"download_bytes"`
	Upload   []shaper.Bytes `json:"upload_bytes"`
}

func newHours(n int64) *Hours { return &Hours{make([]shaper.Bytes, n), make([]shaper.Bytes, n)} }

// Detail bounds a report.
type Detail struct{ Hourly, Entries int }

// The details. Brief is what a page can show.
var (
	Full  = Detail{maxDevices + 1, keptDays * maxEntries}
	Brief = Detail{8, 200}
)

// Report covers the hours from one on, within what is kept.
func (l *Ledger) Report(from time.Time, now calendar.Moment, detail Detail) Report {
	l.mu.Lock()
	defer l.mu.Unlock()
	to := l.bestGuess(now).Truncate(time.Second)
	last := max(to.Unix(), 0) / hour
	first := min(max(from.Unix()/hour, last-(Days+1)*24, 0), last)
	r := Report{From: time.Unix(first*hour, 0).In(to.Location()), To: to, Devices: l.totals(first, last), Log: []Entry{}}
	hours := map[status.DeviceID]*Hours{}
	listed := map[status.DeviceID]bool{}
	for i := range r.Devices {
		d := &r.Devices[i]
		if listed[d.ID] = true; i < detail.Hourly {
			d.Hours = newHours(last - first + 1)
			hours[d.ID] = d.Hours
		} else if r.Rest == nil {
			r.Rest = newHours(last - first + 1)
		}
	}
	l.visit(first, last, func(id status.DeviceID, _ *use, at int64, bytes [2]shaper.Bytes) {
		if !listed[id] {
			id = others
		}
		h := cmp.Or(hours[id], r.Rest)
		h.Download[at-first] += bytes[0]
		h.Upload[at-first] += bytes[1]
	})
	l.describeLog(&r, now.Up, detail.Entries)
	return r
}

// visit shows each hour in which a device has used the line, oldest first. One that has since got a [[device]] counts as that.
func (l *Ledger) visit(first, last int64, see func(id status.DeviceID, u *use, at int64, bytes [2]shaper.Bytes)) {
	type record struct {
		id status.DeviceID
		*use
	}
	dates, named := slices.Sorted(maps.Keys(l.days)), map[status.DeviceID]record{}
	for _, date := range dates {
		for id, u := range l.days[date].Devices {
			if mac := status.DeviceID(u.MAC); mac != "" && mac != id && id > named[mac].id {
				named[mac] = record{id, u}
			}
		}
	}
	for _, date := range dates {
		start := int64(date) * 24
		for id, u := range l.days[date].Devices {
			who := cmp.Or(named[id], record{id, u})
			for at := max(start, first); at <= min(start+23, last); at++ {
				if bytes := u.Hours[at-start]; bytes != [2]shaper.Bytes{} {
					see(who.id, who.use, at, bytes)
				}
			}
		}
	}
	for id, u := range l.undated {
		see(id, u, last, u.Hours[0])
	}
}

func (l *Ledger) totals(first, last int64) []Use {
	sums := map[status.DeviceID]*Use{}
	l.visit(first, last, func(id status.DeviceID, u *use, _ int64, bytes [2]shaper.Bytes) {
		sum := sums[id]
		if sum == nil {
			sum = &Use{ID: id}
			sums[id] = sum
		}
		sum.Name, sum.MAC, sum.Download, sum.Upload = u.Name, u.MAC, sum.Download+bytes[0], sum.Upload+bytes[1]
	})
	list, rest := []Use{}, Use{Name: "other devices"}
	for _, u := range slices.SortedFunc(maps.Values(sums), func(a, b *Use) int {
		return cmp.Or(cmp.Compare(b.Download+b.Upload, a.Download+a.Upload), cmp.Compare(a.ID, b.ID))
	}) {
		if u.ID == others || len(list) == maxDevices {
			rest.Download, rest.Upload = rest.Download+u.Download, rest.Upload+u.Upload
		} else {
			list = append(list, *u)
		}
	}
	if rest.Download+rest.Upload > 0 {
		list = append(list, rest)
	}
	return list
}

func (l *Ledger) describeLog(r *Report, up time.Duration, most int) {
	var found []*Entry
	for _, d := range l.days {
		for _, e := range d.Log {
			if !e.At.After(r.To) && e.At.Add(time.Duration(e.Seconds)*time.Second).After(r.From) {
				found = append(found, e)
			}
		}
	}
	for _, s := range l.waiting {
		s.entry.At = r.To.Add(s.began - up).Truncate(time.Second)
		found = append(found, s.entry)
	}
	slices.SortFunc(found, func(a, b *Entry) int {
		return cmp.Or(b.At.Compare(a.At), cmp.Compare(a.Device, b.Device), cmp.Compare(a.Kind, b.Kind))
	})
	r.LeftOut = max(len(found)-most, 0)
	for _, e := range shorten(found, most, func(e *Entry) *Entry { return e }) {
		shown := *e
		shown.At, shown.Sentence = e.At.In(r.To.Location()), e.sentence()
		r.Log = append(r.Log, shown)
	}
}
