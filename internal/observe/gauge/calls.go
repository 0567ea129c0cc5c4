package gauge

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const (
	maxCalls = 32

	// A voice or a game that is too light to be a stream shows itself by this many packets a second, in steadyReadings in a row.
	leastPackets   = 10
	steadyReadings = 2
	heavyFrom      = 500 * shaper.Kbit // unless it is RTP

	// A call stays listed through a silence this long.
	callLasts = 5 * time.Second

	// Loss is rare, so it is averaged over about this long.
	lossMemory = 10 * time.Second
)

// callBook pairs the two directions of each flow that may be a call, by its key in the download.
type callBook map[classify.Key]*call

type call struct {
	status.Call
	ways        [2]way
	steady      int // readings in a row
	listed      bool
	began, seen time.Duration
}

// way is one direction of a call.
type way struct {
	last        status.Sender
	lost, total float64 // packets, fading
}

func (b *callBook) read(s *status.Status, now, elapsed time.Duration) {
	if *b == nil {
		*b = callBook{}
	}
	for _, c := range *b {
		c.Download, c.Upload = status.CallWay{}, status.CallWay{}
	}
	type behaviour struct{ stream, steady, heavy bool }
	behaviours := map[*call]behaviour{}
	for i, d := range s.Directions() {
		for _, sender := range d.Senders {
			c := b.of(sender, i, now)
			if c == nil {
				continue
			}
			packets := c.note(i, sender, elapsed)
			was, rate := behaviours[c], shaper.Rate([2]int64{c.Download.NowBPS, c.Upload.NowBPS}[i])
			heavy := rate > heavyFrom && sender.Numbered == 0
			behaviours[c] = behaviour{was.stream || sender.Stream, was.steady || float64(packets) >= leastPackets*elapsed.Seconds(), was.heavy || heavy}
			if packets > 0 {
				c.seen = now
			}
		}
	}
	for _, c := range *b {
		// The acknowledgements of a transfer in a VPN are as steady as a game.
		if c.steady++; !behaviours[c].steady || behaviours[c].heavy {
			c.steady = 0
		}
		c.listed = c.listed || behaviours[c].stream || c.steady >= steadyReadings
	}
	maps.DeleteFunc(*b, func(_ classify.Key, c *call) bool { return now-c.seen > callLasts || !c.listed && c.steady == 0 })
}

// of returns a sender's entry, or nil if there is no room for it.
func (b callBook) of(sender status.Sender, direction int, now time.Duration) *call {
	key := sender.Key
	if direction == 1 {
		key = key.Reverse()
	}
	if b[key] == nil && len(b) < 4*maxCalls {
		b[key] = &call{Call: status.Call{Key: key}, began: now - sender.Age, seen: now}
	}
	return b[key]
}

// note returns how many packets one direction has sent since the last reading.
func (c *call) note(direction int, now status.Sender, elapsed time.Duration) (packets uint32) {
	w := &c.ways[direction]
	before, span := w.last, elapsed
	if before.Age == 0 || now.Age < before.Age || now.Packets < before.Packets { // it is new here, or has a new queue
		before, span = status.Sender{}, max(now.Age, elapsed)
	}
	w.last, packets = now, now.Packets-before.Packets
	lost, total := now.Dropped-before.Dropped, packets+now.Dropped-before.Dropped
	if now.Numbered != before.Numbered {
		lost, total = now.Missing-min(before.Missing, now.Missing), now.Numbered-before.Numbered
	}
	kept := float64(lossMemory) / float64(lossMemory+elapsed)
	w.lost, w.total = w.lost*kept+float64(lost), w.total*kept+float64(total)

	out := [2]*status.CallWay{&c.Download, &c.Upload}[direction]
	out.NowBPS, out.LossPercent = int64(shaper.RateOf(now.Sent-before.Sent, span)), 100*w.lost/max(w.total, 1)
	out.DelayMS = status.Millis((now.Waited - before.Waited) / time.Duration(max(packets, 1)))
	c.Device, c.Protected = cmp.Or(now.Host, c.Device), c.Protected+int(now.Protected-before.Protected)
	return packets
}

// list returns the calls, oldest first.
func (b callBook) list(now time.Duration) []status.Call {
	calls := []status.Call{}
	for _, c := range b {
		if c.listed {
			calls = append(calls, c.Call)
			calls[len(calls)-1].AgeSeconds = (now - c.began).Seconds()
		}
	}
	slices.SortFunc(calls, func(a, b status.Call) int { return cmp.Compare(b.AgeSeconds, a.AgeSeconds) })
	return calls[:min(len(calls), maxCalls)]
}
