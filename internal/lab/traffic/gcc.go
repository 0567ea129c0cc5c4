package traffic

import (
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pion/interceptor"
	"github.com/pion/interceptor/pkg/gcc"
	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"confucius-gw/shaper"
)

const (
	// TWCCExtension is the RTP header extension that carries the transport-wide sequence number.
	TWCCExtension = 5

	mediaSSRC, receiverSSRC = 0x1111, 0x2222
	feedbackEvery           = 40 * time.Millisecond
	pacingFactor            = 2.5 // as in libwebrtc
)

type gccSender struct {
	mu sync.Mutex
	outbox
	socket    endpoint
	tellEvery time.Duration
	told      time.Time
	untold    int
	estimator *gcc.SendSideBWE
	writer    interceptor.RTPWriter
	history   [1 << 16]piece   // by RTP sequence number
	numbers   map[piece]uint16 // the reverse, for pieces that are to be sent again
	sequence  uint16
	transport uint16
}

func startGCC(ctx context.Context, p Path, stream *Stream, most shaper.Rate, tellEvery time.Duration) error {
	client, server, err := p.connectUDP(ctx)
	if err != nil {
		return err
	}
	receiver, sender := roles(p, client, server)
	// It climbs by only 8% a second, so it starts where a long call would be.
	estimator, err := gcc.NewSendSideBWE(gcc.SendSideBWEInitialBitrate(int(most)), gcc.SendSideBWEMaxBitrate(int(most)),
		gcc.SendSideBWEMinBitrate(int(minBitrate)), gcc.SendSideBWEPacer(gcc.NewNoOpPacer()))
	if err != nil {
		return err
	}
	s := &gccSender{socket: sender, tellEvery: tellEvery, estimator: estimator, numbers: map[piece]uint16{}}
	info := &interceptor.StreamInfo{SSRC: mediaSSRC, RTPHeaderExtensions: []interceptor.RTPHeaderExtension{
		{URI: "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01", ID: TWCCExtension},
	}}
	s.writer = estimator.AddStream(info, interceptor.RTPWriterFunc(func(*rtp.Header, []byte, interceptor.Attributes) (int, error) { return 0, nil }))
	go func() {
		sender.receive(func(b []byte, _ time.Time) { s.feedback(b) })
		estimator.Close()
	}()
	go every(ctx, pumpEvery, func(now time.Time) { s.pump(now, nil) })
	go every(ctx, FrameTime, func(now time.Time) { s.pump(now, stream) })

	r := &rtpReceiver{socket: receiver, stream: stream, started: time.Now(), recorder: twcc.NewRecorder(receiverSSRC), missing: map[uint16]*request{}}
	go receiver.receive(r.receive)
	go every(ctx, feedbackEvery, r.report)
	return nil
}

// tell shows a packet to the estimator, or saves its bytes up for the next one that is shown.
//
// pion has two weaknesses that would flatter any gateway which keeps queues short. It remembers only 250
// packets, 150 ms at 16 Mbit/s, and ignores feedback on older ones. And it never ends a group of packets while they
// arrive within 5 ms of each other, so on a full link it takes no samples. One packet in 6 ms avoids both.
func (s *gccSender) tell(h *rtp.Header, size int, now time.Time) {
	if s.untold += size; now.Sub(s.told) >= s.tellEvery {
		_, _ = s.writer.Write(h, zeros[:min(s.untold-h.MarshalSize(), len(zeros))], nil) // fails only without the extension
		s.told, s.untold = now, 0
	}
}

// pump sends what the pace allows, after capturing a frame if it is given the stream.
func (s *gccSender) pump(now time.Time, stream *Stream) {
	s.mu.Lock()
	defer s.mu.Unlock()
	target := shaper.Rate(s.estimator.GetTargetBitrate())
	if stream != nil {
		s.add(&s.fresh, stream.capture(now, frameSize(target, s.bytes), packetSize)...)
	}
	var payload [packetSize]byte
	for {
		// A frame goes out quickly, but a backlog must not become a way round the controller.
		pace := max(target, minBitrate)
		if s.bytes <= pace.BytesIn(2*FrameTime) {
			pace = pace.Times(pacingFactor)
		}
		p, ok := s.take(now, pace)
		if !ok {
			return
		}
		number, again := s.numbers[p]
		if delete(s.numbers, p); !again {
			number, s.history[s.sequence] = s.sequence, p
			s.sequence++
		}
		h := rtp.Header{Version: 2, PayloadType: 96, SSRC: mediaSSRC, SequenceNumber: number, Timestamp: p.frame * 1500}
		_ = h.SetExtension(TWCCExtension, binary.BigEndian.AppendUint16(nil, s.transport)) // the id and the size are valid
		s.transport++
		p.put(payload[:])
		if b, err := (&rtp.Packet{Header: h, Payload: payload[:p.size]}).Marshal(); err == nil {
			s.tell(&h, len(b), now)
			s.socket.send(b)
		}
	}
}

func (s *gccSender) feedback(b []byte) {
	packets, err := rtcp.Unmarshal(b)
	if err != nil || s.estimator.WriteRTCP(packets, nil) != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, packet := range packets {
		nack, ok := packet.(*rtcp.TransportLayerNack)
		for i := 0; ok && i < len(nack.Nacks); i++ {
			for _, number := range nack.Nacks[i].PacketList() {
				p := s.history[number]
				if _, waiting := s.numbers[p]; !waiting && p.size > 0 {
					s.numbers[p] = number
					s.add(&s.again, p)
				}
			}
		}
	}
}

// request is a missing packet that the receiver asks for, at doubling intervals.
type request struct {
	next time.Time
	wait time.Duration
}

type rtpReceiver struct {
	mu       sync.Mutex
	socket   endpoint
	stream   *Stream
	recorder *twcc.Recorder
	started  time.Time
	expected uint16
	missing  map[uint16]*request
}

func (r *rtpReceiver) receive(b []byte, now time.Time) {
	var packet rtp.Packet
	if packet.Unmarshal(b) != nil {
		return
	}
	r.stream.receive(packet.Payload, now)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.recorder.Record(mediaSSRC, binary.BigEndian.Uint16(packet.GetExtension(TWCCExtension)), now.Sub(r.started).Microseconds())
	delete(r.missing, packet.SequenceNumber)
	if gap := int16(packet.SequenceNumber - r.expected); gap >= 0 {
		for ; r.expected != packet.SequenceNumber; r.expected++ {
			r.missing[r.expected] = &request{now, 150 * time.Millisecond}
		}
		if r.expected++; gap > 0 {
			r.askAgain(now)
		}
	}
}

func (r *rtpReceiver) report(now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.send(r.recorder.BuildFeedbackPacket()...)
	r.askAgain(now)
}

func (r *rtpReceiver) askAgain(now time.Time) {
	var due []uint16
	for _, number := range slices.Sorted(maps.Keys(r.missing)) {
		if m := r.missing[number]; !m.next.After(now) && len(due) < 250 {
			m.next, m.wait = now.Add(m.wait), min(2*m.wait, time.Second)
			due = append(due, number)
		}
	}
	if len(due) > 0 {
		r.send(&rtcp.TransportLayerNack{SenderSSRC: receiverSSRC, MediaSSRC: mediaSSRC, Nacks: rtcp.NackPairsFromSequenceNumbers(due)})
	}
}

func (r *rtpReceiver) send(packets ...rtcp.Packet) {
	for _, p := range packets {
		if b, err := p.Marshal(); err == nil {
			r.socket.send(b)
		}
	}
}
