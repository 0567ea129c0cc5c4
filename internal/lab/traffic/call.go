package traffic

import (
	"context"
	_ "embed"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/websocket"
	"golang.org/x/sync/errgroup"

	"confucius-gw/shaper"
)

//go:embed call.html
var callPage []byte

const videoClock = 90000 // RTP's ticks in a second

// Counts is what a browser has counted since its call began.
type Counts struct {
	Freezes        int
	Lost, Received int // packets
}

// order is what the lab tells a page: to send video, or the other end's description.
type order struct {
	Bitrate shaper.Rate `json:"bitrate,omitempty"`
	Type    string      `json:"type,omitempty"`
	SDP     string      `json:"sdp,omitempty"`
	Relay   string      `json:"relay,omitempty"`
}

type frameNote struct {
	Stamp   uint32 // RTP's
	Arrived int64  // Unix time in ms
	Bytes   int
}

// callEnd is one of a call's two browsers.
type callEnd struct {
	desktop Desktop
	socket  *websocket.Conn
	reached netip.Addr // its own address, or its relay's
	relay   string     // a URL
}

// startCall makes a WebRTC call between two Chromiums, and returns when its first frame has arrived.
func startCall(ctx context.Context, p Path, stream *Stream, most shaper.Rate) (err error) {
	client, server, err := p.desktops()
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	stream.failure = func() error { return context.Cause(ctx) }
	late := time.AfterFunc(browserPatience, func() { fail(fmt.Errorf("the call did not connect in %v", browserPatience)) })
	defer late.Stop()
	defer func() {
		if err != nil {
			fail(err)
			err = context.Cause(ctx) // the first of them
		}
	}()

	dir, err := client.TempDir()
	if err != nil {
		return err
	}
	film := filepath.Join(dir, "film.y4m")
	if err := writeFilm(film); err != nil {
		return err
	}
	near := &callEnd{desktop: client, reached: client.Addr()}
	var flags []string
	if p.Relay != "" {
		if flags, err = startRelay(ctx, fail, server); err != nil {
			return err
		}
		near.reached, near.relay = server.Addr(), p.Relay.url(server)
	}
	flags = append(flags, "--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream", "--use-file-for-fake-video-capture="+film)
	receiver, sender := roles(p, near, &callEnd{desktop: server, reached: server.Addr()})
	var opening errgroup.Group
	for role, end := range map[string]*callEnd{"sender": sender, "receiver": receiver} {
		opening.Go(func() (err error) {
			end.socket, err = openBrowser(ctx, fail, end.desktop, callPage, role, flags...)
			return err
		})
	}
	if err := opening.Wait(); err != nil {
		return err
	}
	if err := negotiate(sender, receiver, most); err != nil {
		return err
	}
	for stream.Bytes() == 0 {
		if err := receiver.report(stream); err != nil {
			return err
		}
	}
	go func() {
		var err error
		for err == nil {
			err = receiver.report(stream)
		}
		fail(err)
	}()
	return nil
}

func negotiate(sender, receiver *callEnd, most shaper.Rate) error {
	offer, err := sender.describe(order{Bitrate: most})
	if err != nil {
		return err
	}
	answer, err := receiver.describe(order{Type: "offer", SDP: offer})
	if err != nil {
		return err
	}
	return websocket.JSON.Send(sender.socket, order{Type: "answer", SDP: answer})
}

// describe gives an order, and returns the description that the page makes for it.
func (e *callEnd) describe(o order) (string, error) {
	o.Relay = e.relay
	if err := websocket.JSON.Send(e.socket, o); err != nil {
		return "", err
	}
	for {
		n, err := hear(e.socket)
		if err != nil || n.SDP != "" {
			return onlyAt(e.reached, n.SDP), err
		}
	}
}

// onlyAt leaves a description no way to be reached but UDP at one address, so that the call keeps to its Path.
func onlyAt(addr netip.Addr, sdp string) string {
	return strings.Join(slices.DeleteFunc(strings.Split(sdp, "\r\n"), func(line string) bool {
		fields := strings.Fields(line) // RFC 8839, section 5.1
		return strings.HasPrefix(line, "a=candidate:") && (len(fields) < 5 || fields[2] != "udp" || fields[4] != addr.String())
	}), "\r\n")
}

// report passes the receiver's next note on to the stream.
func (e *callEnd) report(s *Stream) error {
	n, err := hear(e.socket)
	s.mu.Lock()
	defer s.mu.Unlock()
	if n.Counts != nil {
		s.counts = *n.Counts
	}
	if n.Frame != nil {
		s.add(n.Frame.Bytes)
		s.film.add(n.Frame.Stamp, time.UnixMilli(n.Frame.Arrived))
	}
	return err
}

// filmLog is a call's frames, of which only the RTP timestamp and the arrival are known.
type filmLog struct {
	transit time.Duration // of the quickest frame, taken to be the path's own delay
	stamp   uint32        // of the first frame
	origin  time.Time     // when that stamp would have arrived, had it been as quick as the quickest
	frames  []filmFrame
}

type filmFrame struct {
	offset  time.Duration // of its capture, from the first frame's
	arrived time.Time
}

func (l *filmLog) add(stamp uint32, arrived time.Time) {
	if len(l.frames) == 0 {
		l.stamp, l.origin = stamp, arrived
	}
	offset := time.Duration(int32(stamp-l.stamp)) * time.Second / videoClock
	if origin := arrived.Add(-offset); origin.Before(l.origin) {
		l.origin = origin
	}
	at := len(l.frames)
	for at > 0 && l.frames[at-1].offset > offset {
		at-- // it has been overtaken while its losses were repaired
	}
	l.frames = slices.Insert(l.frames, at, filmFrame{offset, arrived})
}

// asFrames returns the log in the form of the models' frames. A frame stands for the time since the one
// before it, and a last one, which is still missing, for the time since the picture stopped.
func (l *filmLog) asFrames(now time.Time) []frame {
	start := l.origin.Add(-l.transit)
	frames, previous := make([]frame, 0, len(l.frames)+1), -filmFrameTime
	for _, f := range l.frames {
		frames = append(frames, frame{captured: start.Add(f.offset), complete: f.arrived, lasts: f.offset - previous})
		previous = f.offset
	}
	next := start.Add(previous + filmFrameTime)
	if overdue := now.Sub(next) - Late; overdue > 0 {
		frames = append(frames, frame{captured: next, missing: 1, lasts: overdue})
	}
	return frames
}
