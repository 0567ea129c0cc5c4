package monitor

import (
	"log/slog"
	"net"
	"sync"

	"confucius-gw/internal/host/routes"
)

// lanOnly resets connections from the WAN's side before a byte is read.
type lanOnly struct {
	net.Listener
	gateway Gateway
	said    sync.Once
}

func (l *lanOnly) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		peer, access := conn.RemoteAddr().(*net.TCPAddr), l.gateway.Access()
		// To listen on the WAN's own address is to ask for it.
		if access.FromWAN || routes.IsOutwardAddress(l.Addr().(*net.TCPAddr).IP, access.WAN) || !routes.IsOutside(peer, access.WAN) {
			return conn, nil
		}
		l.said.Do(func() {
			slog.Info("the monitor does not answer the WAN's side, unless [monitor] has from_wan = true", "from", peer.IP)
		})
		_ = conn.(*net.TCPConn).SetLinger(0) // or else it closes in the usual way
		conn.Close()
	}
}
