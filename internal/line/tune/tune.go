// Package tune finds a line's fixed rates by watching speed tests that the user runs: one without shaping, then one with.
package tune

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"confucius-gw/internal/line/search"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const (
	// A rate is good if the delay under load stays within this and the time of two packets. If not it is lowered, a few times.
	goodDelay  = 20 * time.Millisecond
	twoPackets = shaper.Bytes(3000)
	lowerTo    = 0.93
	maxRounds  = 3
)

var names = [2]string{"download", "upload"}

// Gateway puts rates in force for a moment, waits for PollEvery, and returns its status.
type Gateway func(ctx context.Context, rates [2]shaper.Rate) (status.Status, error)

// Run talks the user through it. Once it has seen a speed test, it prints the rates under the heading however it ends, and returns them; 0 is untested.
func Run(ctx context.Context, gateway Gateway, heading string, out io.Writer) (rates [2]shaper.Rate, err error) {
	fmt.Fprintln(out, "Shaping is off for now. Run any speed test, on a device with a cable if you can, and keep other use of the line low.")
	bare, err := watch(ctx, gateway, [2]shaper.Rate{}, [2]bool{true, true})
	if err != nil {
		return rates, err
	}
	var open [2]bool // whether a rate has yet to prove itself
	for d, r := range bare {
		if r.report(out, d); r.rate != 0 {
			rates[d], open[d] = search.Suggest(d, r.rate), true
		}
	}
	var shaped [2]result
	for round := 1; open != [2]bool{} && err == nil; round++ {
		fmt.Fprintf(out, "\nShaping is on, at %v down and %v up. Run the speed test again.\n", rates[0], rates[1])
		var results [2]result
		results, err = watch(ctx, gateway, rates, open)
		for d, r := range results {
			if !open[d] || err != nil {
				continue
			}
			r.report(out, d)
			shaped[d] = r
			if open[d] = r.delay > goodDelay+rates[d].TimeFor(twoPackets) && round < maxRounds; open[d] {
				rates[d], shaped[d] = search.Round(rates[d].Times(lowerTo)), result{}
			}
		}
	}
	conclude(out, heading, bare, shaped, rates)
	if errors.Is(err, errNoTest) {
		return rates, nil // the rates are marked as untried
	}
	return rates, err
}

func (r *result) report(out io.Writer, direction int) {
	switch {
	case r.rate == 0:
		fmt.Fprintf(out, "  %-9s not tested\n", names[direction]+":")
	case !r.seen:
		fmt.Fprintf(out, "  %-9s %s Mbit/s; its delay could not be seen\n", names[direction]+":", status.Mbits(r.rate))
	default:
		fmt.Fprintf(out, "  %-9s %s Mbit/s, and a call would wait %d ms\n", names[direction]+":", status.Mbits(r.rate), r.delay.Milliseconds())
	}
	if r.boost != 0 {
		fmt.Fprintf(out, "  %-9s that is after a boost of %s Mbit/s in the first seconds\n", "", status.Mbits(r.boost))
	}
}

func conclude(out io.Writer, heading string, bare, shaped [2]result, rates [2]shaper.Rate) {
	if slices.ContainsFunc(bare[:], func(r result) bool { return r.brief && r.boost == 0 }) {
		fmt.Fprintln(out, "\nSome lines have a boost for their first seconds, which a test this short cannot show. If a long download slows down, tune with that.")
	}
	fmt.Fprintln(out, "\n"+heading)
	for d, rate := range rates {
		if rate == 0 {
			continue
		}
		fmt.Fprintf(out, "\n[%s]\nrate = \"%v\"", names[d], rate)
		switch {
		case bare[d].seen && bare[d].delay <= goodDelay:
			fmt.Fprint(out, "  # no queue formed without shaping; if the test was slower than your line, as on Wi-Fi, this is too low")
		case !shaped[d].seen:
			fmt.Fprint(out, "  # its delay has not been checked")
		case shaped[d].delay > goodDelay+rate.TimeFor(twoPackets):
			fmt.Fprint(out, `  # the delay stayed high; if the line's speed varies, use "auto"`)
		}
		fmt.Fprintln(out)
	}
}
