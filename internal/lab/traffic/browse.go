package traffic

import (
	"context"
	"crypto/tls"
	_ "embed"
	"fmt"
	"io"
	"log"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/net/websocket"
)

//go:embed browse.html
var browsePage []byte

// browserRest lets a browser finish starting, which goes on for a while after its first page.
const browserRest = 2 * time.Second

// object is one that the browser is to fetch.
type object struct {
	URL   string `json:"url"`
	After int    `json:"after"`
}

// browse starts a Chromium on the client, which loads pages over TLS and HTTP/2. Each of a page's connections is a server of its own.
func (p Path) browse(ctx context.Context) (Loader, error) {
	client, server, err := p.desktops()
	if err != nil {
		return nil, err
	}
	id, err := serverIdentity()
	if err != nil {
		return nil, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	socket, err := openBrowser(ctx, fail, client, browsePage, "",
		"--ignore-certificate-errors-spki-list="+id.fingerprint(), onlyLoopback+", EXCLUDE "+server.Addr().String())
	if err != nil {
		return nil, err
	}
	Sleep(ctx, browserRest)
	return func(page Page, meter *Meter) (time.Duration, error) {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		objects, err := p.publish(ctx, page, id.certificate)
		if err != nil {
			return 0, err
		}
		start := time.Now()
		err = websocket.JSON.Send(socket, objects)
		for n := (note{}); err == nil && !n.Done; meter.add(n.Bytes) {
			n, err = hear(socket)
		}
		return time.Since(start), err
	}, nil
}

// publish serves a page until ctx ends.
func (p Path) publish(ctx context.Context, page Page, certificate tls.Certificate) (objects []object, err error) {
	server := &http.Server{
		Handler: http.HandlerFunc(serveObject), TLSConfig: &tls.Config{Certificates: []tls.Certificate{certificate}},
		ReadHeaderTimeout: browserPatience, ErrorLog: log.New(io.Discard, "", 0), // browsers give up spare connections in mid-handshake
	}
	closeWith(ctx, server)
	origins := map[int]string{}
	for i, r := range page.Requests {
		if origins[r.Connection] == "" {
			listener, err := p.Server.ListenTCP(p.Socket)
			if err != nil {
				return nil, err
			}
			go func() { _ = server.ServeTLS(listener, "", "") }() // until it is closed
			origins[r.Connection] = fmt.Sprint("https://", listener.Addr())
		}
		objects = append(objects, object{fmt.Sprintf("%s/%d?size=%d", origins[r.Connection], i, r.Size), r.After})
	}
	return objects, nil
}

func serveObject(w http.ResponseWriter, r *http.Request) {
	size, _ := strconv.ParseInt(r.FormValue("size"), 10, 64) // publish wrote it
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
	_ = writeZeros(w, size) // the browser has gone, and says so itself
}
