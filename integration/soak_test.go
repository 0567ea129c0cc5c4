package integration

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"confucius-gw/internal/lab/traffic"
)

// echo sends random bytes to an echo server and compares what comes back. A connection may fail, as the link flaps.
func echo(ctx context.Context, path traffic.Path, server net.Addr, seed uint64) (checked int, corrupt bool) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	conn, err := path.Client.DialTCP(ctx, traffic.AddrOf(server), traffic.Socket{})
	if err != nil {
		time.Sleep(100 * time.Millisecond)
		return 0, false
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	sent := make([]byte, 1<<(8+seed%12))
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(sent) // never fails
	go func() { _, _ = conn.Write(sent) }()                                                    // a failure shows as a short read
	got := make([]byte, len(sent))
	n, _ := io.ReadFull(conn, got)
	return n, !bytes.Equal(got[:n], sent[:n])
}

func (h *home) echoServer(path traffic.Path) net.Addr {
	listener, err := path.Server.ListenTCP(traffic.Socket{})
	must(h.t, err)
	h.t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_, _ = io.Copy(conn, conn) // until the client goes
			}()
		}
	}()
	return listener.Addr()
}

func (h *home) metrics(names ...string) (values []float64) {
	monitor := netip.MustParseAddrPort("127.0.0.1:9876")
	conn, err := h.Gateway.Host(monitor.Addr()).DialTCP(h.t.Context(), monitor, traffic.Socket{})
	must(h.t, err)
	defer conn.Close()
	fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")
	page, err := io.ReadAll(conn)
	must(h.t, err)
	for _, name := range names {
		value, err := strconv.ParseFloat(string(regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(name) + ` (.*)$`).FindSubmatch(page)[1]), 64)
		must(h.t, err)
		values = append(values, value)
	}
	return values
}

// BenchmarkSoak churns flows, reloads and flaps the link for ten minutes, or for CONFUCIUS_SOAK.
func BenchmarkSoak(b *testing.B) {
	span, err := time.ParseDuration(cmp.Or(os.Getenv("CONFUCIUS_SOAK"), "10m"))
	must(b, err)
	const base = "[monitor]\nlisten = '127.0.0.1:9876'\n[upload]\nrate = '30Mbit'\n[download]\nrate = '30Mbit'\n"
	configs := []string{
		base, base + "diffserv = 'diffserv4'", base + "diffserv = 'diffserv4'\n[[rule]]\nprotocol = 'udp'\ntin = 'voice'",
		base + "scheduler = 'confucius-classes'", base + "[zhuge]\nhosts = '192.168.77.10'",
		base + "[[device]]\naddress = '192.168.77.13'\nupload = '8Mbit'",
		strings.ReplaceAll(base, "30Mbit", "unlimited"), // so that the second thread comes and goes
	}
	h := newHome(b)
	h.start(base)
	ctx, cancel := context.WithTimeout(b.Context(), span)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()

	var connections, checked, corrupt atomic.Int64
	for _, path := range []traffic.Path{h.Path(0, 0), h.Path6(0, 1), h.Path(1, 2), h.Path6(2, 0), h.Path(2, 1), h.Path(3, 2)} {
		server := h.echoServer(path)
		workers.Go(func() {
			for ctx.Err() == nil {
				n, bad := echo(ctx, path, server, uint64(connections.Add(1)))
				if checked.Add(int64(n)); bad {
					corrupt.Add(1)
				}
			}
		})
	}
	var pages atomic.Int64
	workers.Go(func() { // an echo is an upload too, so only these are paced
		for traffic.Sleep(ctx, time.Second) {
			loading, stop := context.WithTimeout(ctx, 10*time.Second)
			if _, err := h.Path(1, 3).Load(loading, traffic.Uniform(20, 50_000), &traffic.Meter{}); err == nil {
				pages.Add(1)
			}
			stop()
		}
	})
	down, up := h.numberedBothWays(ctx, &workers)
	names := []string{"process_resident_memory_bytes", "go_goroutines", "process_open_fds"}
	history := make([][]float64, len(names))
	for round := 0; traffic.Sleep(ctx, 3*time.Second); round++ {
		for i, value := range h.metrics(names...) {
			history[i] = append(history[i], value)
		}
		if h.reload(configs[round%len(configs)], "msg=reloaded"); round%8 == 7 { // after each config in turn
			h.dropWAN()
			h.pinNeighbours()
			must(b, h.ConfigureWAN())
		}
	}
	for i, values := range history {
		quarter := len(values) / 4
		second, last := median(values[quarter:][:quarter]), median(values[3*quarter:][:quarter])
		if b.Logf("%s: %.0f in the second quarter, %.0f in the last", names[i], second, last); last > 1.1*second {
			b.Errorf("%s grew", names[i])
		}
	}
	b.Logf("%d connections with %d MB, %d corrupt; down %v; up %v", connections.Load(), checked.Load()/1e6, corrupt.Load(), down, up)
	held := h.metrics(heldMetric)[0]
	b.Logf("%d pages, with %.0f packets held", pages.Load(), held)
	if pages.Load() == 0 || held == 0 || corrupt.Load() > 0 || checked.Load() == 0 || !down.kept() || !up.kept() {
		b.Fail()
	}
}
