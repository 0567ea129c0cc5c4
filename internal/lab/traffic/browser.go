package traffic

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/net/websocket"
)

// browserPatience is how long a browser may take to start, or a call to connect, even on a busy machine.
const browserPatience = 2 * time.Minute

// Desktop is a Host that can run programs.
type Desktop interface {
	Addr() netip.Addr
	ListenLoopback() (net.Listener, error)

	// Run runs a program until ctx ends. If the program ends first, the error has what it printed.
	Run(context.Context, *exec.Cmd) error

	// TempDir makes a folder that lasts as long as the testbed.
	TempDir() (string, error)
}

// FindBrowser returns the path of Chromium, or says how to get it.
func FindBrowser() (string, error) {
	for _, name := range []string{"chromium", "chromium-browser"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("this needs the browser Chromium, which is not in PATH; on Debian, install it with: sudo apt install chromium")
}

// browserFlags keep Chromium from looking for the Internet. A later flag overrides an earlier one.
var browserFlags = []string{
	"--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server", "--no-first-run", "--disable-dev-shm-usage",
	"--disable-background-networking", "--disable-component-update", "--disable-crash-reporter",
	onlyLoopback, "--disable-features=WebRtcHideLocalIpsWithMdns",
}

const onlyLoopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"

// ErrNoDesktop is returned for a browser on a testbed that cannot run programs.
var ErrNoDesktop = errors.New("chromium needs the kernel's network; add -kernel")

func (p Path) desktops() (client, server Desktop, err error) {
	client, ok1 := p.Client.(Desktop)
	server, ok2 := p.Server.(Desktop)
	if !ok1 || !ok2 {
		err = ErrNoDesktop
	}
	return client, server, err
}

// note is what a page tells the lab. One field is set.
type note struct {
	Error string

	// Of a call.
	SDP    string
	Counts *Counts
	Frame  *frameNote

	// Of a page.
	Bytes int
	Done  bool
}

func hear(socket *websocket.Conn) (n note, err error) {
	if err := websocket.JSON.Receive(socket, &n); err != nil {
		return n, fmt.Errorf("lost the browser: %w", err)
	}
	if n.Error != "" {
		return n, fmt.Errorf("the browser says: %s", n.Error)
	}
	return n, nil
}

// openBrowser shows a page in Chromium, and returns the socket that the page opens to /lab. Both are on
// the desktop's loopback, outside the shaped path. If the browser ends before ctx does, fail is told why.
func openBrowser(ctx context.Context, fail func(error), d Desktop, page []byte, fragment string, flags ...string) (*websocket.Conn, error) {
	program, err := FindBrowser()
	if err != nil {
		return nil, err
	}
	home, err := d.TempDir()
	if err != nil {
		return nil, err
	}
	listener, err := d.ListenLoopback()
	if err != nil {
		return nil, err
	}
	opened, routes := make(chan *websocket.Conn, 1), http.NewServeMux()
	routes.HandleFunc("/{$}", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(page) })
	routes.Handle("/lab", websocket.Handler(func(socket *websocket.Conn) {
		opened <- socket
		<-ctx.Done() // returning closes the socket
	}))
	server := &http.Server{Handler: routes, ReadHeaderTimeout: browserPatience}
	closeWith(ctx, server)
	go func() { _ = server.Serve(listener) }() // until it is closed

	cmd := exec.Command(program, slices.Concat(browserFlags, flags)...)
	cmd.Args = append(cmd.Args, "--user-data-dir="+home, fmt.Sprintf("http://%v/#%s", listener.Addr(), fragment))
	cmd.Env = append(cmd.Environ(), "HOME="+home, "TMPDIR="+home)
	go func() { fail(d.Run(ctx, cmd)) }()
	select {
	case socket := <-opened:
		return socket, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
