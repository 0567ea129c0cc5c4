package gateway

import (
	"time"

	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const (
	// No packet waits in a device for more reads than that holds, or for longer than it takes the kernel to bypass a loop.
	mostUnreadReads = 2048
	mostUnreadTime  = time.Second

	// Waits are summed as if a packet came this often.
	sampleEvery = time.Millisecond
)

// unread times how long packets wait to be read, which their own times of arrival cannot show. A loop is behind from when it
// should have woken until its device is empty, and a packet that comes meanwhile waits for half of that on average.
type unread struct {
	since  shaper.Instant // the loop has been behind; sleep that it meant to have does not count
	reads  int            // since then
	waited time.Duration
}

func (u *unread) slept(d time.Duration) { u.since = u.since.Add(d) }

func (u *unread) turned(empty bool, now shaper.Instant) {
	behind := now.Sub(u.since)
	if !empty && u.reads < mostUnreadReads && behind < mostUnreadTime {
		return
	}
	u.waited += time.Duration(float64(min(behind, mostUnreadTime)) / 2 * float64(behind) / float64(sampleEvery))
	u.since, u.reads = now, 0
}

func (u *unread) waits() status.Waits {
	return status.Waits{Packets: uint64(time.Duration(u.since) / sampleEvery), Time: u.waited}
}
