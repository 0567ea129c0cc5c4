package history

import (
	"errors"
	"slices"
	"time"

	"confucius-gw/internal/host/statefile"
)

const (
	version = 1

	// SaveEvery is rare, for the sake of SD cards.
	SaveEvery = time.Hour
)

// Load fills the places that are still empty from a file. One that it cannot read is renamed, so that Save does not destroy it.
func (h *History) Load(path string) error {
	stored, err := statefile.Read(path, version, func(g *Graphs) error {
		if slices.ContainsFunc(slices.Concat(g.Seconds, g.Minutes), Point.impossible) {
			return errors.New("it has a point that cannot be")
		}
		return nil
	})
	if err != nil {
		return err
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
	return statefile.Write(path, statefile.Public, stored)
}
