package lab

import (
	"context"
	"fmt"
	"time"

	"github.com/prometheus/procfs"

	"confucius-gw/internal/lab/traffic"
)

// A browser takes a late wake-up for a queue, and cuts its bitrate. So its figures count only
// if the machine had time to spare, and was never away for as long as a freeze takes to begin.
const (
	mostBusy     = 0.9
	longestPause = 100 * time.Millisecond
	pauseCheck   = 20 * time.Millisecond
)

// strain is how hard the machine worked during a trial.
type strain struct {
	busy  float64 // the part of all cores' time
	pause time.Duration
}

// warning says why the trial cannot be trusted, or nothing.
func (s strain) warning() string {
	switch {
	case s.busy > mostBusy:
		return fmt.Sprintf("the machine was too busy to trust (its cores were %.0f%% in use); stop other work, and leave -parallel at 1", 100*s.busy)
	case s.pause > longestPause:
		return fmt.Sprintf("the machine was too busy to trust (the lab was held up for %v)", s.pause.Round(time.Millisecond))
	}
	return ""
}

// measureStrain watches the machine until ctx ends.
func measureStrain(ctx context.Context) (s strain) {
	idleBefore, allBefore := cpuSeconds()
	for last := time.Now(); traffic.Sleep(ctx, pauseCheck); last = time.Now() {
		s.pause = max(s.pause, time.Since(last)-pauseCheck)
	}
	if idle, all := cpuSeconds(); all > allBefore {
		s.busy = 1 - (idle-idleBefore)/(all-allBefore)
	}
	return s
}

// cpuSeconds sums over all cores since the machine started. Without /proc it returns zeros, and only pauses tell.
func cpuSeconds() (idle, all float64) {
	fs, err := procfs.NewDefaultFS()
	if err != nil {
		return 0, 0
	}
	stat, err := fs.Stat()
	if err != nil {
		return 0, 0
	}
	c := stat.CPUTotal
	idle = c.Idle + c.Iowait
	return idle, idle + c.User + c.Nice + c.System + c.IRQ + c.SoftIRQ + c.Steal
}
