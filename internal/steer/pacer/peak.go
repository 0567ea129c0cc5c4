package pacer

import (
	"time"

	"confucius-gw/shaper"
)

// peak is the longest time of the present minute and the one before.
type peak struct {
	minute       int64
	this, before time.Duration
}

func (p *peak) at(now shaper.Instant) time.Duration {
	switch minute := int64(now) / int64(time.Minute); {
	case minute == p.minute+1:
		*p = peak{minute: minute, before: p.this}
	case minute > p.minute:
		*p = peak{minute: minute}
	}
	return max(p.this, p.before)
}

func (p *peak) add(d time.Duration, now shaper.Instant) {
	p.at(now)
	p.this = max(p.this, d)
}
