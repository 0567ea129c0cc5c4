package pacer

import (
	"time"

	"confucius-gw/shaper"
)

// Each time that the line passes from one flow to another counts for changeLasts. A stray packet makes two
// changes and is no company; ten a second are, and so are three flows at once.
const (
	changeLasts = 50 * time.Millisecond
	strayLasts  = 2 * changeLasts
	companyFor  = time.Second
)

// company tells whether more than one flow uses the download. A flow that is alone harms nobody, and is not paced.
type company struct {
	latest *flow // nil for any that is not followed
	until  shaper.Instant
}

func (c *company) saw(f *flow, now shaper.Instant) {
	if f != c.latest {
		c.latest, c.until = f, min(max(c.until, now).Add(changeLasts), now.Add(companyFor))
	}
}

func (c *company) present(now shaper.Instant) bool { return c.until > now.Add(strayLasts) }
