package domain

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"

	"golang.org/x/crypto/cryptobyte"
)

// version is how one of QUIC's versions hides its Initial packets, with keys that anyone can work out (RFC 9001, 5.2; RFC 9369, 3).
type version struct {
	initial     byte // its type of packet
	salt, label string
}

var versions = map[uint32]version{
	1:          {0, "\x38\x76\x2c\xf7\xf5\x59\x34\xb3\x4d\x17\x9a\xe6\xa4\xc8\x0c\xad\xcc\xbb\x7f\x0a", "quic "},
	0x6b3343cf: {1, "\x0d\xed\xe3\xde\xf7\x00\xa6\xdb\x81\x93\x81\xbe\x6e\x26\x9d\xcb\xf9\xbd\x2e\xd9", "quicv2 "},
}

const (
	longHeader      = 0x80
	sampleAt        = 4 // from the start of the packet's number
	initialsPerSend = 2 // are read of one datagram

	paddingFrame, pingFrame, cryptoFrame = 0, 1, 6
)

// readInitials adds the parts of a hello that a client's datagram carries. It overwrites scratch, and not the datagram.
func readInitials(datagram, scratch []byte, to *pieces) {
	for range initialsPerSend {
		s := cryptobyte.String(datagram)
		var first uint8
		var number uint32
		var destination, source cryptobyte.String
		var token, length uint64
		if !s.ReadUint8(&first) || !s.ReadUint32(&number) || !s.ReadUint8LengthPrefixed(&destination) || !s.ReadUint8LengthPrefixed(&source) {
			return
		}
		v, known := versions[number]
		if !known || first&longHeader == 0 || first>>4&3 != v.initial || !readLength(&s, &token) || !s.Skip(int(token)) || !readLength(&s, &length) {
			return
		}
		numberAt := len(datagram) - len(s)
		end := numberAt + int(length)
		if length < sampleAt+aes.BlockSize || end > len(scratch) {
			return
		}
		frames, err := v.open(scratch[:copy(scratch, datagram[:end])], numberAt, destination)
		if err != nil {
			return
		}
		readFrames(frames, to)
		datagram = datagram[end:]
	}
}

// open decrypts a packet in place. A client's first packets have their whole number in the header.
func (v *version) open(packet []byte, numberAt int, destination []byte) (frames []byte, err error) {
	expand := func(secret []byte, label string, size int) []byte {
		label = "tls13 " + label
		out, failed := hkdf.Expand(sha256.New, secret, string([]byte{0, byte(size), byte(len(label))})+label+"\x00", size)
		err = errors.Join(err, failed)
		return out
	}
	secret, err := hkdf.Extract(sha256.New, destination, []byte(v.salt))
	secret = expand(secret, "client in", sha256.Size)
	nonce := expand(secret, v.label+"iv", 12)
	masker, err1 := aes.NewCipher(expand(secret, v.label+"hp", 16))
	block, err2 := aes.NewCipher(expand(secret, v.label+"key", 16))
	if err := errors.Join(err, err1, err2); err != nil {
		return nil, err
	}
	sealed, err := cipher.NewGCM(block)
	if err != nil {
		return nil, err
	}
	var mask [aes.BlockSize]byte
	masker.Encrypt(mask[:], packet[numberAt+sampleAt:])
	packet[0] ^= mask[0] & 0x0f
	digits := int(packet[0]&3) + 1
	for i := range digits {
		packet[numberAt+i] ^= mask[1+i]
		nonce[len(nonce)-digits+i] ^= packet[numberAt+i]
	}
	body := packet[numberAt+digits:]
	return sealed.Open(body[:0], nonce, body, packet[:numberAt+digits])
}

// readFrames knows those that a client sends before it has heard from the server. Chromium cuts its hello up and shuffles the parts.
func readFrames(s cryptobyte.String, to *pieces) {
	for kind := uint8(0); s.ReadUint8(&kind); {
		if kind == paddingFrame || kind == pingFrame {
			continue
		}
		var offset, length uint64
		if kind != cryptoFrame || !readNumber(&s, &offset) || !readLength(&s, &length) {
			return
		}
		to.put(offset, s[:length])
		s = s[length:]
	}
}

// readNumber reads one of variable length (RFC 9000, 16).
func readNumber(s *cryptobyte.String, n *uint64) bool {
	var digits []byte
	if s.Empty() || !s.ReadBytes(&digits, 1<<((*s)[0]>>6)) {
		return false
	}
	*n = uint64(digits[0] & 0x3f)
	for _, digit := range digits[1:] {
		*n = *n<<8 | uint64(digit)
	}
	return true
}

// readLength reads the size of what follows, which must be there.
func readLength(s *cryptobyte.String, n *uint64) bool {
	return readNumber(s, n) && *n <= uint64(len(*s))
}
