package engine

import (
	"cmp"
	"net"
	"net/netip"
	"slices"

	"confucius-gw/conf"
	"confucius-gw/internal/observe/status"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const topFlows = 32

// Snapshot is a copy of a pipeline's state. Taking it is quick; Status does the formatting, on any goroutine.
type Snapshot struct {
	head    status.Direction
	stages  []sched.Stats // the line's first
	hosts   []hostRecord
	devices map[string]status.Host // what the config says of each device
}

// Snapshot copies the pipeline's state.
func (p *Pipeline) Snapshot(now shaper.Instant) Snapshot {
	s := Snapshot{
		head: status.Direction{
			Mode: string(p.settings.Speed.Mode), RateBPS: int64(p.Rate()), Scheduler: string(p.settings.Queue.Kind),
			SentPackets: p.sentPackets, SentBytes: p.sentBytes, WireBytes: uint64(p.sentWire), DroppedPackets: p.dropped, FilteredACKs: p.filtered,
		},
		stages:  []sched.Stats{p.main.queue.Stats(now, topFlows)},
		hosts:   slices.Clone(p.hosts.list),
		devices: map[string]status.Host{},
	}
	for i := range s.hosts {
		s.hosts[i].addresses = slices.Clone(s.hosts[i].addresses)
	}
	for i, c := range p.caps {
		s.devices[p.cfg.Devices[i].Name] = p.describe(&p.cfg.Devices[i])
		if c != nil {
			s.stages = append(s.stages, c.queue.Stats(now, 0))
		}
	}
	return s
}

func (p *Pipeline) describe(d *conf.Device) status.Host {
	return status.Host{Configured: true, Weight: d.Weight, CapBPS: int64(p.capOf(d))}
}

// HostOf names a packet's LAN host.
func (p *Pipeline) HostOf(packet *sched.Packet) string {
	h := &p.hosts.list[packet.Owner]
	return cmp.Or(h.name, h.last.Addr.String())
}

// TinOf names a packet's tin.
func (p *Pipeline) TinOf(packet *sched.Packet) string { return p.tins.List[packet.Tin].Name }

// Status formats the snapshot.
func (s *Snapshot) Status() status.Direction {
	return s.NamedStatus(func(string, []string) string { return "" })
}

// NamedStatus does so with names for the hosts that the config does not name, given their MAC and addresses.
func (s *Snapshot) NamedStatus(nameOf func(mac string, addresses []string) string) status.Direction {
	d := s.head
	d.Hosts, d.Flows = []status.Host{}, []status.Flow{}
	for _, t := range s.stages[0].Tins {
		d.Tins = append(d.Tins, tinStatus(&t))
		d.Prompt.Packets, d.Prompt.Time = d.Prompt.Packets+t.PromptPackets, d.Prompt.Time+t.PromptWait
	}
	for _, stage := range s.stages {
		d.MemoryBytes += int64(stage.Memory)
		d.MemoryLimit += int64(stage.MemoryLimit)
		for i := range stage.Tins {
			addQueue(&d.Tins[i], &stage.Tins[i])
			d.BacklogBytes += int64(stage.Tins[i].BacklogBytes)
		}
	}
	labels := make([]string, len(s.hosts))
	for n := 1; n < len(s.hosts); n++ {
		h := s.hostStatus(&s.hosts[n])
		h.Name = cmp.Or(h.Name, nameOf(h.MAC, h.Addresses))
		if labels[n] = h.Label(); h.SentBytes > 0 {
			d.Hosts = append(d.Hosts, h)
		}
	}
	slices.SortFunc(d.Hosts, func(a, b status.Host) int { return cmp.Compare(b.SentBytes, a.SentBytes) })
	for _, f := range s.stages[0].Flows {
		d.Flows = append(d.Flows, status.Flow{
			Key: f.Key, Flow: f.Key.String(), Host: labels[f.Owner], Tin: f.Tin, State: stateOf(&f), Class: f.Class, Weight: f.Weight,
			AgeSeconds: f.Age.Seconds(), SentBytes: int64(f.Sent), BacklogBytes: int64(f.Backlog),
		})
	}
	for _, f := range s.stages[0].Calls {
		d.Senders = append(d.Senders, status.Sender{Fate: f.Fate, Key: f.Key, Host: labels[f.Owner], Age: f.Age, Sent: f.Sent, Stream: f.Stream})
	}
	return d
}

func (s *Snapshot) hostStatus(r *hostRecord) status.Host {
	h, configured := s.devices[r.name]
	if !configured {
		h.Weight = 1
	}
	h.Name, h.SentBytes, h.DroppedPackets = r.name, r.sent, r.dropped
	h.ID, h.Waits = uint64(r.id), r.waits
	if r.last.MAC != [6]byte{} {
		h.MAC = net.HardwareAddr(r.last.MAC[:]).String()
	}
	for _, addr := range slices.SortedFunc(slices.Values(r.addresses), netip.Addr.Compare) {
		h.Addresses = append(h.Addresses, addr.String())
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

func tinStatus(t *sched.TinStats) status.Tin {
	return status.Tin{
		Name: t.Name, ThresholdBPS: int64(t.Threshold), TargetMS: status.Millis(t.Target), IntervalMS: status.Millis(t.Interval),
		PeakDelayMS: status.Millis(t.PeakDelay), MeanDelayMS: status.Millis(t.MeanDelay), BaseDelayMS: status.Millis(t.BaseDelay),
		SentPackets: t.SentPackets, SentBytes: uint64(t.SentBytes), NQBPackets: t.NQBPackets,
		SparseFlows: t.SparseFlows, BulkFlows: t.BulkFlows, UnresponsiveFlows: t.UnresponsiveFlows, NewFlows: t.NewFlows, GuardedFlows: t.GuardedFlows,
	}
}

// addQueue adds what counts wherever it happens, at a device's cap or at the line.
func addQueue(sum *status.Tin, t *sched.TinStats) {
	sum.BacklogBytes += int64(t.BacklogBytes)
	sum.CoDelDrops += t.Drops[sched.DropCoDel]
	sum.BLUEDrops += t.Drops[sched.DropBLUE]
	sum.OverflowDrops += t.Drops[sched.DropOverflow]
	sum.FilteredACKs += t.Drops[sched.DropAck]
	sum.NQBDrops += t.NQBDrops
	sum.Marks += t.Marks
	sum.Collisions += t.Collisions
	sum.Handovers += t.Handovers
	sum.GuardedPackets += t.GuardedPackets
}
