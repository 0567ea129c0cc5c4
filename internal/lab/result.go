package lab

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/observe/status"
)

// Result is a scenario's outcome. The JSON names are public interface.
type Result struct {
	Scenario   string   `json:"scenario"`
	About      string   `json:"about"`
	Stack      string   `json:"stack"` // "kernel" or "netstack"
	RateBPS    int64    `json:"rate_bps"`
	RTTMS      float64  `json:"rtt_ms"`
	ISPRateBPS int64    `json:"isp_rate_bps"` // 0 if it has no queue, or one that the scenario sets
	ISPQueueMS float64  `json:"isp_queue_ms"`
	Repeats    int      `json:"repeats"`
	Rows       []Row    `json:"rows"`
	Warnings   []string `json:"warnings,omitempty"`
	Columns    []string `json:"-"`

	ownISP bool
}

// Row is one case on one system.
type Row struct {
	Case      string            `json:"case"`
	System    testbed.System    `json:"system"`
	Metrics   map[string]Spread `json:"metrics"`
	Timelines []Timeline        `json:"-"` // of the repeat in the middle by the first metric
}

// Spread is one figure over the repeats.
type Spread struct {
	Mean   float64   `json:"mean"`
	Min    float64   `json:"min"`
	Max    float64   `json:"max"`
	Values []float64 `json:"values"`
}

// Timeline is a stream around a disturbance, which comes at 0 s.
type Timeline struct {
	Label        string
	FrameDelay   []Point // ms
	Stream, Page []Point // Mbit/s
}

// Point is a value at a time in seconds.
type Point struct{ X, Y float64 }

func newResult(s *Scenario, p *Params) *Result {
	r := &Result{Scenario: s.Name, About: s.About, Stack: "netstack", RateBPS: int64(p.Rate), RTTMS: status.Millis(p.RTT), Repeats: p.Repeats}
	r.ISPRateBPS, r.ISPQueueMS, r.ownISP = int64(p.Rate.Times(p.ISP.Headroom)), status.Millis(p.ISP.Queue), s.ownISP
	if p.Kernel {
		r.Stack = "kernel"
	}
	return r
}

func (r *Result) add(label string, repeats []*trial) {
	row := Row{Case: label, System: repeats[0].spec.System, Metrics: map[string]Spread{}}
	for i, t := range repeats {
		for _, warning := range t.warnings {
			r.Warnings = append(r.Warnings, fmt.Sprintf("%s with %s, run %d: %s", label, row.System, i+1, warning))
		}
		for _, reading := range t.readings {
			s := row.Metrics[reading.name]
			s.Values = append(s.Values, reading.value)
			s.Mean, s.Min, s.Max = s.Mean+(reading.value-s.Mean)/float64(len(s.Values)), slices.Min(s.Values), slices.Max(s.Values)
			row.Metrics[reading.name] = s
			if !slices.Contains(r.Columns, reading.name) {
				r.Columns = append(r.Columns, reading.name)
			}
		}
	}
	slices.SortFunc(repeats, func(a, b *trial) int { return int(1000 * (a.readings[0].value - b.readings[0].value)) })
	row.Timelines = repeats[len(repeats)/2].timelines
	r.Rows = append(r.Rows, row)
}

// String gives the mean, and the range if there is one.
func (s Spread) String() string {
	digits := 0
	if size := max(math.Abs(s.Min), s.Max); size > 0 {
		digits = min(max(2-int(math.Floor(math.Log10(size))), 0), 3)
	}
	show := func(v float64) string { return strconv.FormatFloat(v, 'f', digits, 64) }
	switch {
	case len(s.Values) == 0:
		return "-"
	case show(s.Min) == show(s.Max):
		return show(s.Mean)
	}
	return fmt.Sprintf("%s (%s–%s)", show(s.Mean), show(s.Min), show(s.Max))
}

// Setting describes how the scenario was run.
func (r *Result) Setting() string {
	text := fmt.Sprintf("%g Mbit/s, %g ms, %s TCP", float64(r.RateBPS)/1e6, r.RTTMS, r.Stack)
	switch {
	case r.ownISP:
		text += ", the scenario's own queue at the ISP"
	case r.ISPRateBPS == 0:
		text += ", no queue at the ISP"
	default:
		text += fmt.Sprintf(", an ISP of %.4g Mbit/s with %g ms of queue", float64(r.ISPRateBPS)/1e6, r.ISPQueueMS)
	}
	if r.Repeats > 1 {
		text += fmt.Sprintf("; mean and range of %d runs", r.Repeats)
	}
	return text
}

var units = strings.NewReplacer("_ms", " (ms)", "_mbps", " (Mbit/s)", "_pct", " (%)", "_", " ")

// Cells returns the table, headings first.
func (r *Result) Cells() [][]string {
	cells := [][]string{{"case", "system"}}
	for _, name := range r.Columns {
		cells[0] = append(cells[0], units.Replace(name))
	}
	for _, row := range r.Rows {
		line := []string{row.Case, string(row.System)}
		for _, name := range r.Columns {
			line = append(line, row.Metrics[name].String())
		}
		cells = append(cells, line)
	}
	return cells
}

// WriteTable prints the result for people.
func (r *Result) WriteTable(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s: %s\n\n", r.Scenario, r.Setting())
	for _, line := range r.Cells() {
		fmt.Fprintln(w, strings.Join(line, "\t"))
	}
	for _, warning := range r.Warnings {
		fmt.Fprintln(w, "Warning:", warning)
	}
	return w.Flush()
}
