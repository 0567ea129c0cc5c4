package monitor

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"confucius-gw/conf"
	"confucius-gw/internal/host/password"
	"confucius-gw/internal/household"
)

// changeable notes what it is told.
type changeable struct {
	fixed
	hash    password.Hash
	changes []string
}

func (c *changeable) Password() (password.Hash, error) { return c.hash, nil }
func (c *changeable) Set(download, _ *conf.Speed)      { c.changes = append(c.changes, download.String()) }

func (c *changeable) Command(r household.Request) (string, error) {
	c.changes = append(c.changes, r.Action)
	return "done", nil
}

// quickHash spares the tests the real one's time.
func quickHash(text string) password.Hash {
	hash, _ := bcrypt.GenerateFromPassword([]byte(text), bcrypt.MinCost) // it is short enough
	return password.Hash(hash)
}

func TestOnlyALoginFromThePageItselfChangesAnything(t *testing.T) {
	g := &changeable{}
	handler := Handler("127.0.0.1:9876", g)
	var last reply
	post := func(path, body string, headers ...string) int {
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodPost, "http://127.0.0.1:9876"+path, strings.NewReader(body))
		r.Header.Set("Content-Type", "application/json")
		for _, header := range headers {
			name, value, _ := strings.Cut(header, ": ")
			r.Header.Set(name, value)
		}
		handler.ServeHTTP(w, r)
		_ = json.Unmarshal(w.Body.Bytes(), &last) // some refusals are text
		return w.Code
	}
	const pause, rates = `{"device":"tv","action":"pause"}`, `{"download":"5Mbit"}`
	codes := []int{post("/login", `{"password":""}`), post("/device", pause), post("/rates", rates)}
	g.hash = quickHash("caf\u00e9 au lait")
	codes = append(codes, post("/device", pause), post("/rates", rates, "Authorization: Bearer "), post("/login", `{"password":"wrong"}`), post("/login", `{"password":"cafe\u0301 au lait"}`))
	signed := "Authorization: Bearer " + string(last.Token)
	codes = append(codes,
		post("/device", pause, signed, "Origin: http://elsewhere.example"), post("/device", pause, signed, "Origin: http://127.0.0.1:8080"),
		post("/device", pause, signed, "Sec-Fetch-Site: same-site"), post("/device", pause, signed, "Content-Type: text/plain"),
		post("/device", `{"device":"`+strings.Repeat("a", maxBody)+`"}`, signed), post("/rates", `{"download":"5"}`, signed), post("/rates", `{"down":"5Mbit"}`, signed))
	if fmt.Sprint(codes) != "[405 405 405 401 401 401 200 403 403 403 415 400 400 400]" || g.changes != nil {
		t.Fatalf("codes %v, changes %q", codes, g.changes)
	}
	codes = []int{post("/device", pause, signed, "Origin: http://127.0.0.1:9876"), post("/rates", rates, signed), post("/logout", "{}", signed), post("/device", pause, signed)}
	post("/login", `{"password":"caf\u00e9 au lait"}`)
	g.hash = quickHash("another one")
	codes = append(codes, post("/device", pause, "Authorization: Bearer "+string(last.Token)))
	if fmt.Sprint(codes, g.changes) != "[200 200 200 401 401] [pause 5000000bit]" {
		t.Errorf("codes %v, changes %q", codes, g.changes)
	}
}

func TestGuessesAreLimited(t *testing.T) {
	hash, start := quickHash("right"), time.Unix(1e9, 0)
	hammer := func(l *logins, from func(second int) netip.Addr) (tried int) {
		for second := range 3600 {
			if l.mayGuess(from(second), start.Add(time.Duration(second)*time.Second)) {
				tried++
			}
		}
		return tried
	}
	var one, many logins
	child, parent, later := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"), start.Add(time.Hour-time.Second)
	alone := hammer(&one, func(int) netip.Addr { return child })
	all := hammer(&many, func(second int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(second >> 8), byte(second)}) })
	if alone > guesses+60 || all > together*(guesses+60) || len(many.guessers) > together*guesses {
		t.Errorf("in an hour one address has %d guesses, and all have %d", alone, all)
	}
	_, refused := one.begin(child, hash, "right", later)
	token, err := one.begin(parent, hash, "right", later)
	if refused == nil || err != nil || !one.has(token, hash, later) || one.has(token, hash, later.Add(loginLasts)) {
		t.Errorf("the guesser gets error %v, and another %v", refused, err)
	}
}
