package engine

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/observe/gauge"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const topFlows = 32

// period is the time over which the rates of devices and calls were last measured.
type period struct {
	ended  shaper.Instant
	length time.Duration
}

// EndPeriod measures each device and call since the last time. Call it every gauge.Every.
func (e *Engine) EndPeriod(now shaper.Instant) {
	e.period = period{ended: now, length: now.Sub(cmp.Or(e.period.ended, now.Add(-gauge.Every)))}
	e.devices.EndPeriod()
	e.calls.EndPeriod(now)
	if e.wifi != nil {
		for _, d := range e.devices.All() {
			e.wifi.Of(d).EndPeriod(e.period.length, now)
		}
	}
	e.reviewNearby(now)
}

// Snapshot is a copy of an engine's state. Taking it is quick; Status does the formatting, on any goroutine.
type Snapshot struct {
	head    status.Status
	period  time.Duration
	queues  [2]sched.Stats
	owners  [2][]owner // of each queue's Flows
	calls   []gauge.Call
	devices []track.Device
	wifi    map[classify.Hash]status.WiFi // by device
}

// owner is whose a flow is.
type owner struct {
	device classify.Hash // 0 if that is not known
	onLAN  classify.Key
}

// Snapshot copies the engine's state.
func (e *Engine) Snapshot(now shaper.Instant) *Snapshot {
	out := &Snapshot{period: e.period.length, calls: e.calls.List(&e.devices, now), wifi: map[classify.Hash]status.WiFi{}}
	for _, d := range track.Directions {
		s := &e.sides[d]
		*out.head.Directions()[d] = status.Direction{
			Mode: string(s.settings.Speed.Mode), RateBPS: int64(e.Rate(d)), Scheduler: string(s.settings.Queue.Kind),
			SentPackets: s.sentPackets, SentBytes: uint64(s.sent), WireBytes: uint64(s.sentWire), DroppedPackets: s.drops, FilteredACKs: s.filtered,
			PausedPackets: s.paused,
		}
		out.queues[d] = s.queue.Stats(now, topFlows)
		for _, f := range out.queues[d].Flows {
			out.owners[d] = append(out.owners[d], e.ownerOf(d, f.Key))
		}
	}
	for _, d := range e.devices.All() {
		out.devices = append(out.devices, *d)
		out.devices[len(out.devices)-1].Hosts = slices.Clone(d.Hosts)
		if e.wifi != nil {
			out.wifi[d.ID] = e.wifi.Of(d).Last
		}
	}
	e.line.Describe(&out.head)
	out.head.Download.MulticastBPS = int64(e.line.Multicast)
	if len(e.policy.Config.Zhuge.Hosts) > 0 {
		out.head.Download.Zhuge = e.zhuge.Status(now)
	}
	if e.pacing {
		out.head.Download.Pacing = e.pacer.Status(now)
	}
	return out
}

func (e *Engine) ownerOf(d track.Direction, key classify.Key) owner {
	o, inbound := owner{onLAN: key}, key
	if d == track.Upload {
		inbound = key.Reverse()
	}
	if c := e.conns.Find(e.hasher.Flow(&inbound)); c != nil {
		o.onLAN = c.KeyOnLAN(d)
		if device := e.devices.Of(c); device != nil {
			o.device = device.ID
		}
	}
	return o
}

// HostOf names a packet's device.
func (e *Engine) HostOf(p *sched.Packet) string {
	device := e.devices.Of(p.Conn)
	if device == nil {
		return ""
	}
	return cmp.Or(device.Name, device.Latest().Addr.String())
}

// TinOf names a packet's tin.
func (e *Engine) TinOf(p *sched.Packet) string { return e.policy.Tins[p.Way].List[p.Tin].Name }

// Namer returns the name of a device that the config does not name, or "".
type Namer func(mac string, addresses []string) string

// Status formats the snapshot. The namer may be nil.
func (s *Snapshot) Status(nameOf Namer) status.Status {
	out := s.head
	out.Problems, out.Hints, out.Calls, out.Orders = []status.Problem{}, []status.Problem{}, []status.Call{}, []status.Order{}
	labels, ids := s.describeDevices(&out, nameOf)
	for d, direction := range out.Directions() {
		describeQueues(direction, &s.queues[d])
		direction.Flows = []status.Flow{}
		for i, f := range s.queues[d].Flows {
			owner := &s.owners[d][i]
			direction.Flows = append(direction.Flows, status.Flow{
				Flow: f.Key.String(), LANFlow: owner.onLAN.String(), Host: labels[owner.device], Tin: f.Tin, State: stateOf(&f), Class: f.Class,
				Weight: f.Weight, AgeSeconds: f.Age.Seconds(), SentBytes: int64(f.Sent), BacklogBytes: int64(f.Backlog),
			})
		}
	}
	for _, c := range s.calls {
		c.Device, c.DeviceID, c.Flow, c.WiFi = labels[c.Owner], ids[c.Owner], c.OnLAN.String(), s.wifi[c.Owner]
		out.Calls = append(out.Calls, c.Call)
	}
	return out
}

