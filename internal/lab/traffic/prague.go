package traffic

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	ect1, ce = 0b01, 0b11

	pragueGain = 1.0 / 16 // RFC 8257, section 4.2

	// After its stamp, a packet has one byte in which the receiver says whether it was marked.
	markedAt = stampEnd
)

// prague is a model of a scalable sender (RFC 9331, section 4.3), with DCTCP's law: once a round trip its window
// grows by a packet, and if there were marks it shrinks by half of their smoothed share. It is paced at its window.
type prague struct {
	mu            sync.Mutex
	window, alpha float64
	srtt          time.Duration
	slowStart     bool
	roundEnds     time.Time
	acked, marked float64
	flight        []time.Time // when each unanswered packet was sent
}

func (p *prague) ack(sent time.Time, marked bool, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.flight) > 0 && !p.flight[0].After(sent) {
		p.flight = p.flight[1:]
	}
	p.srtt += (now.Sub(sent) - p.srtt) / 8
	p.acked++
	if marked {
		p.marked++
	}
	if now.Before(p.roundEnds) {
		return
	}
	p.alpha += pragueGain * (p.marked/p.acked - p.alpha)
	switch {
	case p.marked > 0:
		p.window, p.slowStart = max(p.window*(1-p.alpha/2)+1-p.marked/p.acked, 2), false
	case p.slowStart:
		p.window *= 1.5
	default:
		p.window++
	}
	p.roundEnds, p.acked, p.marked = now.Add(p.srtt), 0, 0
}

// send reports whether the window has room for a packet, which it then counts, and when to ask again.
func (p *prague) send(now time.Time) (ok bool, gap time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.flight) > 0 && now.Sub(p.flight[0]) > time.Second {
		p.flight = p.flight[1:] // lost
	}
	gap = time.Duration(float64(p.srtt) / p.window)
	if float64(len(p.flight)) >= p.window {
		return false, gap / 4
	}
	p.flight = append(p.flight, now)
	return true, gap
}

// Scalable starts an L4S flow from the server that never runs out of data. Its meter counts payload.
// It does not answer loss, so it is meant for a queue that marks. It may begin as QUIC does, and so pass for a download.
func (p Path) Scalable(ctx context.Context, asQUIC bool) (*Datagrams, error) {
	p.ECN = ect1
	client, server, err := p.connectUDP(ctx)
	if err != nil {
		return nil, err
	}
	receiver, ok := client.conn.(*net.UDPConn)
	if !ok {
		return nil, errors.New("an L4S flow needs the kernel's sockets; add -kernel")
	}
	flow, sender := &Datagrams{}, &prague{window: initialWindow, srtt: 2 * p.Delay, slowStart: true}
	go func() {
		buf, control := make([]byte, packetSize), make([]byte, unix.CmsgSpace(4))
		for {
			n, controlLen, _, _, err := receiver.ReadMsgUDP(buf, control)
			if err != nil {
				return
			}
			if n < packetSize {
				continue // a greeting
			}
			flow.arrived(buf[:n], time.Now())
			if _, tos, _, err := unix.ParseOneSocketControlMessage(control[:controlLen]); err == nil && tos[0]&ce == ce {
				buf[markedAt] = 1
			}
			client.send(buf[:markedAt+1])
		}
	}()
	if asQUIC {
		server.send([]byte{0xc0, 0, 0, 0, 1, 0, 0, 0}) // a long header of version 1
	}
	go server.receive(func(b []byte, now time.Time) { sender.ack(stampOf(b), b[markedAt] == 1, now) })
	go func() {
		buf := make([]byte, packetSize)
		for next := time.Now(); ctx.Err() == nil; {
			if wait := time.Until(next); wait > 0 {
				pause := unix.NsecToTimespec(int64(wait))
				_ = unix.Nanosleep(&pause, nil) // Go's own timers round up to a millisecond, which would send bursts
			} else if wait < -time.Millisecond {
				next = time.Now()
			}
			now := time.Now()
			ok, gap := sender.send(now)
			if ok {
				stamp(buf, now)
				server.send(buf)
			}
			next = next.Add(gap)
		}
	}()
	return flow, nil
}
