package engine

import (
	"slices"

	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// maxFeedback bounds the feedback packets that wait for Zhuge. Beyond it the earliest leave before their time.
const maxFeedback = 2048

type heldFeedback struct {
	packet *sched.Packet
	until  shaper.Instant
}

// feedbackQueue is sorted by time, and by arrival among equals.
type feedbackQueue []heldFeedback

func (q *feedbackQueue) due() shaper.Instant {
	if len(*q) == 0 {
		return shaper.Never
	}
	return (*q)[0].until
}

func (q *feedbackQueue) full() bool { return len(*q) >= maxFeedback }

func (q *feedbackQueue) push(h heldFeedback) {
	at := len(*q)
	for at > 0 && (*q)[at-1].until > h.until {
		at--
	}
	*q = slices.Insert(*q, at, h)
}

func (q *feedbackQueue) pop() heldFeedback {
	first := (*q)[0]
	*q = slices.Delete(*q, 0, 1)
	return first
}