// describeDevices lists each device, and each direction of it as a host. It returns how people and programs know them.
func (s *Snapshot) describeDevices(out *status.Status, nameOf Namer) (labels map[classify.Hash]string, ids map[classify.Hash]status.DeviceID) {
	labels, ids = map[classify.Hash]string{}, map[classify.Hash]status.DeviceID{}
	out.Devices, out.Download.Hosts, out.Upload.Hosts = []status.Device{}, []status.Host{}, []status.Host{}
	for i := range s.devices {
		device := &s.devices[i]
		h := hostStatus(device)
		if h.Name == "" && nameOf != nil {
			h.Name = nameOf(h.MAC, h.Addresses)
		}
		labels[device.ID], ids[device.ID] = h.Label(), idOf(device)
		var usage [2]status.Usage
		for d, direction := range out.Directions() {
			usage[d] = gauge.UsageOf(device.Recent[d], s.period)
			h.Usage, h.CapBPS, h.SentBytes, h.DroppedPackets = usage[d], int64(device.Terms.Limits[d]), uint64(device.Total[d].Bytes), device.Total[d].Dropped
			if h.SentBytes > 0 {
				direction.Hosts = append(direction.Hosts, h)
			}
		}
		if device.Sent() > 0 || device.Terms.Paused {
			out.Devices = append(out.Devices, status.Device{
				Name: h.Label(), Addresses: h.Addresses, Download: usage[track.Download], Upload: usage[track.Upload], SentBytes: uint64(device.Sent()),
				WiFi: s.wifi[device.ID], ID: ids[device.ID], MAC: h.MAC, Configured: device.Configured, Self: device.Self, OrderKey: device.Terms.Order,
				KnownAs: addressesOf(device), Paused: device.Terms.Paused, OwnMAC: h.MAC != "" && !device.Latest().SharedMAC,
				Total:  [2]shaper.Bytes{device.Total[track.Download].Bytes, device.Total[track.Upload].Bytes},
				Recent: [2]shaper.Bytes{device.Recent[track.Download].Bytes, device.Recent[track.Upload].Bytes},
			})
		}
	}
	for _, direction := range out.Directions() {
		slices.SortStableFunc(direction.Hosts, func(a, b status.Host) int { return cmp.Compare(b.SentBytes, a.SentBytes) })
	}
	slices.SortStableFunc(out.Devices, gauge.BusierFirst)
	return labels, ids
}

func addressesOf(d *track.Device) (all []netip.Addr) {
	for i := range d.Hosts {
		all = append(append(all, d.Hosts[i].Addr), d.Hosts[i].Addresses...)
	}
	return all
}

// idOf is what Identify knows a device by.
func idOf(d *track.Device) status.DeviceID {
	switch latest := d.Latest(); {
	case d.Name != "":
		return status.DeviceID(d.Name)
	case latest.HasMAC() && !latest.SharedMAC:
		return status.DeviceID(net.HardwareAddr(latest.MAC[:]).String())
	default:
		return status.DeviceID(latest.Addr.String())
	}
}

func hostStatus(d *track.Device) status.Host {
	h := status.Host{Name: d.Name, Configured: d.Configured, Weight: d.Terms.Weight}
	if latest := d.Latest(); latest.HasMAC() {
		h.MAC = net.HardwareAddr(latest.MAC[:]).String()
	}
	for _, host := range slices.SortedFunc(slices.Values(d.Hosts), func(a, b track.Host) int { return a.Addr.Compare(b.Addr) }) {
		h.Addresses = append(h.Addresses, host.Addr.String())
	}
	return h
}

func stateOf(f *sched.FlowStats) string {
	switch {
	case f.New:
		return "new"
	case f.Guarded:
		return "guarded"
	case f.Stream:
		return "stream"
	}
	return "established"
}

func describeQueues(d *status.Direction, queues *sched.Stats) {
	d.MemoryBytes, d.MemoryLimit = int64(queues.Memory), int64(queues.MemoryLimit)
	for _, t := range queues.Tins {
		d.BacklogBytes += int64(t.BacklogBytes)
		d.Prompt.Packets, d.Prompt.Time = d.Prompt.Packets+t.PromptPackets, d.Prompt.Time+t.PromptWait
		d.Tins = append(d.Tins, status.Tin{
			Name: t.Name, ThresholdBPS: int64(t.Threshold), TargetMS: status.Millis(t.Target), IntervalMS: status.Millis(t.Interval),
			PeakDelayMS: status.Millis(t.PeakDelay), MeanDelayMS: status.Millis(t.MeanDelay), BaseDelayMS: status.Millis(t.BaseDelay),
			BacklogBytes: int64(t.BacklogBytes), SentPackets: t.SentPackets, SentBytes: uint64(t.SentBytes),
			CoDelDrops: t.Drops[sched.DropCoDel], BLUEDrops: t.Drops[sched.DropBLUE], OverflowDrops: t.Drops[sched.DropOverflow], FilteredACKs: t.Drops[sched.DropAck],
			Marks: t.Marks, Collisions: t.Collisions, Handovers: t.Handovers, GuardedPackets: t.GuardedPackets, NQBPackets: t.NQBPackets, NQBDrops: t.NQBDrops,
			SparseFlows: t.SparseFlows, BulkFlows: t.BulkFlows, UnresponsiveFlows: t.UnresponsiveFlows, NewFlows: t.NewFlows, GuardedFlows: t.GuardedFlows,
		})
	}
}
