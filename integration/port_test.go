package integration

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"confucius-gw/classify"
	"confucius-gw/internal/testkit"
	"confucius-gw/tunnel"
)

// A program may use the tunnel package with Read and Write alone, and queue many packets in between.
func TestAPacketThatIsWrittenWithoutItsEnvelopeKeepsItsNextHop(t *testing.T) {
	h := newHome(t)
	h.sh(h.Gateway, "ip link add inline up type bridge; "+bridgeNetfilter(0))
	modem, router := h.plug("modem"), h.plug("router")
	var detour *tunnel.Detour
	must(t, h.Gateway.Do(func() (err error) {
		detour, err = tunnel.Open("modem", true)
		return err
	}))
	defer detour.Close()

	const hosts, ethernet = 600, 14
	frameTo := func(host int) []byte {
		packet := testkit.Between("192.0.2.2:2", fmt.Sprintf("198.18.%d.%d:1", host>>8, host&0xff)).Sized(100)
		return slices.Concat([]byte{2, 0, 0, 0, 1, byte(host % 3), 2, 0, 0, 0, 0, 2, 8, 0}, packet)
	}
	var queued []tunnel.Outgoing
	for host := range hosts {
		eventually(t, func() error { // one that is bypassed is sent again
			must(t, detour.Upload.Heartbeat())
			_, err := router.Write(frameTo(host))
			must(t, err)
			for range 10 {
				if packets, _ := detour.Upload.Read(); len(packets) > 0 && bytes.Equal(packets[0], frameTo(host)[ethernet:]) {
					out := tunnel.Outgoing{Data: packets[0], Info: new(classify.Info)}
					out.Info.Parse(out.Data)
					queued = append(queued, out)
					return nil
				}
			}
			return fmt.Errorf("the packet to host %d was not diverted", host)
		})
	}
	buf := make([]byte, 2000)
	must(t, modem.SetReadDeadline(time.Now().Add(patience)))
	for host := range queued {
		if detour.Upload.Write(queued[host:host+1]) != 0 {
			t.Fatalf("the packet to host %d was refused", host)
		}
		got, want := buf[:ethernet], frameTo(host)
		for !bytes.Equal(got[ethernet:], want[ethernet:]) {
			n, err := modem.Read(buf)
			must(t, err)
			got = buf[:n]
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("the packet to host %d has the header %x, and had %x", host, got[:ethernet], want[:ethernet])
		}
	}
}
