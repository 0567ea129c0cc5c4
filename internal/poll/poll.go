// Package poll waits for a descriptor or a deadline, with a precision that Go's timers lack:
// a 120 µs time.Sleep wakes about a millisecond late.
package poll

import (
	"fmt"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"confucius-gw/shaper"
)

var epoch = time.Now().Add(-time.Hour)

// Now reads the monotonic clock, which setting the date does not move.
func Now() shaper.Instant { return shaper.Instant(time.Since(epoch)) }

// Niceness is the priority that threads with deadlines ask for.
const Niceness = -10

// Pin ties the calling goroutine to its thread for good, and makes that thread wake on time.
func Pin() {
	runtime.LockOSThread()
	// Both only improve timing, and the second needs a capability that may be absent.
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), Niceness)
}

// State is what a descriptor has to offer.
type State int

// The states.
const (
	Empty State = iota
	Readable
	Broken
)

// None in place of a descriptor waits for the deadline alone.
const None = -1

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
	watch := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	var zero unix.Timespec
	// An error leaves Revents empty, and the caller looks again later.
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&watch)), 1, uintptr(unsafe.Pointer(&zero)), 0, 0, 0)
	return stateOf(&watch)
}

// Waiter lets one goroutine wait, and any other wake it.
type Waiter struct{ event int }

// NewWaiter makes a Waiter, which must be closed.
func NewWaiter() (*Waiter, error) {
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	return &Waiter{event}, nil
}

// Wait returns fd's state once it is not empty, d has passed or Wake is called. It may return early.
func (w *Waiter) Wait(fd int, d time.Duration) State {
	fds := [2]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}, {Fd: int32(w.event), Events: unix.POLLIN}}
	timeout := unix.NsecToTimespec(int64(max(d, 0)))
	if _, err := unix.Ppoll(fds[:], &timeout, nil); err == nil && fds[1].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(w.event, count[:]) // only to reset it
	}
	return stateOf(&fds[0])
}

// Wake ends the current Wait, or else the next.
func (w *Waiter) Wake() {
	_, _ = unix.Write(w.event, []byte{1, 0, 0, 0, 0, 0, 0, 0}) // fails only if a wake-up is pending anyway
}

// Close frees the Waiter.
func (w *Waiter) Close() error { return unix.Close(w.event) }
