package homes

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/shaper"
)

var errOver = errors.New("the home has had its time")

// kernel is a network of namespaces, with the kernel's TCP, Go's TLS and quic-go.
type kernel struct {
	spec   testbed.Spec
	binary string
	*testbed.Kernel

	ctx     context.Context
	end     context.CancelCauseFunc
	began   time.Time
	turn    sync.Mutex // held for each call into the home
	verdict atomic.Pointer[status.Verdict]
}

func newKernel(ctx context.Context, spec testbed.Spec, binary string) *kernel {
	k := &kernel{spec: spec, binary: binary}
	k.ctx, k.end = context.WithCancelCause(ctx)
	k.verdict.Store(&status.Verdict{})
	return k
}

func (k *kernel) Run(begin func(stop func())) (err error) {
	if k.Kernel, err = testbed.NewKernel(k.spec, k.binary); err != nil {
		return err
	}
	defer k.Close()
	k.began = time.Now()
	k.call(func() { begin(func() { k.end(errOver) }) })
	for traffic.Sleep(k.ctx, 250*time.Millisecond) {
		if s, err := k.Status(); err == nil { // Linux's qdiscs have none
			k.verdict.Store(&s.Verdict)
		}
	}
	k.call(func() {}) // the last call is over
	if err := context.Cause(k.ctx); !errors.Is(err, errOver) {
		return err
	}
	return nil
}

func (k *kernel) call(f func()) {
	k.turn.Lock()
	defer k.turn.Unlock()
	if k.ctx.Err() == nil {
		f()
	}
}

func (k *kernel) Now() time.Duration      { return time.Since(k.began) }
func (k *kernel) Verdict() status.Verdict { return *k.verdict.Load() }

func (k *kernel) After(d time.Duration, f func()) { time.AfterFunc(d, func() { k.call(f) }) }

// stream writes what it is told to, without making the caller wait.
type stream struct {
	unsent [2]atomic.Int64
	more   [2]chan struct{}
	close  func()
}

func (s *stream) Send(d track.Direction, n shaper.Bytes) {
	s.unsent[d].Add(int64(n))
	select {
	case s.more[d] <- struct{}{}:
	default:
	}
}

func (s *stream) Close() { s.close() }

var zeros [256 << 10]byte

// Connect leaves a connection that cannot be made as a job that never ends, which is what it is to the person who waits.
func (k *kernel) Connect(r testbed.Route, protocol traffic.Protocol, heard func(track.Direction, shaper.Bytes)) testbed.Stream {
	ctx, cancel := context.WithCancel(k.ctx)
	s := &stream{more: [2]chan struct{}{make(chan struct{}, 1), make(chan struct{}, 1)}, close: cancel}
	serve := func(conn io.ReadWriter, sends track.Direction) {
		go s.write(ctx, conn, sends)
		for buffer := make([]byte, 32<<10); ; {
			n, err := conn.Read(buffer)
			if err != nil {
				return
			}
			k.call(func() { heard(1-sends, shaper.Bytes(n)) })
		}
	}
	go func() {
		if client, err := k.Path(r.Device, r.Server).Open(ctx, protocol, func(server io.ReadWriter) { serve(server, down) }); err == nil {
			serve(client, up)
		}
	}()
	return s
}

func (s *stream) write(ctx context.Context, to io.Writer, d track.Direction) {
	for ctx.Err() == nil {
		n := min(s.unsent[d].Load(), int64(len(zeros)))
		if n == 0 {
			select {
			case <-s.more[d]:
			case <-ctx.Done():
			}
		} else if _, err := to.Write(zeros[:n]); err != nil {
			return
		}
		s.unsent[d].Add(-n)
	}
}

// Datagrams loses what is sent before the flow is open.
func (k *kernel) Datagrams(r testbed.Route, first byte, heard func(track.Direction, testbed.Datagram)) func(track.Direction, testbed.Datagram) {
	var senders [2]func([]byte)
	hear := func(d track.Direction) func([]byte) {
		return func(b []byte) { k.call(func() { heard(d, testbed.ReadDatagram(b)) }) }
	}
	go func() {
		path, toClient, err := k.PathOf(k.ctx, r, hear(down))
		if err != nil {
			k.end(err)
			return
		}
		if fromClient, fromServer, err := path.Exchange(k.ctx, toClient, hear(up)); err == nil {
			k.call(func() { senders[up], senders[down] = fromClient, fromServer })
		} else {
			k.end(err)
		}
	}()
	buffer := make([]byte, fullPacket)
	return func(d track.Direction, g testbed.Datagram) {
		if senders[d] != nil {
			g.Write(buffer, first)
			senders[d](buffer[:g.Size])
		}
	}
}
