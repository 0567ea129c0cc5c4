package ledger

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const (
	letters  = "ABCDEFGH" // stand for the busiest devices in the graph
	theRest  = "."
	barWidth = 50

	// A longer period has a bar for each day.
	hourlyUpTo = 72 * time.Hour

	dayLayout, timeLayout = "Mon 2 Jan", "Mon 2 Jan 15:04"
)

// WriteText prints a full report, with its times in a zone.
func (r *Report) WriteText(out io.Writer, zone *time.Location) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "From %s to %s\n\n", r.From.In(zone).Format(timeLayout), r.To.In(zone).Format(timeLayout+" MST"))
	if len(r.Devices) == 0 {
		fmt.Fprintln(w, "No device has used the line.")
	} else {
		fmt.Fprintln(w, "  Device\tdown\tup\tMAC")
	}
	for i, d := range r.Devices {
		fmt.Fprintf(w, "%s %s\t%s\t%s\t%s\n", letterOf(i), d.Name, status.Size(d.Download), status.Size(d.Upload), d.MAC)
	}
	r.writeGraph(w, zone)
	if len(r.Log) == 0 {
		fmt.Fprintln(w, "\nThere were no calls or problems.")
	} else {
		fmt.Fprintln(w, "\nCalls and problems; ! marks trouble")
	}
	for _, e := range slices.Backward(r.Log) {
		e.write(w, zone)
	}
	return w.Flush()
}

func letterOf(device int) string {
	if device < len(letters) {
		return letters[device : device+1]
	}
	return theRest
}

// bar is a line of the graph.
type bar struct {
	label string
	parts [len(letters) + 1]shaper.Bytes
	sum   shaper.Bytes
}

func (r *Report) writeGraph(w io.Writer, zone *time.Location) {
	layout, step := timeLayout, "hour"
	if r.To.Sub(r.From) > hourlyUpTo {
		layout, step = dayLayout, "day"
	}
	var bars []bar
	var longest shaper.Bytes
	for h := range int(r.To.Sub(r.From)/time.Hour) + 1 {
		if label := r.From.Add(time.Duration(h) * time.Hour).In(zone).Format(layout); len(bars) == 0 || bars[len(bars)-1].label != label || step == "hour" {
			bars = append(bars, bar{label: label})
		}
		b := &bars[len(bars)-1]
		for i, d := range r.Devices {
			if d.Hours != nil && h < len(d.Hours.Download) {
				bytes := d.Hours.Download[h] + d.Hours.Upload[h]
				b.parts[min(i, len(letters))] += bytes
				b.sum += bytes
			}
		}
		longest = max(longest, b.sum)
	}
	if longest > 0 {
		fmt.Fprintf(w, "\nEach %s in which the line was used, down and up together\n", step)
	}
	for _, b := range slices.DeleteFunc(bars, func(b bar) bool { return b.sum == 0 }) {
		var drawn string
		var sofar shaper.Bytes
		for i, part := range b.parts {
			sofar += part
			drawn += strings.Repeat(letterOf(i), int(float64(sofar)/float64(longest)*barWidth+0.5)-len(drawn))
		}
		fmt.Fprintf(w, "%s\t%s\t%s\n", b.label, status.Size(b.sum), drawn)
	}
}

func (e *Entry) write(w io.Writer, zone *time.Location) {
	mark, lasted := " ", calendar.ShowLength(time.Duration(e.Seconds)*time.Second)
	if e.Trouble {
		mark = "!"
	}
	if e.Ongoing {
		lasted += " so far"
	}
	what := fmt.Sprintf("a problem (%s)", e.Problem)
	switch e.Kind {
	case Call:
		what = fmt.Sprintf("%s's call or game; worst wait %.0f ms, worst loss %.1f%%", e.Device, e.WorstWaitMS, e.WorstLossPercent)
	case Delay:
		what = fmt.Sprintf("delay of up to %.0f ms", e.WorstWaitMS)
	}
	fmt.Fprintf(w, "%s %s, %s: %s\n    %s\n", mark, e.At.In(zone).Format(timeLayout), lasted, what, e.Sentence)
}
