package gateway

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/household"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/policy"
	"confucius-gw/shaper"
)

// chores is the commands and schedules. Its lock is never held across a use of the disk.
type chores struct {
	mu      sync.Mutex
	keeper  household.Keeper
	applied policy.Household
}

// moment judges the clock, which is doubted until the stored times have been read.
func (g *Gateway) moment() calendar.Moment {
	opened := g.state().stored != ""
	now := calendar.At(time.Now(), time.Since(g.started), g.ledger.Stored())
	now.Plausible = now.Plausible && opened
	return now
}

// keepOrders puts in force what the commands, the schedules and the leases say now.
func (g *Gateway) keepOrders() {
	c := &g.chores
	c.mu.Lock()
	defer c.mu.Unlock()
	state, now := g.state(), g.moment()
	next, shown := c.keeper.Review(state.cfg, state.names.holders, now)
	changed := !reflect.DeepEqual(next, c.applied)
	if c.applied = next; changed {
		g.core.use(func(e *engine.Engine, now shaper.Instant) { e.Keep(next, now) })
	}
	g.mu.Lock()
	if g.orders = shown; changed {
		g.ordered++
	}
	g.mu.Unlock()
	logOrders(state.orders, shown)
	var waits, zoneless *status.Problem
	if len(state.cfg.Schedules) > 0 && state.stored != "" {
		waits, zoneless = schedulesWait(now), noTimeZone()
	}
	g.setProblem(status.SchedulesWait, waits)
	g.setProblem(status.NoTimeZone, zoneless)
}

func logOrders(before, after []status.Order) {
	lacks := func(list []status.Order, o *status.Order) bool {
		return !slices.ContainsFunc(list, func(other status.Order) bool { return other.Key == o.Key && other.Effect == o.Effect })
	}
	for i := range before {
		if o := &before[i]; lacks(after, o) {
			slog.Info("an order has ended", "device", o.Device, "was", o.Effect)
		}
	}
	for i := range after {
		if o := &after[i]; lacks(before, o) {
			slog.Info("an order is in force", "device", o.Device, "is", o.Summary)
		}
	}
}

func schedulesWait(now calendar.Moment) *status.Problem {
	if now.Plausible {
		return nil
	}
	return &status.Problem{
		ID: status.SchedulesWait, Message: "schedules wait, as the clock is in the past: it shows " + now.Wall.Format(time.DateOnly),
		Remedy: "wait for it to be set from the network, or set it; `timedatectl` shows whether that works",
	}
}

// noTimeZone knows that Go takes UTC for a zone that it cannot find. It reads the zone only once.
var noTimeZone = sync.OnceValue(func() *status.Problem {
	name, set := os.LookupEnv("TZ")
	if time.Local.String() != "UTC" || set && strings.Contains(name, "UTC") {
		return nil
	}
	return &status.Problem{
		ID: status.NoTimeZone, Message: "schedules go by UTC, as no time zone was found",
		Remedy: "set TZ to a name such as Europe/Berlin, or to UTC, in the gateway's environment, and restart it",
	}
})

// Command carries out what a person asks for a device, and says what has come of it.
func (g *Gateway) Command(r household.Request) (string, error) {
	command, err := r.Parse()
	state := g.state()
	if err != nil {
		return "", err
	} else if state.stored == "" {
		return "", errors.New("the gateway has not begun to shape; `status` says why")
	}
	seen := g.Status().Devices
	g.chores.mu.Lock()
	device, err := g.chores.keeper.Find(r.Device, state.cfg, seen, state.names.holders)
	if err == nil {
		err = g.chores.keeper.Give(device, command, g.moment())
	}
	g.chores.mu.Unlock()
	if err != nil {
		return "", err
	}
	g.keepOrders()
	answer := outcome(g.Status(), &device, command.Action)
	if err := g.saveCommands(); err != nil {
		answer += fmt.Sprintf(" This will not outlast a restart: %v.", err)
	}
	return answer, nil
}

func outcome(s status.Status, d *household.Device, action status.Action) string {
	at := slices.IndexFunc(s.Devices, func(seen status.Device) bool { return seen.ID == d.ID })
	answer := d.Name + " is back to normal."
	if given := slices.IndexFunc(s.Orders, func(o status.Order) bool { return o.DeviceID == d.ID }); given >= 0 {
		answer = s.Orders[given].Sentence()
	} else if at >= 0 && s.Devices[at].Order != nil {
		answer = fmt.Sprintf("%s has no command now, but is %s. To set that aside, give normal a length of time.", d.Name, s.Devices[at].Order.Summary)
	}
	if at < 0 && action != status.Normal {
		answer += " It has not been seen since the gateway started."
	}
	if action == status.Pause {
		answer += " A pause is no lock: it ends if the gateway stops, or the device takes another address."
	}
	return answer
}

// describeChores adds the orders, the clock and today's totals to a status.
func (g *Gateway) describeChores(s *status.Status, state *current) {
	now := g.moment()
	zone, _ := now.Wall.Zone()
	s.Clock, s.Orders = status.Clock{Now: now.Wall.Truncate(time.Second), Zone: zone, Plausible: now.Plausible}, append(s.Orders, state.orders...)
	midnight := calendar.Midnight(now.Wall, 0)
	for i := range s.Devices {
		d := &s.Devices[i]
		d.TodayBytes = uint64(g.ledger.UsedSince(d, midnight))
		if at := slices.IndexFunc(s.Orders, func(o status.Order) bool { return o.Key == d.OrderKey }); at >= 0 {
			d.Order = &s.Orders[at]
		}
	}
}
