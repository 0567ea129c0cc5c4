package gauge

import (
	"cmp"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

const (
	maxCalls      = 32 // that are listed
	followedCalls = 4 * maxCalls

	// A call stays listed through a silence this long.
	callLasts = 5 * time.Second

	// Loss is rare, so it is averaged over about this long.
	lossMemory = 10 * time.Second
)

// Calls measures the connections whose role is a call's or a game's.
type Calls struct{ notes *track.Notes[call] }

// NewCalls makes an empty list.
func NewCalls() Calls { return Calls{track.NewNotes[call](followedCalls, callLasts)} }

type call struct {
	began, live, read shaper.Instant // when its role first was live, when it last was, and when its counts were taken
	measured          bool
	ways              [2]way
}

// way is one direction of a call.
type way struct {
	status.CallWay
	tally                track.Tally // as last read
	loss                 track.Loss
	lost, dropped, total float64 // packets, fading
}

// Heard is called for each packet of such a connection.
func (cs *Calls) Heard(conn *track.Conn, now shaper.Instant) {
	c := cs.notes.Open(conn, now)
	if c == nil {
		return
	}
	c.live = now
	if c.began == 0 {
		c.began, c.read = now, now
		for d := range c.ways {
			c.ways[d].tally, c.ways[d].loss = conn.Tally[d], conn.Loss[d]
		}
	}
}

// EndPeriod measures each call since the last time, and drops those that have ended.
func (cs *Calls) EndPeriod(now shaper.Instant) {
	for conn, c := range cs.notes.All() {
		if now.Sub(c.live) > callLasts {
			cs.notes.Close(conn)
			continue
		}
		if elapsed := now.Sub(c.read); elapsed >= Every/4 { // or else it has only just begun
			for d := range c.ways {
				c.ways[d].measure(conn.Tally[d], conn.Loss[d], elapsed)
			}
			c.read, c.measured = now, true
		}
	}
}

func (w *way) measure(tally track.Tally, loss track.Loss, elapsed time.Duration) {
	recent := tally.Since(w.tally)
	lost, total := float64(recent.Dropped), float64(recent.Packets+recent.Dropped)
	if loss.Numbered != w.loss.Numbered {
		lost, total = float64(loss.Missing-min(w.loss.Missing, loss.Missing)), float64(loss.Numbered-w.loss.Numbered)
	}
	kept := float64(lossMemory) / float64(lossMemory+elapsed)
	w.tally, w.loss, w.lost, w.total = tally, loss, w.lost*kept+lost, w.total*kept+total
	w.dropped = w.dropped*kept + float64(recent.Dropped)
	w.Usage, w.LossPercent = UsageOf(recent, elapsed), 100*w.lost/max(w.total, 1)
	w.DroppedPercent = min(100*w.dropped/max(w.total, 1), w.LossPercent)
}

// Call is a call that has yet to be given its texts.
type Call struct {
	status.Call
	Owner classify.Hash // its device, or 0
	OnLAN classify.Key
}

// List returns the calls, oldest first.
func (cs *Calls) List(devices *track.Devices, now shaper.Instant) []Call {
	var calls []Call
	for conn, c := range cs.notes.All() {
		if !c.measured {
			continue
		}
		down, up := &c.ways[track.Download], &c.ways[track.Upload]
		out := Call{OnLAN: conn.KeyOnLAN(track.Download), Call: status.Call{
			AgeSeconds: now.Sub(c.began).Seconds(), Download: down.CallWay, Upload: up.CallWay, Protected: int(down.loss.Protected + up.loss.Protected),
		}}
		if device := devices.Of(conn); device != nil {
			out.Owner = device.ID
		}
		calls = append(calls, out)
	}
	slices.SortStableFunc(calls, func(a, b Call) int { return cmp.Compare(b.AgeSeconds, a.AgeSeconds) })
	return calls[:min(len(calls), maxCalls)]
}
