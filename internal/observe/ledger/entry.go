package ledger

import (
	"fmt"
	"strings"
	"time"

	"confucius-gw/internal/observe/status"
)

// Kind is what an entry is about.
type Kind string

// The kinds.
const (
	Call    Kind = "call"    // all the calls and games that a device had at one time
	Delay   Kind = "delay"   // there was no call, but one would have been delayed
	Problem Kind = "problem" // as status lists them
)

// Entry is one line of the log.
type Entry struct {
	Kind    Kind      `json:"kind"`
	At      time.Time `json:"at"`
	Seconds float64   `json:"seconds"`
	Ongoing bool      `json:"ongoing,omitempty"`
	Trouble bool      `json:"trouble"`

	Device           string       `json:"device,omitempty"`
	WorstWaitMS      float64      `json:"worst_wait_ms"` // a second's mean
	WorstLossPercent float64      `json:"worst_loss_percent"`
	Place            status.Place `json:"place,omitempty"`      // of most of its trouble
	Lossy            bool         `json:"lossy,omitempty"`      // that was loss, more than delay
	ISPUnseen        bool         `json:"isp_unseen,omitempty"` // under a transfer, for some seconds
	Busiest          string       `json:"busiest,omitempty"`    // during its trouble, if it had some
	BusiestBPS       int64        `json:"busiest_bps,omitempty"`

	Problem status.ProblemID `json:"problem,omitempty"`
	Message string           `json:"message,omitempty"`

	Sentence string `json:"sentence,omitempty"` // only in a report
}

func (e *Entry) sentence() string {
	if e.Kind == Problem {
		return strings.ToUpper(e.Message[:min(len(e.Message), 1)]) + e.Message[min(len(e.Message), 1):] + "."
	}
	place := map[status.Place]string{
		status.AtISP: "at the ISP", status.InGateway: "in the gateway", status.OnWiFi: "on its Wi-Fi", status.Beyond: "before they reached us, so not on our side",
	}[e.Place]
	var text string
	switch {
	case e.Kind == Delay:
		text = "A call would have waited " + place + "."
	case !e.Trouble:
		text = "It met no trouble that the gateway could see."
	case e.Lossy && e.Place == status.Beyond && e.ISPUnseen:
		text = "It lost packets before they reached us."
	case e.Lossy:
		text = "It lost packets " + place + "."
	default:
		text = "It waited " + place + "."
	}
	if e.ISPUnseen {
		text += " The ISP's queue could not be seen."
	}
	if e.Busiest == "" {
		return text + " The line was otherwise quiet."
	}
	return text + fmt.Sprintf(" The busiest device was %s, with %s Mbit/s.", e.Busiest, status.Mbits(e.BusiestBPS))
}
