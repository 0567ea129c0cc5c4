package status

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"confucius-gw/shaper"
)

// shownRows bounds the hosts and the flows in the table. JSON has more.
const shownRows = 10

// WriteTable prints the summary, and then every counter.
func (s *Status) WriteTable(out io.Writer) error {
	if err := s.WriteSummary(out); err != nil {
		return err
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\nVersion %s, up %v. The totals below are of that time.\n", s.Version, time.Duration(s.UptimeSeconds)*time.Second)
	s.Download.write(w, "Download")
	s.Upload.write(w, "Upload")
	return w.Flush()
}

func (d *Direction) write(w io.Writer, title string) {
	if d.Mode == "off" {
		fmt.Fprintf(w, "\n%s: off\n", title)
		return
	}
	fmt.Fprintf(w, "\n%s: %v, %s\n", title, shaper.Rate(d.RateBPS), d.Scheduler)
	if d.Auto != nil {
		fmt.Fprintf(w, "  auto: %s\n", d.Auto.State)
	}
	if d.Line.Sampled {
		fmt.Fprintf(w, "  %.0f ms of queue beyond the gateway\n", d.Line.DelayMS)
	}
	if full := shaper.Rate(d.Line.FullAtBPS); full != 0 {
		fmt.Fprintf(w, "  the line was last full at %v\n", full)
	}
	fmt.Fprintf(w, "  sent %s in %d packets, dropped %d, memory %s of %s\n",
		Size(d.SentBytes), d.SentPackets, d.DroppedPackets, Size(d.MemoryBytes), Size(d.MemoryLimit))
	verdict := "keeps up"
	if !d.KeepsUp {
		verdict = "DOES NOT KEEP UP; lower the rate"
	}
	fmt.Fprintf(w, "  CPU %.0f%% of a core: %s. Packets bypassed %d, overrun %d, refused %d\n",
		100*d.CPU, verdict, d.BypassedPackets, d.OverrunPackets, d.RefusedPackets)
	if p := d.Pacing; p != nil {
		fmt.Fprintf(w, "  requests paced: %d packets held for %.0f ms on average, lately for up to %.0f ms; %d waiting now\n",
			p.HeldPackets, 1000*p.HeldSeconds/float64(max(p.HeldPackets, 1)), p.LongestHoldMS, p.WaitingPackets)
	}
	if z := d.Zhuge; z != nil {
		fmt.Fprintf(w, "  zhuge: %d flows, %d packets held, %d TWCC reports, median error %.0f ms\n", z.Flows, z.HeldPackets, z.Reports, z.ErrorMedianMS)
	}
	d.writeTins(w)
	if len(d.Hosts) > 0 {
		fmt.Fprintln(w, "\n  device\tsent\tdropped\tweight\tcap\taddresses")
	}
	for _, h := range d.Hosts[:min(len(d.Hosts), shownRows)] {
		fmt.Fprintf(w, "  %s\t%s\t%d\t%g\t%v\t%s\n", h.Label(), Size(h.SentBytes), h.DroppedPackets, h.Weight, shaper.Rate(h.CapBPS), strings.Join(h.Addresses, " "))
	}
	if len(d.Flows) > 0 {
		fmt.Fprintln(w, "\n  flow\tdevice\ttin\tstate\tweight\tage\tsent")
	}
	for _, f := range d.Flows[:min(len(d.Flows), shownRows)] {
		fmt.Fprintf(w, "  %s\t%s\t%s\t%s\t%.2f\t%.1fs\t%s\n", cmp.Or(f.LANFlow, f.Flow), f.Host, f.Tin, strings.TrimSpace(f.State+" "+f.Class), f.Weight, f.AgeSeconds, Size(f.SentBytes))
	}
}

func (d *Direction) writeTins(w io.Writer) {
	row := func(name string, cell func(*Tin) string) {
		fmt.Fprintf(w, "\n  %s", name)
		for i := range d.Tins {
			fmt.Fprintf(w, "\t%s", cell(&d.Tins[i]))
		}
	}
	row("tin", func(t *Tin) string { return t.Name })
	row("threshold", func(t *Tin) string { return shaper.Rate(t.ThresholdBPS).String() })
	row("target/interval ms", func(t *Tin) string { return fmt.Sprintf("%.1f/%.0f", t.TargetMS, t.IntervalMS) })
	row("delay base/mean/peak ms", func(t *Tin) string { return fmt.Sprintf("%.1f/%.1f/%.1f", t.BaseDelayMS, t.MeanDelayMS, t.PeakDelayMS) })
	row("backlog", func(t *Tin) string { return Size(t.BacklogBytes) })
	row("sent", func(t *Tin) string { return Size(t.SentBytes) })
	row("drops codel/blue/overflow", func(t *Tin) string { return fmt.Sprintf("%d/%d/%d", t.CoDelDrops, t.BLUEDrops, t.OverflowDrops) })
	row("ECN marks", func(t *Tin) string { return fmt.Sprint(t.Marks) })
	row("DSCP 45 sent/dropped", func(t *Tin) string { return fmt.Sprintf("%d/%d", t.NQBPackets, t.NQBDrops) })
	row("filtered ACKs", func(t *Tin) string { return fmt.Sprint(t.FilteredACKs) })
	row("flows sparse/bulk/unresponsive", func(t *Tin) string { return fmt.Sprintf("%d/%d/%d", t.SparseFlows, t.BulkFlows, t.UnresponsiveFlows) })
	row("flows new/guarded", func(t *Tin) string { return fmt.Sprintf("%d/%d", t.NewFlows, t.GuardedFlows) })
	row("guard handovers/packets", func(t *Tin) string { return fmt.Sprintf("%d/%d", t.Handovers, t.GuardedPackets) })
	row("hash collisions", func(t *Tin) string { return fmt.Sprint(t.Collisions) })
	fmt.Fprintln(w)
}

// Size writes a number of bytes, to three digits.
func Size[T int64 | uint64 | shaper.Bytes](n T) string {
	value, units := float64(n), []string{"B", "kB", "MB", "GB", "TB"}
	for value >= 999.5 && len(units) > 1 {
		value, units = value/1000, units[1:]
	}
	return fmt.Sprintf("%.3g %s", value, units[0])
}

// Millis converts a duration for a field whose name ends in _ms.
func Millis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
