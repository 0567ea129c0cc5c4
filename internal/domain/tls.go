package domain

import "golang.org/x/crypto/cryptobyte"

// From RFC 8446 and RFC 6066.
const (
	handshakeRecord, recordHeader = 22, 5
	clientHello                   = 1
	helloFixed                    = 2 + 32 // its version and its random bytes
	serverNameExtension, hostName = 0, 0
)

// outOfRecords appends the handshake that the start of a TCP stream carries. It reports whether that may be TLS.
func outOfRecords(to, stream []byte) (handshake []byte, mayBe bool) {
	for len(stream) >= recordHeader && stream[0] == handshakeRecord {
		end := min(recordHeader+int(stream[3])<<8+int(stream[4]), len(stream))
		to, stream = append(to, stream[recordHeader:end]...), stream[end:]
	}
	return to, len(stream) == 0 || stream[0] == handshakeRecord
}

// serverName reads the start of a hello. Without a name, it reports whether more of the hello may bring one.
func serverName(hello []byte) (name []byte, more bool) {
	s := cryptobyte.String(hello)
	var kind uint8
	var length uint32
	if !s.ReadUint8(&kind) || !s.ReadUint24(&length) || kind != clientHello {
		return nil, len(hello) == 0 || kind == clientHello
	}
	more = len(s) < int(length)
	s = s[:min(len(s), int(length))]
	var session, ciphers, compressions, extension, names cryptobyte.String
	if !s.Skip(helloFixed) || !s.ReadUint8LengthPrefixed(&session) || !s.ReadUint16LengthPrefixed(&ciphers) || !s.ReadUint8LengthPrefixed(&compressions) || !s.Skip(2) {
		return nil, more
	}
	for id := uint16(0); s.ReadUint16(&id) && s.ReadUint16LengthPrefixed(&extension); {
		if id == serverNameExtension && extension.ReadUint16LengthPrefixed(&names) && names.ReadUint8(&kind) && kind == hostName &&
			names.ReadUint16LengthPrefixed((*cryptobyte.String)(&name)) {
			return name, false
		}
	}
	return nil, more
}
