// Package monitor serves the dashboard, Prometheus metrics and a health check. Only the dashboard's controls change anything, and they need a password.
package monitor

import (
	"cmp"
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"confucius-gw/internal/calendar"
	"confucius-gw/internal/observe/history"
	"confucius-gw/internal/observe/ledger"
	"confucius-gw/internal/observe/status"
)

const (
	maxClients = 32
	maxHeaders = 8 << 10
	timeout    = 10 * time.Second
)

//go:embed web
var web embed.FS

// Gateway is what the monitor shows.
type Gateway interface {
	Status() status.Status
	History(from time.Time) history.Graphs
	Use(from time.Time, detail ledger.Detail) ledger.Report
	Access() Access
	Controlled
}

// Access says whom the monitor answers.
type Access struct {
	Names   []string // besides the machine's own
	FromWAN bool
	WAN     string
}

// Serve listens on an address and serves in the background until the server is closed.
// With early set, the address need not exist yet, as at boot.
func Serve(address string, early bool, g Gateway) (*http.Server, error) {
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) {
			if early {
				_ = syscall.SetsockoptInt(int(fd), syscall.SOL_IP, syscall.IP_FREEBIND, 1) // or else bind says what is wrong
			}
		})
	}}
	network := "tcp"
	if addr, err := netip.ParseAddr(hostOf(address)); err == nil && addr.Is4() { // or 0.0.0.0 would mean IPv6 too
		network = "tcp4"
	}
	listener, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return nil, fmt.Errorf("monitor.listen = %q: %w; use a free port on an address of this machine", address, err)
	}
	if at, ok := listener.Addr().(*net.TCPAddr); ok && !at.IP.IsLoopback() {
		slog.Warn("the monitor listens beyond loopback, and looking takes no password: whoever reaches it sees devices and flows", "listen", address)
	}
	server := &http.Server{
		Handler: Handler(address, g), MaxHeaderBytes: maxHeaders,
		ReadTimeout: timeout, WriteTimeout: timeout, IdleTimeout: timeout,
	}
	go func() {
		if err := server.Serve(netutil.LimitListener(&lanOnly{Listener: listener, gateway: g}, maxClients)); !errors.Is(err, http.ErrServerClosed) {
			slog.Error("the monitor has stopped", "error", err)
		}
	}()
	return server, nil
}

// Handler serves every route.
func Handler(address string, g Gateway) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(g.Status), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	pages, _ := fs.Sub(web, "web") // the name is valid

	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(pages))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}))
	changes := &controls{gateway: g, now: time.Now}
	changing := changes.routes()
	mux.HandleFunc("GET /controls.json", changes.describe)
	mux.HandleFunc("GET /status.json", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, g.Status()) })
	mux.HandleFunc("GET /use.json", func(w http.ResponseWriter, r *http.Request) {
		from, err := calendar.ParseSince(cmp.Or(r.FormValue("since"), "yesterday"), time.Now())
		if err != nil {
			http.Error(w, "since: "+err.Error(), http.StatusBadRequest)
			return
		}
		writeJSON(w, g.Use(from, ledger.Brief))
	})
	mux.HandleFunc("GET /history.json", func(w http.ResponseWriter, r *http.Request) {
		from, err := strconv.ParseInt(cmp.Or(r.FormValue("from"), "0"), 10, 48)
		if err != nil {
			http.Error(w, "from must be a Unix time in seconds", http.StatusBadRequest)
			return
		}
		writeJSON(w, g.History(time.Unix(from, 0)))
	})
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if now := g.Status(); now.Health() != nil {
			http.Error(w, "not shaping", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})

	machine, _ := os.Hostname() // without one, addresses still work
	names := []string{"localhost", hostOf(address), hostOf(machine)}
	for _, domain := range []string{".local", ".lan", ".home.arpa", ".internal"} { // nobody outside can own these
		names = append(names, hostOf(machine)+domain)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A web page could point a name of its own at this address and read the answers. It cannot do so with a literal.
		host := hostOf(r.Host)
		if _, err := netip.ParseAddr(host); err != nil && !slices.Contains(names, host) && !slices.Contains(g.Access().Names, host) {
			http.Error(w, "unknown host name; use the gateway's address, or add the name to names under [monitor]", http.StatusForbidden)
			return
		}
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; form-action 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		switch {
		case r.Method == http.MethodPost:
			changing.ServeHTTP(w, r)
		case r.ContentLength != 0:
			readOnly(w, r)
		default:
			mux.ServeHTTP(w, r)
		}
	})
}

func writeJSON[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // the client has gone
}

func hostOf(address string) string {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	return strings.ToLower(strings.Trim(address, "[]."))
}
