package traffic

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/sync/errgroup"

	"confucius-gw/shaper"
)

// Page is what a browser fetches.
type Page struct {
	Name     string
	Requests []Request
}

// Request is one object of a page.
type Request struct {
	Connection int
	After      int // the earlier request that must finish first, or -1
	Size       shaper.Bytes
}

// Uniform is a page of n objects of one size, all fetched at once on connections of their own.
func Uniform(n int, size shaper.Bytes) Page {
	page := Page{Name: fmt.Sprintf("%dx%gkB", n, float64(size)/1000)}
	for i := range n {
		page.Requests = append(page.Requests, Request{Connection: i, After: -1, Size: size})
	}
	return page
}

// browserConn sends requests without waiting for earlier answers, as HTTP/2 does.
type browserConn struct {
	busy chan struct{} // a lock that may be held over a dial in virtual time, as a mutex may not
	conn io.ReadWriter
	turn chan struct{} // closed when the latest request has been answered
}

// Protocol is what fetches a page.
type Protocol int

// The protocols.
const (
	TCP Protocol = iota
	QUIC
	Browser
	TLS // Go's, for Open
)

func (p Protocol) String() string { return [...]string{"TCP", "QUIC", "browser", "TLS"}[p] }

// Loader fetches a page, counts its bytes in meter and returns how long it took.
type Loader func(page Page, meter *Meter) (time.Duration, error)

// Loader returns one that works until ctx ends.
func (p Path) Loader(ctx context.Context, protocol Protocol) (Loader, error) {
	site := p.tcpSite
	switch protocol {
	case Browser:
		return p.browse(ctx)
	case QUIC:
		site = p.quicSite
	}
	return func(page Page, meter *Meter) (time.Duration, error) { return load(ctx, site, page, meter) }, nil
}

// Load fetches one page over TCP.
func (p Path) Load(ctx context.Context, page Page, meter *Meter) (time.Duration, error) {
	return load(ctx, p.tcpSite, page, meter)
}

// dialer opens a connection to a site.
type dialer func() (io.ReadWriter, error)

func load(ctx context.Context, site func(context.Context) (dialer, error), page Page, meter *Meter) (time.Duration, error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	dial, err := site(ctx)
	if err != nil {
		return 0, err
	}
	conns, done := map[int]*browserConn{}, make([]chan struct{}, len(page.Requests))
	start := time.Now()
	for i, r := range page.Requests {
		if conns[r.Connection] == nil {
			conns[r.Connection] = &browserConn{busy: make(chan struct{}, 1)}
		}
		c := conns[r.Connection]
		done[i] = make(chan struct{})
		group.Go(func() error {
			defer close(done[i])
			if r.After >= 0 {
				<-done[r.After]
			}
			previous, err := c.ask(dial, r.Size, done[i])
			if previous != nil {
				<-previous
			}
			for left, buf := int(r.Size), make([]byte, min(r.Size, 32<<10)); left > 0 && err == nil; {
				var n int
				n, err = c.conn.Read(buf[:min(left, len(buf))])
				left -= n
				meter.add(n)
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return 0, fmt.Errorf("loading %s: %w", page.Name, err)
	}
	return time.Since(start), nil
}

func (c *browserConn) ask(dial dialer, size shaper.Bytes, done chan struct{}) (previous chan struct{}, err error) {
	c.busy <- struct{}{}
	defer func() { <-c.busy }()
	if c.conn == nil {
		conn, err := dial()
		if err != nil {
			return nil, err
		}
		c.conn = conn
	}
	previous, c.turn = c.turn, done
	return previous, binary.Write(c.conn, binary.BigEndian, size)
}

func (p Path) tcpSite(ctx context.Context) (dialer, error) {
	listener, err := p.Server.ListenTCP(p.Socket)
	if err != nil {
		return nil, err
	}
	closeWith(ctx, listener)
	go serve(ctx, listener)
	return func() (io.ReadWriter, error) {
		conn, err := p.Client.DialTCP(ctx, AddrOf(listener.Addr()), p.Socket)
		if err == nil {
			closeWith(ctx, conn)
		}
		return conn, err
	}, nil
}

func serve(ctx context.Context, listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		closeWith(ctx, conn)
		go answer(conn)
	}
}

func answer(conn io.ReadWriter) {
	var size int64
	for binary.Read(conn, binary.BigEndian, &size) == nil {
		if writeZeros(conn, size) != nil {
			return
		}
	}
}

func writeZeros(w io.Writer, size int64) (err error) {
	for ; size > 0 && err == nil; size -= int64(len(zeros)) {
		_, err = w.Write(zeros[:min(size, int64(len(zeros)))])
	}
	return err
}
