// Package control is the socket behind the commands that talk to a running gateway. It is abstract, so it needs no file and
// belongs to the network namespace. Anyone may connect to such a socket or take its name, so both
// ends check who the other is.
package control

import (
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"confucius-gw/conf"
	"confucius-gw/internal/host/password"
	"confucius-gw/internal/household"
	"confucius-gw/internal/observe/ledger"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const (
	namePrefix = "@confucius-gw/"
	maxClients = 8
	maxRequest = 1 << 10
	timeout    = 5 * time.Second

	// trialLasts is how soon the rates come back after tune has died.
	trialLasts = 3 * time.Second
)

// Gateway is what the socket controls.
type Gateway interface {
	Status() status.Status
	Set(download, upload *conf.Speed)
	Reload() (Reloaded, error)
	Try(speeds [2]conf.Speed, lasting time.Duration)
	Command(household.Request) (answer string, err error)
	Use(from time.Time, detail ledger.Detail) ledger.Report
	SetPassword(password.Hash) error
}

// Reloaded tells of a config that was taken.
type Reloaded struct {
	Warnings    []string `json:"warnings"`
	NeedRestart []string `json:"need_restart"` // keys
}

// request does what its one field says, and with none only asks for the status. An older gateway passes over fields that it does not know.
type request struct {
	Download string             `json:"download,omitempty"`
	Upload   string             `json:"upload,omitempty"`
	Reload   bool               `json:"reload,omitempty"`
	Try      *[2]shaper.Rate    `json:"try,omitempty"`
	EndTrial bool               `json:"end_trial,omitempty"`
	Command  *household.Request `json:"command,omitempty"`
	UseSince *time.Time         `json:"use_since,omitempty"`
	Password *password.Hash     `json:"password,omitempty"`
}

type response struct {
	Error    string         `json:"error,omitempty"`
	Status   *status.Status `json:"status,omitempty"`
	Reloaded *Reloaded      `json:"reloaded,omitempty"`
	Trying   bool           `json:"trying,omitempty"`
	Done     *string        `json:"done,omitempty"`
	Use      *ledger.Report `json:"use,omitempty"`
}

// Socket serves one interface's name at a time. The zero value is closed.
type Socket struct {
	wan      string
	listener net.Listener
	serving  sync.WaitGroup
}

// Serve listens under the interface's name, unless it does already. Shaping matters more than
// control, so a name that someone else has taken is only logged.
func (s *Socket) Serve(wan string, g Gateway) {
	if s.wan == wan && s.listener != nil {
		return
	}
	s.Close()
	listener, err := net.Listen("unix", namePrefix+wan)
	if err != nil && s.wan != wan {
		slog.Warn("status and set will not work; `ss -xlp` shows who has the socket", "error", err)
	}
	if s.wan = wan; err != nil {
		return
	}
	limited := netutil.LimitListener(trustedOnly{listener}, maxClients)
	s.listener = limited
	s.serving.Go(func() {
		for {
			conn, err := limited.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				time.Sleep(100 * time.Millisecond) // out of descriptors
				continue
			}
			s.serving.Go(func() { answer(conn, g) })
		}
	})
}

// Close stops listening and waits for the clients.
func (s *Socket) Close() {
	if s.listener != nil {
		s.listener.Close()
		s.serving.Wait()
		s.listener = nil
	}
}

// trustedOnly turns strangers away before they can take up one of the few places.
type trustedOnly struct{ net.Listener }

func (l trustedOnly) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if peer, err := peerOf(conn); err == nil && isRootOrSelf(peer) {
			return conn, nil
		}
		_ = json.NewEncoder(conn).Encode(response{Error: "permission denied; use sudo"}) // fits the empty socket buffer
		conn.Close()
	}
}

func answer(conn net.Conn, g Gateway) {
	defer conn.Close()
	var req request
	var reply response
	err := errors.Join(conn.SetDeadline(time.Now().Add(timeout)), json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&req))
	if err == nil {
		reply, err = req.run(g)
	}
	if err != nil {
		reply.Error = err.Error()
	}
	_ = json.NewEncoder(conn).Encode(reply) // the client has gone
}

func (r request) run(g Gateway) (reply response, err error) {
	switch {
	case r.Reload:
		reloaded, err := g.Reload()
		return response{Reloaded: &reloaded}, err
	case r.Command != nil:
		answer, err := g.Command(*r.Command)
		return response{Done: &answer}, err
	case r.UseSince != nil:
		return response{Use: new(g.Use(*r.UseSince, ledger.Full))}, nil
	case r.Password != nil:
		return response{Done: new("")}, g.SetPassword(*r.Password)
	case r.Try != nil:
		if min(r.Try[0], r.Try[1]) < 0 {
			return reply, errors.New("a rate cannot be negative")
		}
		g.Try([2]conf.Speed{{Mode: conf.Fixed, Rate: r.Try[0]}, {Mode: conf.Fixed, Rate: r.Try[1]}}, trialLasts)
		reply.Trying = true
	case r.EndTrial:
		g.Try([2]conf.Speed{}, 0)
	case r != request{}:
		return reply, r.set(g)
	}
	s := g.Status()
	reply.Status = &s
	return reply, nil
}

func (r request) set(g Gateway) error {
	speeds, err := conf.ParseSpeeds(r.Download, r.Upload)
	if err == nil {
		g.Set(speeds[0], speeds[1])
	}
	return err
}
