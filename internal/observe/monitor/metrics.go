package monitor

import (
	"cmp"
	"maps"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"confucius-gw/internal/observe/status"
)

const maxUnconfigured = 64

// collector turns a status into metrics. Labels are bounded: two directions, eight tins, the devices
// that the config names, and maxUnconfigured others.
type collector func() status.Status

// Describe is empty, as the tins and devices change with a reload.
func (collector) Describe(chan<- *prometheus.Desc) {}

// series sends metrics that share labels.
type series struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (s series) with(name, value string) series {
	labels := prometheus.Labels{name: value}
	maps.Copy(labels, s.labels)
	return series{s.out, labels}
}

func (s series) send(kind prometheus.ValueType, name, help string, value float64) {
	s.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("confucius_"+name, help, nil, s.labels), kind, value)
}

func (s series) gauge(name, help string, value float64) {
	s.send(prometheus.GaugeValue, name, help, value)
}

func (s series) counter(name, help string, value uint64) {
	s.send(prometheus.CounterValue, name+"_total", help, float64(value))
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	now, s := c(), series{out: out}
	s.with("interface", now.Interface).with("version", now.Version).gauge("info", "Always 1.", 1)
	s.gauge("shaping", "1 while the interface is being shaped.", truth(now.Health() == nil))
	s.gauge("call_delay_seconds", "What queues would add to a call's round trip.", now.Verdict.CallDelayMS/1000)
	s.gauge("call_wifi_delay_seconds", "The part of that which is on Wi-Fi.", now.Verdict.WiFiDelayMS/1000)
	s.gauge("wifi_limited_devices", "Devices whose Wi-Fi is what limits them.", float64(len(now.Verdict.WiFi)))
	s.gauge("calls", "Calls and games under way.", float64(len(now.Calls)))
	for _, p := range now.Problems {
		s.with("id", string(p.ID)).gauge("problem", "1 for each problem that status lists.", 1)
	}
	for _, p := range now.Hints {
		s.with("id", string(p.ID)).gauge("hint", "1 for each hint that status lists.", 1)
	}
	s.with("direction", "download").direction(&now.Download)
	s.with("direction", "upload").direction(&now.Upload)
	s.devices(now.Devices)
}

// devices picks those that have sent most since the start, which changes less than who is busy now.
func (s series) devices(all []status.Device) {
	unconfigured, sent := 0, map[status.DeviceID]bool{}
	for _, d := range slices.SortedStableFunc(slices.Values(all), func(a, b status.Device) int { return cmp.Compare(b.SentBytes, a.SentBytes) }) {
		if !d.Configured {
			unconfigured++
		}
		if sent[d.ID] || !d.Configured && unconfigured > maxUnconfigured {
			continue
		}
		sent[d.ID] = true
		own := s.with("id", string(d.ID))
		own.with("name", d.Name).with("mac", d.MAC).gauge("lan_device_info", "Always 1.", 1)
		own.gauge("lan_device_paused", "1 while a command or a schedule pauses it.", truth(d.Paused))
		for way, direction := range []string{"download", "upload"} {
			own.with("direction", direction).counter("lan_device_sent_bytes", "IP bytes of a device.", uint64(d.Total[way]))
		}
		if d.WiFi.RateBPS != 0 {
			own.gauge("lan_device_wifi_rate_bytes_per_second", "What its Wi-Fi carries, if that is less than the line.", float64(d.WiFi.RateBPS)/8)
		}
	}
}

