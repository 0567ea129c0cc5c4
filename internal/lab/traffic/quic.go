package traffic

import (
	"context"
	"crypto/tls"
	"io"

	"github.com/quic-go/quic-go"
)

// quicSite serves objects with quic-go. Each connection has a socket of its own, as a browser's has, and one stream.
func (p Path) quicSite(ctx context.Context) (dialer, error) {
	id, err := serverIdentity()
	if err != nil {
		return nil, err
	}
	secure := &tls.Config{Certificates: []tls.Certificate{id.certificate}, RootCAs: id.roots, ServerName: serverName, NextProtos: []string{"lab"}}
	server, err := p.quicTransport(ctx, p.Server)
	if err != nil {
		return nil, err
	}
	listener, err := server.Listen(secure, nil)
	if err != nil {
		return nil, err
	}
	go serveQUIC(ctx, listener)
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

func serveQUIC(ctx context.Context, listener *quic.Listener) {
	for {
		conn, err := listener.Accept(ctx)
		if err != nil {
			return
		}
		go func() {
			if stream, err := conn.AcceptStream(ctx); err == nil {
				answer(stream)
			}
		}()
	}
}
