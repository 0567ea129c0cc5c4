package history

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"confucius-gw/internal/host/statefile"
	"confucius-gw/internal/host/textfile"
)

const (
	version     = 1
	maxFileSize = 1 << 20

	// SaveEvery is rare, for the sake of SD cards.
	SaveEvery = time.Hour
)

// Load fills the places that are still empty from a file. One that it cannot read is renamed, so that Save does not destroy it.
func (h *History) Load(path string) error {
	text, err := textfile.Load(path, maxFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var stored Graphs
	if err == nil {
		err = json.Unmarshal([]byte(text), &stored)
	}
	switch {
	case stored.Version > version, err == nil && stored.Version != version:
		err = fmt.Errorf("its version is %d, and this program reads %d", stored.Version, version)
	case slices.ContainsFunc(slices.Concat(stored.Seconds, stored.Minutes), Point.impossible):
		err = errors.New("it has a point that cannot be")
	}
	if err != nil {
		return errors.Join(fmt.Errorf("%s is set aside as %[1]s.unread: %w", path, err), os.Rename(path, path+".unread"))
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for r, points := range map[*ring][]Point{&h.seconds: stored.Seconds, &h.minutes: stored.Minutes} {
		for _, p := range points {
			if place := r.place(p.At); place.Seconds == 0 {
				*place = p
			}
		}
	}
	return nil
}

func (p Point) impossible() bool {
	return p.At < 0 || p.Seconds < 1 || p.Seconds > 1<<20 || p.Download < 0 || p.Upload < 0 || p.CallDelayMS < 0 || p.Unseen < 0 || p.Unseen > p.Seconds
}

// Save writes the file. It keeps points from the future too, as a board without a clock starts in the past.
func (h *History) Save(path string, now time.Time) error {
	h.mu.Lock()
	used := func(r *ring) []Point {
		return slices.DeleteFunc(slices.Clone(r.points), func(p Point) bool { return p.Seconds == 0 })
	}
	stored := Graphs{version, now.Unix(), used(&h.seconds), used(&h.minutes)}
	h.mu.Unlock()
	return statefile.Write(path, stored)
}
