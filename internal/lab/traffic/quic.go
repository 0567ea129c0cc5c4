package traffic

import (
	"context"
	"io"

	"github.com/quic-go/quic-go"
)

// quicSite serves objects with quic-go.
func (p Path) quicSite(ctx context.Context) (dialer, error) { return p.listenQUIC(ctx, answer) }

// QUICTransfer starts a flow that never runs out of data: a download, or on an upward path an upload.
func (p Path) QUICTransfer(ctx context.Context) (*Meter, error) {
	accepted := make(chan io.ReadWriter, 1)
	dial, err := p.listenQUIC(ctx, func(stream io.ReadWriter) { accepted <- stream })
	if err != nil {
		return nil, err
	}
	client, err := dial()
	if err == nil {
		_, err = client.Write(zeros[:1]) // the server hears of a stream with its first byte
	}
	if err != nil {
		return nil, err
	}
	select {
	case server := <-accepted:
		receiver, sender := roles(p, client, server)
		return pour(sender, receiver), nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// listenQUIC starts a server. Each connection has a socket of its own, as a browser's has, and one stream.
func (p Path) listenQUIC(ctx context.Context, serve func(io.ReadWriter)) (dialer, error) {
	secure, err := secureConfig()
	if err != nil {
		return nil, err
	}
	server, err := p.quicTransport(ctx, p.Server)
	if err != nil {
		return nil, err
	}
	listener, err := server.Listen(secure, nil)
	if err != nil {
		return nil, err
	}
	go serveQUIC(ctx, listener, serve)
	return func() (io.ReadWriter, error) {
		client, err := p.quicTransport(ctx, p.Client)
		if err != nil {
			return nil, err
		}
		conn, err := client.Dial(ctx, listener.Addr(), secure, nil)
		if err != nil {
			return nil, err
		}
		return conn.OpenStream()
	}, nil
}

func (p Path) quicTransport(ctx context.Context, h Host) (*quic.Transport, error) {
	socket, err := h.ListenUDP(p.Socket)
	if err != nil {
		return nil, err
	}
	transport := &quic.Transport{Conn: socket}
	context.AfterFunc(ctx, func() {
		transport.Close()
		socket.Close()
	})
	return transport, nil
}

func serveQUIC(ctx context.Context, listener *quic.Listener, serve func(io.ReadWriter)) {
	for {
		conn, err := listener.Accept(ctx)
		if err != nil {
			return
		}
		go func() {
			if stream, err := conn.AcceptStream(ctx); err == nil {
				serve(stream)
			}
		}()
	}
}