func (s series) direction(d *status.Direction) {
	s.gauge("rate_bits_per_second", "The shaper's rate; 0 is unlimited.", float64(d.RateBPS))
	s.gauge("rate_bytes_per_second", "The same in bytes.", float64(d.RateBPS)/8)
	s.counter("paused_packets", "Packets of paused devices.", d.PausedPackets)
	s.counter("sent_packets", "Packets sent on.", d.SentPackets)
	s.counter("sent_bytes", "IP bytes sent on.", d.SentBytes)
	s.counter("dropped_packets", "Packets dropped by AQM or overflow.", d.DroppedPackets)
	s.counter("bypassed_packets", "Packets that went their normal way, unshaped.", d.BypassedPackets)
	s.counter("overrun_packets", "Packets lost because the gateway did not read in time.", d.OverrunPackets)
	s.counter("refused_packets", "Packets that could not be read or written.", d.RefusedPackets)
	s.gauge("backlog_bytes", "Bytes queued.", float64(d.BacklogBytes))
	s.gauge("queue_memory_bytes", "Memory that queued packets take.", float64(d.MemoryBytes))
	s.gauge("loop_cpu_ratio", "The part of a core that the packet loop uses.", d.CPU)
	if d.Auto != nil {
		s.gauge("auto_delay_seconds", "The queue beyond the gateway.", d.Auto.DelayMS/1000)
		s.gauge("auto_capacity_bits_per_second", "The capacity that auto last settled on; 0 until then.", float64(d.Auto.CapacityBPS))
		s.gauge("auto_capacity_bytes_per_second", "The same in bytes.", float64(d.Auto.CapacityBPS)/8)
	}
	if d.Line.Sampled {
		s.gauge("line_delay_seconds", "The queue beyond the gateway, at any rate.", d.Line.DelayMS/1000)
	}
	if p := d.Pacing; p != nil {
		s.gauge("pacing_waiting_packets", "Requests and acknowledgements being held.", float64(p.WaitingPackets))
		s.gauge("pacing_waiting_bytes", "Their size.", float64(p.WaitingBytes))
		s.counter("pacing_held_packets", "Requests and acknowledgements that were held.", p.HeldPackets)
		s.send(prometheus.CounterValue, "pacing_held_seconds_total", "The time for which they were held.", p.HeldSeconds)
		s.gauge("pacing_longest_hold_seconds", "The longest hold in the last minute or two.", p.LongestHoldMS/1000)
	}
	if d.Zhuge != nil {
		s.counter("zhuge_held_packets", "Feedback packets held.", d.Zhuge.HeldPackets)
		s.counter("zhuge_reports", "TWCC reports written.", d.Zhuge.Reports)
	}
	for i := range d.Tins {
		s.with("tin", d.Tins[i].Name).tin(&d.Tins[i])
	}
	for _, h := range d.Hosts {
		if h.Configured {
			s.with("device", h.Name).counter("device_sent_bytes", "IP bytes of a configured device.", h.SentBytes)
		}
	}
}

func (s series) tin(t *status.Tin) {
	s.counter("tin_sent_bytes", "IP bytes sent on.", t.SentBytes)
	s.counter("tin_marks", "Packets marked with ECN.", t.Marks)
	s.counter("tin_collisions", "Packets that had to share another flow's queue.", t.Collisions)
	s.counter("tin_nqb_packets", "Packets with DSCP 45 that were sent.", t.NQBPackets)
	s.counter("tin_nqb_drops", "Packets with DSCP 45 that were dropped.", t.NQBDrops)
	s.counter("tin_guard_handovers", "Times that the guard began to help a flow.", t.Handovers)
	for cause, n := range map[string]uint64{"codel": t.CoDelDrops, "blue": t.BLUEDrops, "overflow": t.OverflowDrops, "ack_filter": t.FilteredACKs} {
		s.with("cause", cause).counter("tin_drops", "Packets dropped.", n)
	}
	for kind, ms := range map[string]float64{"base": t.BaseDelayMS, "mean": t.MeanDelayMS, "peak": t.PeakDelayMS} {
		s.with("kind", kind).gauge("tin_delay_seconds", "Moving averages of the time in the queue.", ms/1000)
	}
	for state, n := range map[string]int{"sparse": t.SparseFlows, "bulk": t.BulkFlows, "unresponsive": t.UnresponsiveFlows, "new": t.NewFlows, "guarded": t.GuardedFlows} {
		s.with("state", state).gauge("tin_flows", "Flows active in the last second.", float64(n))
	}
}
