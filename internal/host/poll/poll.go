// Package poll waits for a descriptor or a deadline, with a precision that Go's timers lack:
// a 120 µs time.Sleep wakes about a millisecond late.
package poll

import (
	"fmt"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/rawfile"

	"confucius-gw/shaper"
)

var epoch = time.Now().Add(-time.Hour)

// Now reads the monotonic clock, which setting the date does not move.
func Now() shaper.Instant { return shaper.Instant(time.Since(epoch)) }

// Niceness is the priority that threads with deadlines ask for.
const Niceness = -10

// Pin ties the calling goroutine to its thread for good, and makes that thread wake on time.
// It adds one to GOMAXPROCS for it, until the returned function is called.
func Pin() (release func()) {
	runtime.LockOSThread()
	// Both only improve timing, and the second needs a capability that may be absent.
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), Niceness)
	addProcs(1)
	return func() { addProcs(-1) }
}

// ThreadTime returns the CPU time that the calling thread has used.
func ThreadTime() time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &used) // every Linux has this clock
	return time.Duration(used.Nano())
}

var procs sync.Mutex

func addProcs(n int) {
	procs.Lock()
	defer procs.Unlock()
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + n)
}

// State is what a descriptor has to offer.
type State int

// The states.
const (
	Empty State = iota
	Readable
	Broken
)

// None stands in for a descriptor, and is always empty.
const None = -1

func readable(fd int) unix.PollFd { return unix.PollFd{Fd: int32(fd), Events: unix.POLLIN} }

func stateOf(fd *unix.PollFd) State {
	switch {
	case fd.Revents&(unix.POLLERR|unix.POLLNVAL) != 0:
		return Broken
	case fd.Revents&unix.POLLIN != 0:
		return Readable
	}
	return Empty
}

// Peek returns fd's state without waiting.
func Peek(fd int) State {
	watch := [1]unix.PollFd{readable(fd)}
	pollRaw(watch[:], 0)
	return stateOf(&watch[0])
}

// pollRaw leaves Revents empty after an error, and the caller looks again later.
func pollRaw(fds []unix.PollFd, d time.Duration) {
	timeout := unix.NsecToTimespec(int64(d))
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fds[0])), uintptr(len(fds)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
}

// Waiter lets one goroutine wait, and any other wake it.
type Waiter struct {
	event  int
	heard  shaper.Instant // when a descriptor last had something
	steady bool           // that was soon after the time before
}

// NewWaiter makes a Waiter, which must be closed.
func NewWaiter() (*Waiter, error) {
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	return &Waiter{event: event}, nil
}

// Told of a wait, the Go scheduler wakes other threads, which costs more than moving a packet. Not told,
// it never rests. So a wait is hidden only if it is brief, or while packets come within steadyGap, as a call's do.
const (
	brief     = 2 * time.Millisecond
	steadyGap = 35 * time.Millisecond
)

// Wait returns the states of two descriptors once either is not empty, d has passed or Wake is called.
// It may return early. The caller should be pinned.
func (w *Waiter) Wait(watch [2]int, d time.Duration) [2]State {
	fds := [3]unix.PollFd{readable(watch[0]), readable(watch[1]), readable(w.event)}
	if d <= brief || w.steady {
		pollRaw(fds[:], min(max(d, 0), steadyGap))
	} else {
		timeout := unix.NsecToTimespec(int64(d))
		// Unlike unix.Ppoll, this frees the thread's place in the Go scheduler at once, which would otherwise look at it fifty times first.
		_, _ = rawfile.BlockingPoll((*rawfile.PollEvent)(unsafe.Pointer(&fds[0])), len(fds), &timeout) // an interruption is an early return
	}
	if fds[2].Revents != 0 {
		var count [8]byte
		_, _, _ = unix.RawSyscall(unix.SYS_READ, uintptr(w.event), uintptr(unsafe.Pointer(&count[0])), uintptr(len(count))) // only to reset it
	}
	now := Now()
	if soon := now.Sub(w.heard) < steadyGap; fds[0].Revents|fds[1].Revents != 0 {
		w.steady, w.heard = soon, now
	} else {
		w.steady = w.steady && soon
	}
	return [2]State{stateOf(&fds[0]), stateOf(&fds[1])}
}

// Wake ends the current Wait, or else the next.
func (w *Waiter) Wake() {
	_, _ = unix.Write(w.event, []byte{1, 0, 0, 0, 0, 0, 0, 0}) // fails only if a wake-up is pending anyway
}

// Close frees the Waiter.
func (w *Waiter) Close() error { return unix.Close(w.event) }
