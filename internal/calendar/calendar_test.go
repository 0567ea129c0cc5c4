package calendar

import (
	"fmt"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

func TestWindowsAsPeopleTypeThem(t *testing.T) {
	for want, texts := range map[string][]string{
		"Mon,Tue,Wed,Thu,Fri 19:00-22:00": {
			"Mon-Fri 19:00-22:00", " mon – FRI  19:00 — 22:00 ", "Monday to Friday, 7pm to 10 PM", "weekdays 19.00−22.00", "Mo-Fr 19-22", "19h-22h Mon.-Fri.",
			"Mon, Tues, Weds, Thurs & Fri: from 7:00\u202fp.m. until 10:00\u202fp.m.", "on weekdays 19h00‑22h00", "ＭＯＮ-ＦＲＩ １９：００～２２：００", "Mon-Fri - 19:00-22:00",
		},
		"22:00-07:00":             {"22:00-7:00", "22-7", "every day 10pm-7am", "daily 22:00-07:00", "Sun-Sat 22:00-7am"},
		"Sat,Sun 00:00-24:00":     {"weekends", "Sat and Sun", "Saturdays/Sundays 0:00-24:00", "sat-sun"},
		"Mon,Fri,Sat 12:00-24:00": {"Fri-Sat Mon noon-midnight", "M,F,Sa 12pm-12am", "Mon Fri Sat 12:00-00:00"},
		"00:00-06:30":             {"24:00-06:30", "12am-6:30am", "midnight - 06:30"},
	} {
		for _, text := range append(texts, want) {
			if w, doubt, err := ParseWindow(text); err != nil || doubt != "" || w.String() != want {
				t.Errorf("%q reads as %q, doubt %q, error %v", text, w, doubt, err)
			}
		}
	}
	if w, doubt, _ := ParseWindow("7:00-10:00"); w.From != 7*60 || !strings.Contains(doubt, "19:00 for the evening") {
		t.Errorf("%v, with the doubt %q", w, doubt)
	}
}

func TestWhatCouldMeanTwoThingsIsRefused(t *testing.T) {
	for want, texts := range map[string][]string{
		"before or after noon": {"7-10", "9:00-5:00", "7-10pm", "9am-5", "10:00-2:00", "noon-3"},
		"never or always":      {"08:00-08:00", "0:00-0:00", "midnight-midnight", "24:00-24:00"},
		"Tuesday or Thursday":  {"T 19:00-22:00"},
		"the whole week":       {"Mon-Mon"},
		"not a day":            {"Di 19:00-22:00", "Mon-Wed-Fri", "school nights"},
		"not a time":           {"25:00-26:00", "19:60-22:00", "13pm-2am", "24:30-02:00"},
		"one span":             {"19:00", "1-5 19:00-22:00", "08:00-09:00, 19:00-22:00", "Fri 22:00-Sat 06:00", "1900-2200"},
		"or both":              {"", "-", "every"},
	} {
		for _, text := range texts {
			if w, _, err := ParseWindow(text); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q reads as %v, error %v", text, w, err)
			}
		}
	}
}

func FuzzWindowsReadBack(f *testing.F) {
	f.Add("Mon–Fri, sun 7:30 pm to 02:00")
	f.Fuzz(func(t *testing.T, text string) {
		w, _, err := ParseWindow(text)
		if err != nil {
			return
		}
		if again, _, err := ParseWindow(w.String()); again != w {
			t.Errorf("%q prints as %q, and reads back as %v, error %v", text, w, again, err)
		}
	})
}

func zone(t *testing.T, name string) *time.Location {
	zone, err := time.LoadLocation(name)
	if err != nil {
		t.Fatal(err)
	}
	return zone
}

