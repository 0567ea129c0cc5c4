package lab

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
)

// Demo loads one page against one stream on three schedulers side by side, and then downloads beside a call on weak Wi-Fi.
func Demo(ctx context.Context, progress io.Writer) (*Result, error) {
	fmt.Fprint(progress, `This simulates a home with a 20 Mbit/s line. A cloud game is streaming at 16 Mbit/s, and then someone opens a 2 MB web page.
The same happens on three routers at once, which differ in how they choose the next packet to send:

  fifo       in order of arrival, as a plain router does
  fq         each connection in turn, as today's best shapers do
  confucius  this program: the page gets its share gradually, so that the game has time to adapt

`)
	result, err := show(ctx, progress, "page", Params{
		Parallel: 3, Systems: []testbed.System{"fifo", "fq", "confucius"}, Controllers: []traffic.Controller{traffic.Copa},
	})
	if err != nil {
		return nil, err
	}
	fmt.Fprint(progress, "Next a laptop has a call on weak Wi-Fi, of 10 Mbit/s, and starts four downloads. The queue is now in the access point.\n\n")
	wifi, err := show(ctx, progress, "wifi-call", Params{
		Parallel: 2, Systems: []testbed.System{"fq", "confucius"}, Controllers: []traffic.Controller{traffic.GCC},
		Only: "own downloads", Rate: usualRate, WiFi: mbits(10),
	})
	if err != nil {
		return nil, err
	}
	for _, row := range wifi.Rows {
		row.Case = demoWiFi
		result.Rows = append(result.Rows, row)
	}
	// Its runs share the machine, so one warning speaks for all.
	if len(result.Warnings)+len(wifi.Warnings) > 0 {
		result.Warnings = []string{"this machine was too busy to trust these figures. Stop other work, and run the demo again."}
	}
	result.Columns = append(result.Columns, slices.DeleteFunc(wifi.Columns, func(name string) bool { return slices.Contains(result.Columns, name) })...)
	return result, nil
}

const demoWiFi = "gcc on Wi-Fi"

// show runs a scenario, and prints dots meanwhile.
func show(ctx context.Context, progress io.Writer, name string, p Params) (result *Result, err error) {
	scenario, err := Find(name)
	if err != nil {
		return nil, err
	}
	p.warnsOfStrain = true
	fmt.Fprint(progress, "Running, in real time")
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	done := make(chan struct{})
	go func() {
		result, err = scenario.Run(ctx, p)
		close(done)
	}()
	for {
		select {
		case <-ticker.C:
			fmt.Fprint(progress, ".")
		case <-done:
			fmt.Fprint(progress, "\n\n")
			return result, err
		}
	}
}

// WriteMeaning says in plain words what the demo has measured.
func (r *Result) WriteMeaning(out io.Writer) error {
	var page, wifi string
	for _, row := range r.Rows {
		picture, kept := "never froze", row.Metrics["stream_kept_mbps"].Mean
		if stall := row.Metrics["stall_ms"].Mean; stall > 0 {
			picture = fmt.Sprintf("froze for %.2f s", stall/1000)
		}
		if row.Case == demoWiFi {
			wifi += fmt.Sprintf("  With %s the call %s and kept %.1f Mbit/s. The downloads had %.1f.\n", row.System, picture, kept, row.Metrics["downloads_mbps"].Mean)
		} else {
			page += fmt.Sprintf("  With %s the game %s and kept %.1f Mbit/s. The page took %.1f s.\n", row.System, picture, kept, row.Metrics["page_ms"].Mean/1000)
		}
	}
	_, err := fmt.Fprintf(out, `
What it means (the picture counts as frozen while its frames come over %d ms late):

%s
That is the trade: beside a stream that nearly fills the line, a page waits a little so that the picture need not.

On weak Wi-Fi, confucius sends no more than the laptop can take, so the downloads wait where the call can pass them:

%s
`, traffic.Late.Milliseconds(), page, wifi)
	return err
}
