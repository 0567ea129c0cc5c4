package lab

import (
	"context"
	"fmt"
	"io"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
)

// Demo loads one page against one stream on three schedulers side by side.
func Demo(ctx context.Context, progress io.Writer) (*Result, error) {
	scenario, err := Find("page")
	if err != nil {
		return nil, err
	}
	fmt.Fprintln(progress, "A 60 fps video stream runs on a 20 Mbit/s line, behind an ISP's queue, and then a 2 MB page loads over 20 connections.")
	fmt.Fprint(progress, "Running three schedulers side by side, in real time")
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	var result *Result
	done := make(chan error)
	go func() {
		var err error
		result, err = scenario.Run(ctx, Params{
			Parallel: 3, Systems: []testbed.System{"fifo", "fq", "confucius"}, Controllers: []traffic.Controller{traffic.Copa},
		})
		done <- err
	}()
	for {
		select {
		case <-ticker.C:
			fmt.Fprint(progress, ".")
		case err := <-done:
			fmt.Fprint(progress, "\n\n")
			return result, err
		}
	}
}
