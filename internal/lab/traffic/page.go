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
	conn net.Conn
	turn chan struct{} // closed when the latest request has been answered
}

// Load fetches a page, counts its bytes in meter and returns how long it took.
func (p Path) Load(ctx context.Context, page Page, meter *Meter) (time.Duration, error) {
	listener, err := p.Server.ListenTCP(p.Socket)
	if err != nil {
		return 0, err
	}
	group, ctx := errgroup.WithContext(ctx)
	closeWith(ctx, listener)
	go serve(ctx, listener)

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
			previous, err := c.ask(ctx, p, listener.Addr(), r.Size, done[i])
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

func (c *browserConn) ask(ctx context.Context, p Path, server net.Addr, size shaper.Bytes, done chan struct{}) (previous chan struct{}, err error) {
	c.busy <- struct{}{}
	defer func() { <-c.busy }()
	if c.conn == nil {
		conn, err := p.Client.DialTCP(ctx, AddrOf(server), p.Socket)
		if err != nil {
			return nil, err
		}
		c.conn = conn
		closeWith(ctx, conn)
	}
	previous, c.turn = c.turn, done
	return previous, binary.Write(c.conn, binary.BigEndian, size)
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
		for ; size > 0; size -= int64(len(zeros)) {
			if _, err := conn.Write(zeros[:min(size, int64(len(zeros)))]); err != nil {
				return
			}
		}
	}
}
