package lab

import (
	"slices"
	"strings"
	"testing"
	"time"

	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/testkit"
	"confucius-gw/shaper"
)

func TestTraceFormats(t *testing.T) {
	for text, want := range map[string][]Step{
		"10 2.5\n10.5 0\n\n11.5 9\n": {{2500 * shaper.Kbit, 500 * time.Millisecond}, {outage, time.Second}},
		"0\n0\n199\n450\n460\n":      {{180 * shaper.Kbit, traceStep}, {outage, traceStep}, {120 * shaper.Kbit, traceStep}},
	} {
		if got, err := parseTrace(text); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{"1\n2 3": "line 2", "1 2,5": "line 1", "5\n4": "backwards", "": "span", "0\n9e10": "a day"} {
		if _, err := parseTrace(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: error %v lacks %q", text, err, want)
		}
	}
}

const smallHAR = `{"log": {"entries": [
	{"pageref": "a", "startedDateTime": "2020-01-01T00:00:00Z", "time": 100, "connection": "1", "response": {"headersSize": 10, "bodySize": 90}},
	{"pageref": "a", "startedDateTime": "2020-01-01T00:00:00.05Z", "time": 9, "response": {"bodySize": 0, "content": {"size": 5}}},
	{"pageref": "a", "startedDateTime": "2020-01-01T00:00:00.2Z", "time": 50, "_socket": 2, "response": {"_transferSize": 7}},
	{"pageref": "a", "startedDateTime": "2020-01-01T00:00:00.21Z", "time": 50, "connection": "1", "response": {"bodySize": -1, "content": {"size": 5}}},
	{"pageref": "b", "startedDateTime": "2020-01-01T00:00:09Z", "time": 50, "response": {"bodySize": 1}}]}}`

func TestHARKeepsTheFirstPagesShape(t *testing.T) {
	page, err := traffic.ParseHAR(smallHAR)
	if want := []traffic.Request{{After: -1, Size: 100}, {Connection: 1, Size: 7}, {Size: 5}}; err != nil || !slices.Equal(page.Requests, want) {
		t.Errorf("%+v, %v", page, err)
	}
}

func TestRealInputsOpen(t *testing.T) {
	for _, path := range slices.Concat(testkit.Data(t, "traces/*.down"), testkit.Data(t, "traces/*.log")) {
		if trace, err := OpenTrace(path); err != nil || meanRate(trace.Steps) < shaper.Mbit || meanRate(trace.Steps) > 200*shaper.Mbit {
			t.Errorf("%s: mean %v, error %v", path, meanRate(trace.Steps), err)
		}
	}
	for _, path := range testkit.Data(t, "pages/*.har") {
		if page, err := traffic.OpenPage(path); err != nil || len(page.Requests) < 10 {
			t.Errorf("%s: %d requests, error %v", path, len(page.Requests), err)
		}
	}
}

func FuzzTrace(f *testing.F) {
	f.Add("1 2\n3 4")
	f.Add("0\n5\n700")
	f.Fuzz(func(t *testing.T, text string) {
		if steps, err := parseTrace(text); err == nil && slices.ContainsFunc(steps, func(s Step) bool { return s.For <= 0 || s.Rate < outage }) {
			t.Fatalf("steps %v", steps)
		}
	})
}

func FuzzHAR(f *testing.F) {
	f.Add(smallHAR)
	f.Fuzz(func(t *testing.T, text string) {
		page, _ := traffic.ParseHAR(text)
		for i, r := range page.Requests {
			if r.After >= i || r.Size < 1 {
				t.Fatalf("request %d is %+v", i, r)
			}
		}
	})
}
