package integration

import (
	"context"
	bin "encoding/binary"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"confucius-gw/internal/lab/traffic"
)

const (
	// What a wake-up costs changes from second to second, so the contenders take many short turns.
	idleTurns   = 15
	idleSamples = 25
	idleGap     = 20 * time.Millisecond
)

func BenchmarkIdle(b *testing.B) {
	h := newHome(b)
	compare(h, defaults, []string{"gateway", "bare"}, func(context.Context) figures {
		time.Sleep(time.Second)
		cpu := h.cpuTime()
		time.Sleep(benchFor)
		return figures{"% of a core": 100 * (h.cpuTime() - cpu).Seconds() / benchFor.Seconds()}
	})
	compareTimes(h, idleTurns, defaults, []string{"gateway", "bare", "nothing"}, func(context.Context) figures {
		return figures{"ping ms": h.pingTime(), "with a late answer ms": h.lateAnswerTime()}
	})
}

// pingTime returns ping's median in ms. The kernel echoes and takes the time, so no wake-ups but the gateway's are counted.
func (h *home) pingTime() float64 {
	var trips []float64
	output := h.sh(h.Clients[0], fmt.Sprintf("ping -nc%d -i%g 198.51.100.1", idleSamples, idleGap.Seconds()))
	for _, m := range regexp.MustCompile(`time=(\S+)`).FindAllStringSubmatch(output, -1) {
		trip, err := strconv.ParseFloat(m[1], 64)
		must(h.t, err)
		trips = append(trips, trip)
	}
	return median(trips)
}

// lateAnswerTime returns the median time in ms that a datagram and its answer spend on the way. The answer
// comes late, as a distant host's does, so the gateway has gone back to sleep.
func (h *home) lateAnswerTime() float64 {
	path := h.Path(0, 0)
	client, server := h.stampingSocket(path.Client), h.stampingSocket(path.Server)
	defer client.Close()
	defer server.Close()
	var trips []float64
	for range idleSamples {
		there, outside := h.oneWay(client, server, server.LocalAddr())
		back, _ := h.oneWay(server, client, outside)
		trips = append(trips, millis(there+back))
	}
	return median(trips)
}

// stampingSocket returns one on which the kernel notes when each datagram arrives.
func (h *home) stampingSocket(host traffic.Host) *net.UDPConn {
	conn, err := host.ListenUDP(traffic.Socket{})
	must(h.t, err)
	socket := conn.(*net.UDPConn)
	raw, err := socket.SyscallConn()
	must(h.t, err)
	must(h.t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1) }))
	must(h.t, errors.Join(err, socket.SetReadDeadline(time.Now().Add(patience))))
	return socket
}

func (h *home) oneWay(from, to *net.UDPConn, address net.Addr) (took time.Duration, sender net.Addr) {
	sent := time.Now()
	_, err := from.WriteTo([]byte{0}, address)
	must(h.t, err)
	time.Sleep(idleGap / 2)
	control := make([]byte, unix.CmsgSpace(16))
	_, _, _, sender, err = to.ReadMsgUDP(make([]byte, 1), control)
	must(h.t, err)
	stamp := control[unix.CmsgLen(0):]
	return time.Unix(int64(bin.NativeEndian.Uint64(stamp)), int64(bin.NativeEndian.Uint64(stamp[8:]))).Sub(sent), sender
}

// BenchmarkCappedDevices measures the idle memory with as many capped devices as a config may have, each of which has sent and received.
func BenchmarkCappedDevices(b *testing.B) {
	const devices = 64
	h := newHome(b)
	var caps, pings strings.Builder
	for n := range devices {
		addr := fmt.Sprint("192.168.77.", 100+n)
		h.sh(h.Clients[0], "ip addr add "+addr+"/24 dev eth0")
		fmt.Fprintf(&caps, "[[device]]\naddress = '%s'\ndownload = '1Mbit'\nupload = '1Mbit'\n", addr)
		fmt.Fprintf(&pings, "ping -nqc5 -i0.05 -I %s 198.51.100.1 &\n", addr)
	}
	for _, config := range []string{"", caps.String()} {
		h.start(shaped + config)
		h.sh(h.Clients[0], pings.String()+"wait")
		time.Sleep(time.Minute) // for the collector to have run
		fmt.Printf("    %d capped devices: at most %.1f MB resident\n", strings.Count(config, "[[device]]"), h.memory("VmHWM"))
		h.gateway.Kill()
	}
}
