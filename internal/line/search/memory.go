package search

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"confucius-gw/internal/host/statefile"
	"confucius-gw/internal/host/textfile"
	"confucius-gw/shaper"
)

const (
	memoryVersion = 1
	maxMemorySize = 4096
	memoryLasts   = 30 * 24 * time.Hour

	// The file is rewritten for a new capacity at most so often, for the sake of SD cards, and for an old one to keep it fresh.
	saveEvery, refreshEvery = 10 * time.Minute, 24 * time.Hour

	leastCapacity, mostCapacity = 8 * shaper.Kbit, 100 * shaper.Gbit
)

// memoryFile is the stored format. A capacity of 0 is unknown.
type memoryFile struct {
	Version  int         `json:"version"`
	Saved    time.Time   `json:"saved"`
	Download shaper.Rate `json:"download_bps"`
	Upload   shaper.Rate `json:"upload_bps"`
}

// Memory keeps one interface's capacities across restarts.
type Memory struct {
	path           string
	stored, latest [2]shaper.Rate
	tried          time.Time // to write
}

// NewMemory does not touch the disk.
func NewMemory(dir, wan string) *Memory {
	return &Memory{path: filepath.Join(dir, "capacity-"+wan+".json")}
}

// Load returns the download's and the upload's capacity. With an error, or without a file, they are 0.
func (m *Memory) Load(now time.Time) ([2]shaper.Rate, error) {
	text, err := textfile.Load(m.path, maxMemorySize)
	if errors.Is(err, fs.ErrNotExist) {
		return m.stored, nil
	} else if err != nil {
		return m.stored, err
	}
	var f memoryFile
	plausible := func(r shaper.Rate) bool { return r == 0 || r >= leastCapacity && r <= mostCapacity }
	switch err = json.Unmarshal([]byte(text), &f); {
	case err != nil:
	case f.Version != memoryVersion:
		err = fmt.Errorf("its version is %d, and this program reads %d", f.Version, memoryVersion)
	case !plausible(f.Download) || !plausible(f.Upload):
		err = fmt.Errorf("a capacity is not between %v and %v", leastCapacity, mostCapacity)
	case now.Sub(f.Saved).Abs() > memoryLasts: // a board without a clock starts a little in the past
		err = fmt.Errorf("it is from %s, over 30 days from now", f.Saved.Format(time.DateOnly))
	}
	if err != nil {
		return m.stored, fmt.Errorf("%s: %w", m.path, err)
	}
	m.stored = [2]shaper.Rate{f.Download, f.Upload}
	m.latest = m.stored
	return m.stored, nil
}

// Note is told the capacities, and writes them if that is due.
func (m *Memory) Note(capacities [2]shaper.Rate, now time.Time) error {
	m.latest = capacities
	if since := now.Sub(m.tried); since > saveEvery && m.changed() || since > refreshEvery && capacities != [2]shaper.Rate{} {
		return m.save(now)
	}
	return nil
}

// Latest returns the capacities that were last loaded or noted.
func (m *Memory) Latest() [2]shaper.Rate { return m.latest }

// Flush writes what Note has put off.
func (m *Memory) Flush(now time.Time) error {
	if !m.changed() {
		return nil
	}
	return m.save(now)
}

func (m *Memory) changed() bool {
	return !Same(m.latest[0], m.stored[0]) || !Same(m.latest[1], m.stored[1])
}

func (m *Memory) save(now time.Time) error {
	m.tried = now
	err := statefile.Write(m.path, statefile.Public, memoryFile{memoryVersion, now.UTC().Truncate(time.Second), m.latest[0], m.latest[1]})
	if err == nil {
		m.stored = m.latest
	}
	return err
}

// Same reports whether two capacities are one, as far as they can be measured.
func Same(a, b shaper.Rate) bool { return near(a, b, same) }
