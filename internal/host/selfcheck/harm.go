package selfcheck

import (
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

// Harm is a way in which the detour may be cutting traffic.
type Harm int

// The harms.
const (
	NoHarm Harm = iota
	uploadLost
	downloadLost
	answersUnheard
)

// Suspect says what the findings look like. A stalled line or a blocklist can look the same, so only a trial can tell.
func Suspect(download, upload Finding, unheard bool) Harm {
	switch {
	case upload.Lost:
		return uploadLost
	case download.Lost:
		return downloadLost
	case unheard && !download.Busy:
		return answersUnheard
	}
	return NoHarm
}

// Relief is what traffic has done in a trial without the gateway.
type Relief struct {
	Offered, Sent    shaper.Bytes // to the WAN, and by it
	ACKs, ACKsBefore uint64       // the latter with the gateway, in the last Every
}

// IsRelievedBy reports whether traffic does better without the gateway.
func (h Harm) IsRelievedBy(r Relief) bool {
	switch h {
	case uploadLost:
		return r.Offered >= leastPutBack && float64(r.Sent) > leastSeen*float64(r.Offered)
	case answersUnheard:
		return r.ACKs > 2*r.ACKsBefore*uint64(TrialFor/Every)
	}
	return true // the download has come as far as the gateway, so only its way back can have lost it
}

// Doubt gives the cause and the remedy on a WAN.
func (h Harm) Doubt(wan string) Doubt {
	return map[Harm]Doubt{
		uploadLost:     {wan + " does not send the upload that is put back", "look at its tc filters; if it is a tunnel, name the interface that carries it with -i"},
		downloadLost:   {"the download that is put back does not reach " + wan, "look at its tc filters and netdev chains, which see each packet twice"},
		answersUnheard: {"devices do not hear the servers' answers that are put back", "look for a firewall rule that needs a mark set before " + wan + "'s ingress"},
	}[h]
}

// Problem says that the gateway has stepped aside.
func (h Harm) Problem(wan string) status.Problem {
	doubt := h.Doubt(wan)
	return status.Problem{ID: status.NotShaping, Message: "the gateway has stepped aside, as " + doubt.Cause, Remedy: doubt.Remedy}
}
