package search

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"confucius-gw/shaper"
)

var today = time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)

// version1 must stay readable.
const version1 = `{"version":1,"saved":"2026-12-20T08:00:00Z","download_bps":22000000,"upload_bps":5000000}`

func TestOnlyASoundFileGivesAHeadStart(t *testing.T) {
	for text, complaint := range map[string]string{
		version1:               "",
		"":                     "unexpected end",
		version1[:40]:          "unexpected end",
		"\x00\x01\x00\x00\x07": "json",
		strings.Replace(version1, ":1,", ":2,", 1):      "version is 2",
		strings.Replace(version1, "2026", "2025", 1):    "over 30 days",
		strings.Replace(version1, "22000000", "-1", 1):  "not between",
		strings.Replace(version1, "22000000", `"x"`, 1): "cannot unmarshal",
		version1 + strings.Repeat(" ", maxMemorySize):   "larger than",
	} {
		m := NewMemory(t.TempDir(), "wan")
		if err := os.WriteFile(m.path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := m.Load(today)
		if complaint == "" && (err != nil || got != [2]shaper.Rate{22 * mbit, 5 * mbit}) ||
			complaint != "" && (err == nil || !strings.Contains(err.Error(), complaint) || got != [2]shaper.Rate{}) {
			t.Errorf("%.50q gives %v, error %v", text, got, err)
		}
	}
}

func TestItWritesRarelyAndKeepsInterfacesApart(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "not yet made")
	m := NewMemory(dir, "wan")
	want := func(wan string, download, upload shaper.Rate, before error) {
		t.Helper()
		if got, err := NewMemory(dir, wan).Load(today); got != [2]shaper.Rate{download, upload} || err != nil || before != nil {
			t.Errorf("%s has %v; errors %v and %v", wan, got, before, err)
		}
	}
	want("wan", 0, 0, m.Note([2]shaper.Rate{}, today))
	want("wan", 20*mbit, 0, m.Note([2]shaper.Rate{20 * mbit, 0}, today))
	want("wan", 20*mbit, 0, m.Note([2]shaper.Rate{21 * mbit, 0}, today.Add(time.Hour)))
	want("wan", 21*mbit, 5*mbit, m.Note([2]shaper.Rate{21 * mbit, 5 * mbit}, today.Add(time.Hour)))
	want("wan", 21*mbit, 5*mbit, m.Note([2]shaper.Rate{0, 5 * mbit}, today.Add(time.Hour+time.Minute)))
	want("wan", 0, 5*mbit, m.Flush(today))
	want("lte0", 0, 0, nil)
}
