package selfcheck

import "time"

const (
	// TrialFor is the longest that traffic goes unshaped to show that it does better so.
	TrialFor = 4 * time.Second

	// A trial that shows nothing is not made again for a while, and one that helps must be borne out within as long.
	trialsEvery = 30 * time.Second

	// Harm that is found within relapseWithin of a rest is the same harm.
	firstRest, longestRest = time.Minute, time.Hour
	relapseWithin          = 10 * time.Minute
)

// Trials decides when to step aside. Traffic must do better without the gateway twice running, since a line
// that recovers by itself looks the same once. The zero value is ready.
type Trials struct {
	notBefore, confirmBy time.Time
	rest                 time.Duration
}

// Due reports whether a suspicion is worth a trial now.
func (t *Trials) Due(now time.Time) bool { return !now.Before(t.notBefore) }

// Judge takes a trial's result, and returns for how long to step aside. With 0 the gateway comes straight back.
func (t *Trials) Judge(better bool, now time.Time) time.Duration {
	switch {
	case !better:
		*t = Trials{notBefore: now.Add(trialsEvery)}
	case now.After(t.confirmBy):
		*t = Trials{confirmBy: now.Add(trialsEvery)}
	default:
		t.rest = min(max(2*t.rest, firstRest), longestRest)
		t.confirmBy = now.Add(t.rest + relapseWithin)
	}
	return t.rest
}