func TestEveryWindowReadsBack(t *testing.T) {
	for from := TimeOfDay(0); from < midnight; from += 30 {
		for to := TimeOfDay(30); to <= midnight; to += 30 {
			w := Window{1 << time.Monday, from, to}
			if again, doubt, err := ParseWindow(w.String()); from != to && (again != w || doubt != "" || err != nil) {
				t.Errorf("%v reads back as %v, doubt %q, error %v", w, again, doubt, err)
			}
		}
	}
}

func TestWindowsHoldAcrossMidnightAndDaylightSaving(t *testing.T) {
	for _, c := range []struct{ zone, day, window, want string }{
		{"UTC", "2026-06-05", "Fri 22:00-07:00", "Fri 22:00 UTC for 9h0m0s"},
		{"Europe/Berlin", "2026-03-28", "Sat 22:00-07:00", "Sat 22:00 CET for 8h0m0s"},
		{"Europe/Berlin", "2026-10-24", "Sat 22:00-07:00", "Sat 22:00 CEST for 10h0m0s"},
		{"Europe/Berlin", "2026-03-28", "Sun 02:30-04:00", "Sun 03:00 CEST for 1h0m0s"},  // its start is skipped
		{"Europe/Berlin", "2026-10-24", "Sat 22:00-02:30", "Sat 22:00 CEST for 4h30m0s"}, // its end comes twice
		{"America/New_York", "2026-10-31", "Sun 01:30-03:00", "Sun 01:30 EDT for 2h30m0s"},
		{"America/Santiago", "2026-09-05", "Sun", "Sun 01:00 -03 for 23h0m0s"}, // midnight is skipped
		{"Australia/Lord_Howe", "2046-12-30", "Mon 23:00-01:00", "Mon 23:00 +11 for 2h0m0s"},
	} {
		w, _, _ := ParseWindow(c.window)
		now, _ := time.ParseInLocation(time.DateOnly, c.day, zone(t, c.zone))
		var spells []string
		var began, promised time.Time
		for range 3 * 24 * 60 {
			now = now.Add(time.Minute)
			if until, holds := w.Holds(now); holds && began.IsZero() {
				began, promised = now, until
			} else if !holds && !began.IsZero() {
				spells, began = append(spells, fmt.Sprint(began.Format("Mon 15:04 MST"), " for ", now.Sub(began))), time.Time{}
				if !now.Equal(promised) {
					t.Errorf("%v was to end at %v", c, promised)
				}
			}
		}
		if got := strings.Join(spells, ", "); got != c.want {
			t.Errorf("%v holds from %s", c, got)
		}
	}
}

func TestLengthsAndMoments(t *testing.T) {
	for text, want := range map[string]string{"1h": "1 h", "1h 30M": "1 h 30 min", "45 minutes": "45 min", "1.5 days": "36 h", "2w": "14 days", "20s": "20 s"} {
		if got, err := ParseLength(text); err != nil || ShowLength(got) != want {
			t.Errorf("%q reads as %s, error %v", text, ShowLength(got), err)
		}
	}
	for _, text := range []string{"", "60", "1:30", "-1h", "0s", "5000ms", "1,5h", "2 months", "400d", "1h30"} {
		if got, err := ParseLength(text); err == nil {
			t.Errorf("%q reads as %v", text, got)
		}
	}
	now := time.Date(2026, 10, 26, 9, 30, 0, 0, zone(t, "Europe/Berlin"))
	for text, want := range map[string]string{
		"Yesterday": "10-25 00:00 CEST", "today": "10-26 00:00 CET", "2h": "10-26 07:30 CET", "2 hours ago": "10-26 07:30 CET",
		"2026-10-01": "10-01 00:00 CEST", "2026–10–1 18:00": "10-01 18:00 CEST", "01/10/2026": "year first", "2027-01-01": "future",
	} {
		if got, err := ParseSince(text, now); !strings.Contains(fmt.Sprint(got.Format("01-02 15:04 MST"), err), want) {
			t.Errorf("%q reads as %v, error %v", text, got, err)
		}
	}
}
