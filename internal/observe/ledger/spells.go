package ledger

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"confucius-gw/internal/observe/gauge"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const (
	// A spell goes on through a gap this long. A call is logged once it has lasted for leastCall.
	longestGap = 20 * time.Second
	leastCall  = 10 * time.Second

	// A second is bad with the wait at which the verdict turns, or with this much loss. So many bad seconds are trouble, as is one that freezes.
	badLossPercent = 2
	badSeconds     = 3
	freezes        = 200 * time.Millisecond

	leastBusy  = 100 * shaper.Kbit
	maxMessage = 300 // bytes
	maxOpen    = 64
)

// subject is what a spell is of.
type subject struct {
	kind Kind
	id   string // the device's or the problem's
}

// spell is a call or a problem that goes on.
type spell struct {
	entry       *Entry
	day         *day // that has the entry, once one does
	logged      bool
	began, last time.Duration

	causes      map[cause]int // bad seconds
	bad, unseen int
	busy        busiest
}

type cause struct {
	place status.Place
	lossy bool
}

// follow takes one reading.
func (l *Ledger) follow(s *status.Status, up time.Duration) {
	problems := s.Problems
	if err := s.Health(); err != nil && len(problems) == 0 {
		problems = []status.Problem{{ID: status.NotShaping, Message: "the gateway was " + err.Error()}}
	}
	for _, p := range problems {
		if sp := l.spell(subject{Problem, string(p.ID)}, up); sp != nil {
			sp.entry.Trouble, sp.entry.Problem, sp.entry.Message = true, p.ID, strings.ToValidUTF8(p.Message[:min(len(p.Message), maxMessage)], "")
		}
	}
	calls := worstOfEachDevice(s)
	for id, second := range calls {
		if sp := l.spell(subject{Call, string(id)}, up); sp != nil {
			sp.entry.Device = second.device
			sp.count(second, s)
		}
	}
	if v := &s.Verdict; len(calls) == 0 && v.State == status.Delayed {
		if sp := l.spell(subject{kind: Delay}, up); sp != nil {
			sp.count(second{waitMS: v.CallDelayMS, waitsAt: map[bool]status.Place{true: status.AtISP, false: status.InGateway}[v.ISPDelayMS > v.GatewayDelayMS]}, s)
		}
	}
	for subject, sp := range l.open {
		l.review(subject, sp, up)
	}
}

// spell returns the one that goes on, or a new one if there is room.
func (l *Ledger) spell(of subject, up time.Duration) *spell {
	sp := l.open[of]
	if sp == nil && len(l.open) == maxOpen {
		return nil
	} else if sp == nil {
		sp = &spell{entry: &Entry{Kind: of.kind, Ongoing: true}, began: up - gauge.Every, causes: map[cause]int{}}
		l.open[of] = sp
	}
	sp.last, sp.entry.Seconds = up, math.Round((up - sp.began).Seconds())
	return sp
}

func (l *Ledger) review(of subject, sp *spell, up time.Duration) {
	if !sp.logged && (sp.last-sp.began >= leastCall || of.kind != Call && sp.entry.Trouble) {
		sp.logged, l.waiting = true, shorten(append(l.waiting, sp), maxEntries, func(s *spell) *Entry { return s.entry })
	}
	if sp.day != nil {
		sp.day.changed = true
	}
	if up-sp.last > longestGap {
		sp.entry.Ongoing = false
		delete(l.open, of)
	}
}

// second is how a device's calls fared between two readings.
type second struct {
	device              string
	waitMS, lossPercent float64
	waitsAt, losesAt    status.Place
}

func worstOfEachDevice(s *status.Status) map[status.DeviceID]second {
	devices := map[status.DeviceID]second{}
	for i := range s.Calls {
		c := &s.Calls[i]
		if c.DeviceID == "" || c.Download.NowBPS+c.Upload.NowBPS == 0 {
			continue
		}
		worst := devices[c.DeviceID]
		worst.device = c.Device
		if wait := c.Download.DelayMS + c.Upload.DelayMS + c.WiFi.DelayMS + s.Verdict.ISPDelayMS; wait > worst.waitMS {
			worst.waitMS, worst.waitsAt = wait, c.WaitsAt
		}
		if loss := max(c.Download.LossPercent, c.Upload.LossPercent); loss > worst.lossPercent {
			worst.lossPercent, worst.losesAt = loss, placeOfLoss(c, s)
		}
		devices[c.DeviceID] = worst
	}
	return devices
}

// placeOfLoss goes by where a packet has been before it leaves the gateway.
func placeOfLoss(c *status.Call, s *status.Status) status.Place {
	way := &c.Download
	if c.Upload.LossPercent > way.LossPercent {
		way = &c.Upload
	}
	switch ours := way.DroppedPercent > way.LossPercent/2; {
	case ours && (way == &c.Upload || !c.WiFi.Limits):
		return status.InGateway
	case ours || way == &c.Upload:
		return status.OnWiFi
	case s.Download.Line.Full || c.WaitsAt == status.AtISP:
		return status.AtISP
	}
	return status.Beyond
}

func (sp *spell) count(now second, s *status.Status) {
	e := sp.entry
	e.WorstWaitMS, e.WorstLossPercent = max(e.WorstWaitMS, math.Round(now.waitMS)), max(e.WorstLossPercent, math.Round(10*now.lossPercent)/10)
	if s.Verdict.Blind {
		sp.unseen++
	}
	waits := now.waitMS > status.Millis(gauge.DelayedFrom)
	bad := waits || now.lossPercent >= badLossPercent
	if bad {
		if sp.bad++; sp.bad == 1 {
			sp.busy = busiest{}
		}
		if waits { // loss is remembered for ten seconds, and would outvote the wait that caused it
			sp.causes[cause{now.waitsAt, false}] += 10
		} else {
			sp.causes[cause{now.losesAt, true}]++
		}
	}
	if bad || sp.bad == 0 {
		e.Busiest, e.BusiestBPS = sp.busy.count(s)
	}
	e.ISPUnseen, e.Trouble = sp.unseen >= badSeconds, sp.bad >= badSeconds || e.WorstWaitMS > status.Millis(freezes) || e.Kind == Delay && bad
	if e.Trouble {
		most := slices.MaxFunc(slices.Collect(maps.Keys(sp.causes)), func(a, b cause) int {
			return cmp.Or(cmp.Compare(sp.causes[a], sp.causes[b]), cmp.Compare(a.place, b.place))
		})
		e.Place, e.Lossy = most.place, most.lossy
	}
}

// busiest sums each second's busiest device, without its calls.
type busiest struct {
	bps     map[string]int64 // by name
	seconds int64
	most    string
}

func (b *busiest) count(s *status.Status) (name string, meanBPS int64) {
	var top int64
	for i := range s.Devices {
		d := &s.Devices[i]
		bps := d.Download.NowBPS + d.Upload.NowBPS
		for j := range s.Calls {
			if c := &s.Calls[j]; c.DeviceID == d.ID {
				bps -= c.Download.NowBPS + c.Upload.NowBPS
			}
		}
		if bps > top {
			name, top = d.Name, bps
		}
	}
	if b.seconds++; b.bps == nil {
		b.bps = map[string]int64{}
	}
	if _, known := b.bps[name]; known || len(b.bps) < maxDevices {
		b.bps[name] += top
	}
	if b.bps[name] > b.bps[b.most] {
		b.most = name
	}
	if meanBPS = b.bps[b.most] / b.seconds; meanBPS < int64(leastBusy) {
		return "", 0
	}
	return b.most, meanBPS
}
