package calendar

import "time"

// A board without a clock starts in 1970, or at the time when it last noted one, and is set right once the network is up.
const (
	firstYear = 2026

	// A clock that is behind the last stored time by more than slack is doubted, but only for patience: it may have been wrong then.
	slack, patience = time.Minute, 15 * time.Minute
)

// Moment is a time by both of the machine's clocks.
type Moment struct {
	Wall      time.Time     // in the local zone
	Up        time.Duration // since the gateway started; it never jumps
	Plausible bool          // Wall may be right
}

// At judges the wall clock, given the latest time that an earlier run has stored.
func At(wall time.Time, up time.Duration, stored time.Time) Moment {
	wall = wall.Round(0) // or else differences would go by the other clock
	return Moment{wall, up, wall.Year() >= firstYear && (stored.Sub(wall) <= slack || up > patience)}
}
