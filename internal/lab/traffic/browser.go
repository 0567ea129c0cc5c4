package traffic

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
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
	return "", errors.New("a real call needs the browser Chromium, which is not in PATH; on Debian, install it with: sudo apt install chromium")
}

// browserFlags keep Chromium from looking for the Internet, and give it a film for a camera.
var browserFlags = []string{
	"--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server", "--no-first-run", "--disable-dev-shm-usage",
	"--disable-background-networking", "--disable-component-update", "--disable-crash-reporter",
	"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-features=WebRtcHideLocalIpsWithMdns",
	"--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream",
}

// openBrowser shows a page in Chromium, and returns the socket that the page opens to /lab. Both are on
// the desktop's loopback, outside the shaped path. If the browser ends before ctx does, fail is told why.
func openBrowser(ctx context.Context, fail func(error), d Desktop, page []byte, fragment, film string) (*websocket.Conn, error) {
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

	cmd := exec.Command(program, browserFlags...)
	cmd.Args = append(cmd.Args, "--user-data-dir="+home, "--use-file-for-fake-video-capture="+film, fmt.Sprintf("http://%v/#%s", listener.Addr(), fragment))
	cmd.Env = append(cmd.Environ(), "HOME="+home, "TMPDIR="+home)
	go func() { fail(d.Run(ctx, cmd)) }()
	select {
	case socket := <-opened:
		return socket, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
