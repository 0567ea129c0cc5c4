package search

import (
	"confucius-gw/internal/line/meter"
	"confucius-gw/shaper"
)

// leastLeft is the part of the download that multicast cannot take. More than the rest is unlikely to be crossing the line.
const leastLeft = 0.25

// Left returns what multicast leaves of a download's rate. Rates and capacities are the whole line's, so they hold when a television is switched on.
func (l *Line) Left(rate shaper.Rate) shaper.Rate {
	return max(rate-l.Multicast, rate.Times(leastLeft))
}

// addMulticast is the reverse of Left, for the download's reading.
func (l *Line) addMulticast(r *meter.Reading) {
	r.Load = min(r.Load+l.Multicast, r.Load.Times(1/leastLeft))
	r.Carried = min(r.Carried+l.Multicast, r.Carried.Times(1/leastLeft))
}
