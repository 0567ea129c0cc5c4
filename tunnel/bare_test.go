package tunnel

import (
	"bytes"
	"testing"
)

func TestAChecksumThatWasWorkedOutAsZeroIsMendedAndAMissingOneIsNot(t *testing.T) {
	for _, flow := range testFlows {
		// A payload equal to the checksum that it has without it brings the checksum to zero.
		plain := flow.UDP([]byte{0, 0})
		at := len(plain) - 4
		for want, packet := range map[byte][]byte{0xff: flow.UDP(plain[at : at+2]), 0: plain} {
			packet[at], packet[at+1] = 0, 0
			if mendZeroChecksum(packet); !bytes.Equal(packet[at:at+2], []byte{want, want}) {
				t.Errorf("%v: checksum %x, want %x twice", flow, packet[at:at+2], want)
			}
		}
	}
}
