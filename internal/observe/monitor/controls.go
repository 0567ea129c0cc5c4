package monitor

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"confucius-gw/conf"
	"confucius-gw/internal/host/password"
	"confucius-gw/internal/household"
)

const maxBody = 1 << 10

// Controlled is what the dashboard's controls change.
type Controlled interface {
	Password() (password.Hash, error)
	Command(household.Request) (answer string, err error)
	Set(download, upload *conf.Speed)
}

// controls serves the routes that change something. A login is a token in a header and not a cookie, so
// no browser sends it by itself: neither for another site's page, nor to another port of this machine.
type controls struct {
	gateway Controlled
	logins  logins
	now     func() time.Time
}

// reply is the answer to each.
type reply struct {
	Message string `json:"message,omitempty"`
	Token   token  `json:"token,omitempty"`
}

// refusal is an error with its own status code. Any other is the request's fault.
type refusal struct {
	code int
	error
}

func (c *controls) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /login", control(c, false, c.login))
	mux.Handle("POST /logout", control(c, true, func(r *http.Request, _ password.Hash, _ struct{}) (reply, error) {
		c.logins.end(tokenOf(r))
		return reply{Message: "Logged out."}, nil
	}))
	mux.Handle("POST /device", control(c, true, func(_ *http.Request, _ password.Hash, asked household.Request) (reply, error) {
		answer, err := c.gateway.Command(asked)
		return reply{Message: answer}, err
	}))
	mux.Handle("POST /rates", control(c, true, c.setRates))
	mux.HandleFunc("/", readOnly)
	return http.NewCrossOriginProtection().Handler(mux)
}

func readOnly(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Connection", "close")
	http.Error(w, "the monitor is read-only; `sudo confucius-gw password` turns on the dashboard's controls", http.StatusMethodNotAllowed)
}

func tokenOf(r *http.Request) token {
	return token(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
}

// control checks a request, and reads its JSON.
func control[T any](c *controls, needsLogin bool, act func(*http.Request, password.Hash, T) (reply, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		hash, _ := c.gateway.Password() // describe tells of a file that cannot be read
		if hash == "" {
			readOnly(w, r)
			return
		}
		var asked T
		var answer reply
		var err error
		body := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody))
		body.DisallowUnknownFields()
		if kind, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";"); kind != "application/json" { // which no form can send
			err = refusal{http.StatusUnsupportedMediaType, errors.New("send application/json")}
		} else if needsLogin && !c.logins.has(tokenOf(r), hash, c.now()) {
			err = refusal{http.StatusUnauthorized, errors.New("log in first")}
		} else if err = body.Decode(&asked); err == nil {
			answer, err = act(r, hash, asked)
		}
		w.Header().Set("Content-Type", "application/json")
		if err != nil {
			refused := refusal{code: http.StatusBadRequest}
			errors.As(err, &refused)
			w.WriteHeader(refused.code)
			answer = reply{Message: err.Error()}
		}
		writeJSON(w, answer)
	}
}

// describe tells the page whether to offer the controls.
func (c *controls) describe(w http.ResponseWriter, r *http.Request) {
	hash, err := c.gateway.Password()
	state := struct {
		Enabled  bool   `json:"enabled"`
		LoggedIn bool   `json:"logged_in"`
		Problem  string `json:"problem,omitempty"`
	}{Enabled: hash != "", LoggedIn: c.logins.has(tokenOf(r), hash, c.now())}
	if err != nil {
		state.Problem = err.Error()
	}
	writeJSON(w, state)
}

func (c *controls) login(r *http.Request, hash password.Hash, asked struct{ Password string }) (reply, error) {
	from, _ := netip.ParseAddrPort(r.RemoteAddr) // those without an address count as one
	t, err := c.logins.begin(from.Addr().Unmap(), hash, asked.Password, c.now())
	switch {
	case errors.Is(err, errTooMany):
		return reply{}, refusal{http.StatusTooManyRequests, err}
	case err != nil:
		slog.Warn("the dashboard was given a wrong password", "from", from.Addr())
		return reply{}, refusal{http.StatusUnauthorized, err}
	}
	return reply{Message: "Logged in.", Token: t}, nil
}

func (c *controls) setRates(_ *http.Request, _ password.Hash, asked struct{ Download, Upload string }) (reply, error) {
	speeds, err := conf.ParseSpeeds(asked.Download, asked.Upload)
	if err != nil {
		return reply{}, err
	}
	if speeds == [2]*conf.Speed{} {
		return reply{}, fmt.Errorf("give a download or an upload, such as %q", "95Mbit")
	}
	c.gateway.Set(speeds[0], speeds[1])
	return reply{Message: "The rates are set, until the next reload or restart."}, nil
}
