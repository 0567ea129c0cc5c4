package tunnel

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"unsafe"

	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"pgregory.net/rapid"

	"confucius-gw/classify"
	"confucius-gw/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Seeded(m) }

// kernel records writes, and splits joined ones as Linux would.
type kernel struct {
	packets      [][]byte
	writes       int
	refusesJoins bool
}

func (k *kernel) writev(parts []unix.Iovec) unix.Errno {
	var b []byte
	for _, part := range parts {
		b = append(b, unsafe.Slice(part.Base, part.Len)...)
	}
	virtio, packet := b[:virtioSize], b[virtioSize:]
	var info classify.Info
	if k.writes++; !info.Parse(packet) || virtio[1] != 0 && k.refusesJoins {
		return unix.EINVAL
	}
	if virtio[1] == 0 {
		k.packets = append(k.packets, packet)
		return 0
	}
	size := int(binary.NativeEndian.Uint16(virtio[4:]))
	for i, payload := range slices.Collect(slices.Chunk(packet[info.Payload:], size)) {
		segment, own := slices.Concat(packet[:info.Payload], payload), info
		own.Resize(segment, len(segment))
		tcp := header.TCP(segment[info.Transport:])
		tcp.SetSequenceNumber(tcp.SequenceNumber() + uint32(i*size))
		if int(info.Payload)+(i+1)*size < len(packet) {
			tcp.SetFlags(uint8(tcp.Flags() &^ header.TCPFlagPsh))
		}
		tcp.SetChecksum(0)
		tcp.SetChecksum(^own.TransportSum(segment))
		if info.Version == 4 {
			setID(segment, header.IPv4(packet).ID()+uint16(i))
		}
		k.packets = append(k.packets, segment)
	}
	return 0
}

func setID(ip header.IPv4, id uint16) {
	ip.SetID(id)
	ip.SetChecksum(0)
	ip.SetChecksum(^ip.CalculateChecksum())
}

func (k *kernel) write(packets [][]byte) (w *Writer, refused int) {
	var batch []Outgoing
	for _, p := range packets {
		info := new(classify.Info)
		info.Parse(p)
		batch = append(batch, Outgoing{Data: p, Info: info})
	}
	w = &Writer{virtio: true, joins: true, writev: k.writev}
	return w, w.Write(batch)
}

func byFlow(packets [][]byte) map[classify.Key]string {
	flows := map[classify.Key]string{}
	for _, p := range packets {
		var info classify.Info
		info.Parse(p)
		flows[info.Key] += fmt.Sprintf("%x\n", p)
	}
	return flows
}

var testFlows = []testkit.Flow{
	testkit.Between("192.0.2.1:1", "192.0.2.2:2"), testkit.Between("192.0.2.1:3", "192.0.2.2:2"),
	testkit.Between("192.0.2.3:3", "192.0.2.2:2"), testkit.Between("[2001:db8::1]:5", "[2001:db8::2]:2"),
}

func TestJoinedWritesSplitIntoTheSamePacketsInOrder(t *testing.T) {
	saved := 0
	rapid.Check(t, func(t *rapid.T) {
		var packets [][]byte
		var seq, id [4]uint32
		for n := range 60 {
			i, oddity := rapid.IntRange(0, 3).Draw(t, "flow"), rapid.IntRange(0, 40).Draw(t, "oddity")-20
			flow, size := testFlows[i], map[int]int{1: -100, 2: -50, 3: 50}[oddity]+100
			if oddity == 4 {
				flow.TOS = 3
			}
			h := layers.TCP{ACK: true, Seq: seq[i], PSH: oddity == 5, FIN: oddity == 6, CWR: oddity == 7}
			h.Ack, h.Window = map[int]uint32{8: 1}[oddity], map[int]uint16{9: 1}[oddity]
			h.Options = []layers.TCPOption{testkit.Option(8, map[int]uint32{10: 1}[oddity], 0)}
			p := flow.TCP(h, bytes.Repeat([]byte{byte(n)}, size))
			if seq[i], id[i] = seq[i]+uint32(size)+map[int]uint32{11: 1}[oddity], id[i]+1+map[int]uint32{12: 1}[oddity]; i < 3 {
				setID(p, uint16(id[i]))
			}
			if oddity == 13 {
				p[len(p)-1]++ // damaged on the line
			}
			packets = append(packets, p)
		}
		var k kernel
		k.write(packets)
		saved += len(packets) - k.writes
		got := byFlow(k.packets)
		for key, want := range byFlow(packets) {
			if got[key] != want {
				t.Fatalf("%v came out as\n%s\nwant\n%s", key, got[key], want)
			}
		}
	})
	if saved < 1000 {
		t.Errorf("joining saved only %d writes", saved)
	}
}

func TestARefusedWriteCostsOnlyItsOwnPacket(t *testing.T) {
	flow, k := testFlows[3], kernel{refusesJoins: true}
	w, refused := k.write([][]byte{
		flow.TCP(layers.TCP{ACK: true}, []byte{1}), flow.TCP(layers.TCP{ACK: true, Seq: 1}, []byte{2}), []byte("garbage"), flow.UDP(nil),
	})
	if refused != 1 || len(k.packets) != 3 || w.joins {
		t.Errorf("%d refused, %d sent, still joining: %v", refused, len(k.packets), w.joins)
	}
}

func TestAUDPChecksumOfZeroBecomesAllOnes(t *testing.T) {
	for _, flow := range []testkit.Flow{testFlows[0], testFlows[3]} {
		// A payload equal to the checksum that it has without it brings the checksum to zero.
		plain := flow.UDP([]byte{0, 0})
		at := len(plain) - 4
		p := flow.UDP(plain[at : at+2])
		p[at], p[at+1], plain[at], plain[at+1] = 0, 0, 0, 0
		mendZeroChecksum(p)
		mendZeroChecksum(plain)
		if p[at] != 0xff || p[at+1] != 0xff || plain[at] != 0 {
			t.Errorf("checksum %x; one that was left out is now %x", p[at:at+2], plain[at:at+2])
		}
	}
}
