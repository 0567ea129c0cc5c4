package traffic

import (
	"context"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"time"

	"confucius-gw/shaper"
)

// encoder makes frames at a fixed bitrate. Their sizes vary, and every two seconds one is a key frame.
type encoder struct {
	usual  shaper.Bytes
	random *rand.Rand
	made   int
}

const keyEvery, keySize = 60, 4

func newEncoder(rate shaper.Rate) *encoder {
	return &encoder{usual: rate.BytesIn(filmFrameTime) * keyEvery / (keyEvery + keySize - 1), random: rand.New(rand.NewPCG(1, 1))}
}

func (e *encoder) next() int {
	e.made++
	if e.made%keyEvery == 0 {
		return int(keySize * e.usual)
	}
	return int(float64(e.usual) * (0.8 + 0.4*e.random.Float64()))
}

// leastPiece has room for a stamp and a length.
const leastPiece, lengthAt = stampEnd, 0

// Game starts a cloud game of its own format, which never slows down: frames in full packets one way, and the player's input back.
func (p Path) Game(ctx context.Context, rate shaper.Rate) (*Datagrams, error) {
	const fullSize, inputSize = 1400, 60
	client, server, err := p.connectUDP(ctx)
	if err != nil {
		return nil, err
	}
	flow, frames, buf := &Datagrams{}, newEncoder(rate), make([]byte, fullSize)
	receiver, sender := roles(p, client, server)
	go receiver.receive(flow.arrived)
	go sender.receive(func([]byte, time.Time) {})
	go every(ctx, FrameTime, func(time.Time) { receiver.send(zeros[:inputSize]) })
	go every(ctx, filmFrameTime, func(now time.Time) {
		for left := frames.next(); left > 0; left -= fullSize {
			stamp(buf, now)
			buf[0] = byte(frames.random.Uint32()) // as a cipher leaves it
			sender.send(buf[:min(max(left, leastPiece), fullSize)])
		}
	})
	return flow, nil
}

// Broadcast starts a live stream over TCP, as by RTMP. Its delays are those of whole frames.
func (p Path) Broadcast(ctx context.Context, rate shaper.Rate) (*Datagrams, error) {
	client, server, err := p.connectTCP(ctx)
	if err != nil {
		return nil, err
	}
	flow, frames := &Datagrams{}, newEncoder(rate)
	receiver, sender := roles(p, client, server)
	go func() {
		for captured := time.Now(); Sleep(ctx, time.Until(captured)); captured = captured.Add(filmFrameTime) {
			frame := make([]byte, max(frames.next(), leastPiece))
			stamp(frame, captured)
			binary.BigEndian.PutUint32(frame[lengthAt:], uint32(len(frame)))
			_, _ = sender.Write(frame) // fails only once ctx has ended
		}
	}()
	go func() {
		for head := make([]byte, leastPiece); ; {
			if _, err := io.ReadFull(receiver, head); err != nil {
				return
			}
			rest, _ := io.CopyN(io.Discard, receiver, int64(binary.BigEndian.Uint32(head[lengthAt:]))-leastPiece) // the next read fails too
			flow.Meter.add(int(rest))
			flow.arrived(head, time.Now())
		}
	}()
	return flow, nil
}
