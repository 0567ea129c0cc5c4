package gauge

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/testkit"
	"confucius-gw/shaper"
)

// home runs real pipelines of 10 Mbit/s in virtual time.
type home struct {
	pipes   [2]*engine.Pipeline
	senders []func(ms int)
	ms      int
	gauge   Gauge
}

func newHome(t *testing.T, more string) *home {
	cfg, err := conf.Read(strings.NewReader("[upload]\nrate = '10Mbit'\n[download]\nrate = '10Mbit'\n" + more))
	if err != nil {
		t.Fatal(err)
	}
	h := &home{}
	for _, d := range engine.Directions {
		h.pipes[d] = engine.New(cfg, engine.Options{Direction: d})
	}
	return h
}

func (h *home) now() shaper.Instant {
	return shaper.Instant(time.Hour + time.Duration(h.ms)*time.Millisecond)
}

func to(device int) testkit.Flow {
	return testkit.Between("198.51.100.1:3478", fmt.Sprintf("192.168.1.%d:5000", device))
}

// send offers the nth packet every so many ms, unless that is nil.
func (h *home) send(d engine.Direction, every int, packet func(n int) []byte) {
	h.senders = append(h.senders, func(ms int) {
		if ms%every == 0 {
			if raw := packet(ms / every); raw != nil {
				h.pipes[d].Offer(&frame.Packet{Data: raw}, h.now())
			}
		}
	})
}

// bursts sends a device 200 ms of the line every four seconds.
func (h *home) bursts(device int) {
	for range 4 {
		h.send(engine.Download, 1, func(n int) []byte {
			if n%4000 < 3000 || n%4000 >= 3040 {
				return nil
			}
			return to(device).TCP(layers.TCP{ACK: true}, make([]byte, 1460))
		})
	}
}

func (h *home) run(seconds int) (s status.Status) {
	for range seconds {
		for range 1000 {
			for _, send := range h.senders {
				send(h.ms)
			}
			for _, p := range h.pipes {
				for packet := p.Take(h.now()); packet != nil; packet = p.Take(h.now()) {
					p.Free(packet)
				}
			}
			h.ms++
		}
		s = status.Status{Shaping: true, UptimeSeconds: float64(h.ms) / 1000}
		for d, out := range s.Directions() {
			snapshot := h.pipes[d].Snapshot(h.now())
			*out = snapshot.Status()
		}
		h.gauge.Read(&s)
		h.gauge.Describe(&s)
	}
	return s
}

// video is RTP, of which the ISP loses one packet in fifty.
func video(n int) []byte {
	if n%50 == 49 {
		return nil
	}
	payload := make([]byte, 972)
	payload[0], payload[1], payload[11] = 0x80, 96, 1
	binary.BigEndian.PutUint16(payload[2:], uint16(65000+n))
	return to(10).UDP(payload)
}

func TestACallIsListedOnceWithItsRateLossAndProtection(t *testing.T) {
	h := newHome(t, "")
	h.send(engine.Download, 4, video)
	h.send(engine.Upload, 50, func(int) []byte { return to(10).Reverse().Sized(100) })
	h.bursts(11)
	s := h.run(12)
	if len(s.Calls) != 1 {
		t.Fatalf("the calls are %+v", s.Calls)
	}
	c := s.Calls[0]
	if c.Device != "192.168.1.10" || math.Abs(float64(c.Download.NowBPS)-1.96e6) > 2e4 || c.Upload.NowBPS != 16000 ||
		math.Abs(c.Download.LossPercent-2) > 0.2 || c.Protected != 3 || c.Download.DelayMS > 3 {
		t.Errorf("the call is %+v", c)
	}
	if v := s.Verdict; v.State != status.Well || v.CallDelayMS > 3 || len(s.Devices) != 2 || s.Devices[1].Download.DelayMS < 50 {
		t.Errorf("the verdict is %+v, with devices %+v", v, s.Devices)
	}
	if h.senders = nil; len(h.run(7).Calls) != 0 || h.run(1).Verdict.State != status.Idle {
		t.Error("the call outlasts its packets")
	}
}

func TestWhatCountsAsACall(t *testing.T) {
	for name, c := range map[string]struct {
		every, size int
		want        int
	}{"a light game": {30, 100, 1}, "a keep-alive": {1000, 100, 0}, "a transfer in a VPN": {1, 1400, 0}} {
		h := newHome(t, "")
		h.send(engine.Download, c.every, func(int) []byte { return to(10).Sized(c.size) })
		h.send(engine.Upload, 2*c.every, func(int) []byte { return to(10).Reverse().Sized(100) })
		if calls := h.run(6).Calls; len(calls) != c.want {
			t.Errorf("%s gives %+v", name, calls)
		}
	}
}

func TestADownloadsWaitCountsOnlyWhereACallWouldShareIt(t *testing.T) {
	for scheduler, want := range map[string]status.State{"confucius": status.Well, "fifo": status.Delayed} {
		h := newHome(t, "scheduler = '"+scheduler+"'")
		h.send(engine.Download, 1, func(int) []byte { return to(10).TCP(layers.TCP{ACK: true}, make([]byte, 1460)) })
		if s := h.run(6); s.Verdict.State != want || s.Download.NowBPS < 8e6 {
			t.Errorf("%s at %d bit/s: %+v", scheduler, s.Download.NowBPS, s.Verdict)
		}
	}
}

func TestTheISPsQueueIsNotCountedTwice(t *testing.T) {
	for roundTrip, want := range map[bool]float64{false: 70, true: 40} {
		s := status.Status{Shaping: true}
		s.Download.Line, s.Upload.Line = status.Line{Sampled: true, DelayMS: 30}, status.Line{Sampled: true, DelayMS: 40, RoundTrip: roundTrip}
		if new(Gauge).Describe(&s); s.Verdict.CallDelayMS != want || !s.Verdict.ISPSeen {
			t.Errorf("with round trips %v: %+v", roundTrip, s.Verdict)
		}
	}
}
