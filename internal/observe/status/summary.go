package status

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"confucius-gw/shaper"
)

// Mbits writes a rate in Mbit/s, to three digits or so.
func Mbits[T int64 | shaper.Rate](bps T) string {
	value, decimals := float64(bps)/1e6, 2
	if value >= 100 {
		decimals = 0
	} else if value >= 1 {
		decimals = 1
	}
	text := strconv.FormatFloat(value, 'f', decimals, 64)
	if decimals > 0 {
		text = strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
	}
	return text
}

// WriteSummary prints the verdict, the calls and the devices.
func (s *Status) WriteSummary(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	state := "shaping"
	if slices.ContainsFunc(s.Problems, func(p Problem) bool { return p.ID == NotShaping }) {
		state = "NOT SHAPING"
	} else if err := s.Health(); err != nil {
		state = err.Error()
	}
	fmt.Fprintf(w, "%s: %s. %s\n", cmp.Or(s.Interface, "WAN"), state, s.Verdict.Summary)
	if s.Shaping {
		fmt.Fprintf(w, "Download:\t%s\nUpload:\t%s\n%s\n", s.Download.load(), s.Upload.load(), s.Verdict.delay())
	}
	for _, sentence := range s.Verdict.WiFi {
		fmt.Fprintln(w, sentence)
	}
	for i := range s.Orders {
		fmt.Fprintln(w, s.Orders[i].Sentence())
	}
	for _, p := range s.Problems {
		fmt.Fprintf(w, "\nProblem (%s): %s.\nRemedy: %s.\n", p.ID, p.Message, p.Remedy)
	}
	for _, p := range s.Hints {
		fmt.Fprintf(w, "\nHint (%s): %s.\nRemedy: %s.\n", p.ID, p.Message, p.Remedy)
	}
	if len(s.Calls) > 0 {
		fmt.Fprintln(w, "\nCall or game\tdown Mbit/s\tup Mbit/s\twaits here\ton Wi-Fi\tloss\tprotected")
	}
	for _, c := range s.Calls[:min(len(s.Calls), shownRows)] {
		fmt.Fprintf(w, "%s\t%s\t%s\t%.0f ms\t%.0f ms\t%.1f%%\t%d×\n", cmp.Or(c.Device, c.Flow), Mbits(c.Download.NowBPS), Mbits(c.Upload.NowBPS),
			c.Download.DelayMS+c.Upload.DelayMS, c.WiFi.DelayMS, max(c.Download.LossPercent, c.Upload.LossPercent), c.Protected)
	}
	if len(s.Devices) > 0 {
		fmt.Fprintln(w, "\nDevice\tdown Mbit/s\tup Mbit/s\ttoday\tMAC")
	}
	for _, d := range s.Devices[:min(len(s.Devices), shownRows)] {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", d.Name, Mbits(d.Download.NowBPS), Mbits(d.Upload.NowBPS), Size(d.TodayBytes), d.MAC)
	}
	return w.Flush()
}

// shownMulticast is more than devices take to find each other.
const shownMulticast = 100 * shaper.Kbit

func (d *Direction) load() string {
	now := Mbits(d.NowBPS)
	if d.MulticastBPS >= int64(shownMulticast) {
		now += " + " + Mbits(d.MulticastBPS) + " (multicast)"
	}
	switch {
	case d.Mode == "off":
		return "off"
	case d.RateBPS == 0 && d.Auto != nil:
		return now + " Mbit/s; auto has set no limit yet"
	case d.RateBPS == 0:
		return now + " Mbit/s, unlimited"
	case d.Auto != nil:
		return fmt.Sprintf("%s of %s Mbit/s, set by auto", now, Mbits(d.RateBPS))
	}
	return fmt.Sprintf("%s of %s Mbit/s", now, Mbits(d.RateBPS))
}

// shownWiFiMS is more than a cable seems to have.
const shownWiFiMS = 2

func (v *Verdict) delay() string {
	var wifi string
	if v.WiFiDelayMS >= shownWiFiMS {
		wifi = fmt.Sprintf(", %.0f on Wi-Fi", v.WiFiDelayMS)
	}
	if !v.ISPSeen {
		return fmt.Sprintf("A call would wait %.0f ms in the gateway%s. The ISP's queue cannot be seen in the present traffic.", v.GatewayDelayMS, wifi)
	}
	return fmt.Sprintf("A call would wait %.0f ms in queues: %.0f in the gateway%s and %.0f at the ISP.", v.CallDelayMS, v.GatewayDelayMS, wifi, v.ISPDelayMS)
}

// Rates gives both rates as they would be set.
func (s *Status) Rates() string {
	speed := func(d *Direction) string {
		if d.Mode != "fixed" {
			return d.Mode
		}
		return shaper.Rate(d.RateBPS).String()
	}
	return fmt.Sprintf("download %s, upload %s", speed(&s.Download), speed(&s.Upload))
}
