package monitor

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/history"
	"confucius-gw/internal/observe/ledger"
	"confucius-gw/internal/observe/status"
)

type fixed struct {
	Controlled
	status *status.Status
}

func (f fixed) Status() status.Status { return *f.status }
func (fixed) Access() Access          { return Access{Names: []string{"router.home.arpa"}} }

func (fixed) History(from time.Time) history.Graphs {
	h := history.New()
	h.Add(calendar.Moment{Wall: time.Unix(1000, 0)}, 5, 6, 7, true)
	return h.Since(from, time.Unix(1001, 0))
}

func (fixed) Use(from time.Time, detail ledger.Detail) ledger.Report {
	return ledger.New().Report(from, calendar.Moment{Wall: time.Now()}, detail)
}

func TestRoutes(t *testing.T) {
	s := status.Status{Shaping: true, Download: status.Direction{SentBytes: 7, Tins: []status.Tin{{Name: "voice", CoDelDrops: 2}}, Hosts: []status.Host{
		{Name: `TV "4K"`, Configured: true, SentBytes: 5}, {Addresses: []string{"192.168.1.9"}},
	}}}
	handler := Handler("router.example:9876", fixed{&changeable{}, &s})
	ask := func(method, url, body string) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body)))
		return w
	}
	for _, c := range []struct {
		method, url, body string
		code              int
		want              string
	}{
		{"GET", "http://127.0.0.1:9876/", "", 200, "<title>"},
		{"GET", "http://[::1]:9876/healthz", "", 200, "ok"},
		{"GET", "http://router.example/status.json", "", 200, `"sent_bytes":7`},
		{"GET", "http://localhost/metrics", "", 200, `confucius_sent_bytes_total{direction="download"} 7`},
		{"GET", "http://localhost/metrics", "", 200, `confucius_tin_drops_total{cause="codel",direction="download",tin="voice"} 2`},
		{"GET", "http://localhost/metrics", "", 200, `confucius_device_sent_bytes_total{device="TV \"4K\"",direction="download"} 5`},
		{"GET", "http://elsewhere.example/status.json", "", 403, "host name"},
		{"GET", "http://Router.home.arpa.:9876/history.json", "", 200, `"seconds":[{"at":1000,"download_bps":5`},
		{"GET", "http://localhost/history.json?from=1001", "", 200, `"seconds":[]`},
		{"GET", "http://localhost/history.json?from=noon", "", 400, "Unix time"},
		{"GET", "http://localhost/use.json?since=7d", "", 200, `"devices":[]`},
		{"GET", "http://localhost/use.json?since=1/2/2026", "", 400, "year first"},
		{"GET", "http://localhost/controls.json", "", 200, `"enabled":false`},
		{"POST", "http://localhost/status.json", "", 405, ""},
		{"GET", "http://localhost/", "a body", 405, "read-only"},
	} {
		if w := ask(c.method, c.url, c.body); w.Code != c.code || !strings.Contains(w.Body.String(), c.want) {
			t.Errorf("%s %s: %d, want %d with %s in:\n%s", c.method, c.url, w.Code, c.code, c.want, w.Body)
		}
	}
	for i := range 250 {
		s.Devices = append(s.Devices, status.Device{ID: status.DeviceID(fmt.Sprint("10.0.0.", i)), SentBytes: uint64(i), Configured: i == 0})
	}
	s.Devices = append(s.Devices, s.Devices[0])
	if text := ask("GET", "http://localhost/metrics", "").Body.String(); strings.Count(text, "confucius_lan_device_info{") != maxUnconfigured+1 ||
		!strings.Contains(text, `{direction="upload",id="10.0.0.249"}`) || !strings.Contains(text, `id="10.0.0.0"`) {
		t.Errorf("it must have the configured device and the busiest others:\n%s", text)
	}
	s.Problems = []status.Problem{{ID: status.NotShaping}}
	if ask("GET", "http://localhost/healthz", "").Code != http.StatusServiceUnavailable ||
		!strings.Contains(ask("GET", "http://localhost/metrics", "").Body.String(), `confucius_problem{id="not-shaping"} 1`) {
		t.Error("traffic that goes past is not shown")
	}
	if s.Shaping, s.Problems = false, nil; ask("GET", "http://localhost/healthz", "").Code != http.StatusServiceUnavailable {
		t.Error("healthy while not shaping")
	}
}
