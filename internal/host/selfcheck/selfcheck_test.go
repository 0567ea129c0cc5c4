package selfcheck

import (
	"strings"
	"testing"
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
