package ledger

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/host/statefile"
)

const (
	version = 1

	// SaveEvery is the most that a power cut loses. Only days that have changed are written, for the sake of SD cards.
	SaveEvery = 15 * time.Minute

	fileLayout = time.DateOnly + ".json"
	mostBytes  = 1 << 50 // in an hour; sums then cannot overflow
)

func (d date) path(dir string) string {
	return filepath.Join(dir, time.Unix(int64(d)*wholeDay, 0).UTC().Format(fileLayout))
}

// Load reads a folder, and must come before the first Note with a plausible time. A day that cannot be read is set aside, and the others still count.
func (l *Ledger) Load(dir string) error {
	files, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, file := range files {
		start, notOurs := time.Parse(fileLayout, file.Name())
		if notOurs != nil {
			continue
		}
		d, unread := statefile.Read(filepath.Join(dir, file.Name()), version, (*day).check)
		if err = errors.Join(err, unread); d.Version == version {
			l.enter(dateOf(start), &d)
		}
	}
	return err
}

func (l *Ledger) enter(date date, d *day) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range d.Log {
		e.Ongoing = false
	}
	l.makeRoom(keptDays-1, date)
	if l.days[date] = d; d.Saved.After(l.stored) {
		l.stored = d.Saved
	}
}

func (d *day) check() error {
	bad := d.Devices == nil || len(d.Devices) > maxDevices+1 || len(d.Log) > maxEntries || slices.Contains(d.Log, nil)
	for _, u := range d.Devices {
		for h := 0; !bad && h < 24; h++ {
			bad = u == nil || min(u.Hours[h][0], u.Hours[h][1]) < 0 || max(u.Hours[h][0], u.Hours[h][1]) > mostBytes
		}
	}
	if bad {
		return errors.New("it has a record that cannot be")
	}
	return nil
}

// Stored returns the latest time at which an earlier run saved.
func (l *Ledger) Stored() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stored
}

// Save writes the days that have changed. What still waits for the clock goes to the last hour that is known. Calls must not overlap.
func (l *Ledger) Save(dir string, now calendar.Moment) (err error) {
	changed, gone := l.unsaved(now)
	for _, date := range gone {
		_ = os.Remove(date.path(dir)) // it may never have been written
	}
	for _, date := range slices.Sorted(maps.Keys(changed)) {
		if failed := statefile.Write(date.path(dir), statefile.Private, changed[date]); failed != nil {
			err = failed
			l.mu.Lock()
			if d := l.days[date]; d != nil {
				d.changed = true
			}
			l.mu.Unlock()
		}
	}
	return err
}

// unsaved copies days, so that nobody waits for the disk.
func (l *Ledger) unsaved(now calendar.Moment) (changed map[date]*day, gone []date) {
	l.mu.Lock()
	defer l.mu.Unlock()
	at := l.bestGuess(now)
	l.date(at, now.Up)
	changed, gone, l.gone = map[date]*day{}, l.gone, nil
	for date, d := range l.days {
		if !d.changed {
			continue
		}
		copied := &day{Version: version, Saved: at.Truncate(time.Second).UTC(), Devices: uses{}, Log: []*Entry{}}
		for id, u := range d.Devices {
			copied.Devices[id] = new(*u)
		}
		for _, e := range d.Log {
			copied.Log = append(copied.Log, new(*e))
		}
		changed[date], d.changed = copied, false
	}
	return changed, gone
}

// bestGuess is the time, or if that cannot be right the time at which the gateway last ran, plus this run.
func (l *Ledger) bestGuess(now calendar.Moment) time.Time {
	if !now.Plausible && l.stored.After(now.Wall) {
		return l.stored.Add(now.Up).In(now.Wall.Location())
	}
	return now.Wall
}
