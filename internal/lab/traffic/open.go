package traffic

import (
	"context"
	"crypto/tls"
	"io"
	"time"
)

// Open makes one connection, and returns the client's end. The server's is handed to serve, in a goroutine of its own.
func (p Path) Open(ctx context.Context, protocol Protocol, serve func(io.ReadWriter)) (io.ReadWriter, error) {
	if protocol == QUIC {
		dial, err := p.listenQUIC(ctx, serve)
		if err != nil {
			return nil, err
		}
		return dial()
	}
	client, server, err := p.connectTCP(ctx)
	if err != nil {
		return nil, err
	}
	if protocol == TLS {
		secure, err := secureConfig()
		if err != nil {
			return nil, err
		}
		client, server = tls.Client(client, secure), tls.Server(server, secure)
	}
	go serve(server)
	return client, nil
}

// Exchange opens a flow over UDP. Each end hears through its function, and sends through the one that is returned.
func (p Path) Exchange(ctx context.Context, toClient, toServer func([]byte)) (fromClient, fromServer func([]byte), err error) {
	client, server, err := p.connectUDP(ctx)
	if err != nil {
		return nil, nil, err
	}
	go client.receive(func(b []byte, _ time.Time) { toClient(b) })
	go server.receive(func(b []byte, _ time.Time) { toServer(b) })
	return client.send, server.send, nil
}
