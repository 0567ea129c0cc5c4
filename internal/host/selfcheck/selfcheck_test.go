package selfcheck

import (
	"strings"
	"testing"
	"time"

	"confucius-gw/shaper"
)

func TestOnlyTrafficThatKeepsGoingUnseenIsReported(t *testing.T) {
	const busy = 2_000_000
	periods := map[rune]Counts{
		'.': {WAN: 2000}, 's': {WAN: busy, Seen: busy / 2}, 'u': {WAN: busy, Seen: busy / 10}, 'f': {WAN: busy, Overrun: 5}, 'r': {WAN: -10 * busy},
	}
	quiet := strings.Repeat(".", rememberedPeriods)
	for story, want := range map[string]string{
		"uusss":             "     ",
		".uu..s":            "  !!! ",
		".u.u.usus":         "         ",
		".ffff":             "     ",
		".srs":              "    ",
		".uu" + quiet + ".": "  !" + strings.Repeat("!", rememberedPeriods) + " ",
	} {
		var tally Tally
		var sum Counts
		got := ""
		for _, period := range story {
			more := periods[period]
			sum = Counts{WAN: sum.WAN + more.WAN, Seen: sum.Seen + more.Seen, Overrun: sum.Overrun + more.Overrun}
			got += map[bool]string{true: "!", false: " "}[tally.Add(sum).Unseen]
		}
		if got != want {
			t.Errorf("%q gives %q, want %q", story, got, want)
		}
	}
}

func TestOnlyLossThatLastsIsHarm(t *testing.T) {
	periods := map[rune]Counts{'.': {}, 'a': {PutBack: 1000, Arrived: 1100}, 'l': {PutBack: 300, Arrived: 42}, 'L': {PutBack: 1e6}, 'C': {Arrived: 2e6}}
	for story, want := range map[string]bool{".lll": true, ".l.l.l": true, ".llall": false, ".LLCLL": false, "......": false} {
		var tally Tally
		var sum Counts
		var last Finding
		for _, period := range story {
			sum.PutBack, sum.Arrived = sum.PutBack+periods[period].PutBack, sum.Arrived+periods[period].Arrived
			last = tally.Add(sum)
		}
		if last.Lost != want {
			t.Errorf("%q: lost is %v", story, last.Lost)
		}
	}
}

func TestTrafficThatIsMeantToGoPastIsNotUnseen(t *testing.T) {
	var tally Tally
	for period := range shaper.Bytes(5) {
		if tally.Add(Counts{WAN: period * 2_020_000, Spared: period * 2_000_000}).Unseen {
			t.Fatal("it is reported")
		}
	}
}

func TestALossIsFoundAgainSoonAfterATrial(t *testing.T) {
	var tally Tally
	var sum Counts
	lose := func() bool {
		sum.PutBack += 1000
		return tally.Add(sum).Lost
	}
	for range 4 {
		lose()
	}
	tally.Interrupt()
	sum.Arrived += 1e6
	if tally.Add(sum).Lost || !lose() {
		t.Error("it takes no new loss, or more than one period of it")
	}
}

func TestItStepsAsideOnlyForHarmThatIsBorneOut(t *testing.T) {
	// A trial is (b)etter or the (s)ame, and comes ten seconds after the last rest; or a (q)uiet quarter of an hour passes.
	for story, want := range map[string]time.Duration{
		"b": 0, "s": 0, "bb": time.Minute, "bsb": 0, "bqb": 0, "bbb": 2 * time.Minute, "bbbbbbbbbb": time.Hour, "bbbbqb": 0, "bbbbqbb": time.Minute,
	} {
		var trials Trials
		var rest time.Duration
		now := time.Unix(1, 0)
		for _, step := range story {
			if now = now.Add(rest + 10*time.Second); step == 'q' {
				now = now.Add(15 * time.Minute)
				continue
			}
			rest = trials.Judge(step == 'b', now)
			if trials.Due(now.Add(Every)) == (step == 's') {
				t.Errorf("%q: after %c, the next trial is wrongly timed", story, step)
			}
		}
		if rest != want {
			t.Errorf("%q ends in a rest of %v", story, rest)
		}
	}
}

func TestWhatCountsAsDoingBetter(t *testing.T) {
	for name, c := range map[string]struct {
		harm   Harm
		relief Relief
		want   bool
	}{
		"the upload is sent":              {uploadLost, Relief{Offered: 5000, Sent: 5000}, true},
		"the line is still stalled":       {uploadLost, Relief{Offered: 5000, Sent: 42}, false},
		"nobody sends":                    {uploadLost, Relief{Offered: 42, Sent: 42}, false},
		"devices begin to answer":         {answersUnheard, Relief{ACKs: 2}, true},
		"they answer as much as they did": {answersUnheard, Relief{ACKs: 20, ACKsBefore: 10}, false},
		"they are as silent as they were": {answersUnheard, Relief{}, false},
	} {
		if c.harm.IsRelievedBy(c.relief) != c.want {
			t.Errorf("%s: not %v", name, c.want)
		}
	}
}
