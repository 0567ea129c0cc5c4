package traffic

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"confucius-gw/internal/host/textfile"
	"confucius-gw/shaper"
)

const (
	maxHARSize  = 64 << 20
	maxRequests = 2000
	maxObject   = 1 << 30
)

var uniformPage = regexp.MustCompile(`(?i)^(\d+) *[x×] *(\d+\.?\d*) *([km]?)b$`)

// OpenPage reads a page such as "60x15kB", or else the HAR file of that name.
func OpenPage(spec string) (Page, error) {
	if m := uniformPage.FindStringSubmatch(spec); m != nil {
		n, _ := strconv.Atoi(m[1]) // out of range is caught below
		size, _ := strconv.ParseFloat(m[2], 64)
		size *= map[string]float64{"": 1, "k": 1e3, "m": 1e6}[strings.ToLower(m[3])]
		if n < 1 || n > maxRequests || size < 1 || size > maxObject {
			return Page{}, fmt.Errorf("page %s: use 1 to %d objects of 1 B to 1 GB", spec, maxRequests)
		}
		return Uniform(n, shaper.Bytes(size)), nil
	}
	text, err := textfile.Load(spec, maxHARSize)
	if err != nil {
		return Page{}, fmt.Errorf("%w; a page is a HAR file or a pattern such as 60x15kB", err)
	}
	page, err := ParseHAR(text)
	if err != nil {
		return Page{}, fmt.Errorf("%s: %w", spec, err)
	}
	page.Name = strings.TrimSuffix(filepath.Base(spec), ".har")
	return page, nil
}

type harEntry struct {
	Pageref         string
	StartedDateTime time.Time
	Time            json.Number // ms
	Connection      json.RawMessage
	Socket          json.RawMessage `json:"_socket"`
	Request         struct{ URL string }
	Response        struct {
		HeadersSize, BodySize json.Number
		TransferSize          json.Number `json:"_transferSize"`
		Content               struct{ Size json.Number }
	}
}

// amount reads a number that a HAR may leave out, or give as -1.
func amount(n json.Number) float64 {
	value, _ := n.Float64()
	return min(max(value, 0), maxObject)
}

func (e *harEntry) end() time.Time {
	return e.StartedDateTime.Add(time.Duration(amount(e.Time) * float64(time.Millisecond)))
}

func (e *harEntry) size() shaper.Bytes {
	r := &e.Response
	body := amount(r.BodySize)
	if r.BodySize == "" || r.BodySize == "-1" {
		body = amount(r.Content.Size)
	}
	return shaper.Bytes(cmp.Or(amount(r.TransferSize), amount(r.HeadersSize)+body))
}

func (e *harEntry) connection() string {
	for _, id := range []json.RawMessage{e.Connection, e.Socket} {
		if text := strings.Trim(string(id), `"`); text != "" && text != "null" {
			return text
		}
	}
	if u, err := url.Parse(e.Request.URL); err == nil {
		return u.Host
	}
	return ""
}

// ParseHAR reads the first page of an HTTP archive. A request waits for the one that had last finished
// when it began, so the page keeps its shape but takes its time from the network alone.
func ParseHAR(text string) (Page, error) {
	var har struct{ Log struct{ Entries []harEntry } }
	if err := json.Unmarshal([]byte(text), &har); err != nil {
		return Page{}, fmt.Errorf("not a HAR file: %w", err)
	}
	entries := slices.DeleteFunc(har.Log.Entries, func(e harEntry) bool { return e.size() < 1 }) // from the cache
	if len(entries) == 0 {
		return Page{}, errors.New("has no request that used the network; record it with the cache off")
	}
	slices.SortStableFunc(entries, func(a, b harEntry) int { return a.StartedDateTime.Compare(b.StartedDateTime) })
	first := entries[0].Pageref
	entries = slices.DeleteFunc(entries, func(e harEntry) bool { return e.Pageref != first })
	if len(entries) > maxRequests {
		return Page{}, fmt.Errorf("its first page has %d requests; the limit is %d", len(entries), maxRequests)
	}
	var page Page
	connections, ends := map[string]int{}, make([]time.Time, len(entries))
	for i := range entries {
		e := &entries[i]
		ends[i] = e.end()
		if _, known := connections[e.connection()]; !known {
			connections[e.connection()] = len(connections)
		}
		r := Request{Connection: connections[e.connection()], After: -1, Size: e.size()}
		for j, end := range ends[:i] {
			if !end.After(e.StartedDateTime) && (r.After < 0 || end.After(ends[r.After])) {
				r.After = j
			}
		}
		page.Requests = append(page.Requests, r)
	}
	return page, nil
}
