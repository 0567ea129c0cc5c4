package classify

import (
	"testing"

	"confucius-gw/internal/testkit"
)

func TestContentIsToldByItsFirstBytes(t *testing.T) {
	for name, c := range map[string]struct {
		from, payload string
		want          Content
	}{
		"RTP":                    {"192.0.2.1:5000", "\x90\x60......", RealTime},
		"RTP on QUIC's port":     {"192.0.2.1:443", "\x90\x60......", RealTime},
		"STUN":                   {"192.0.2.1:5000", "\x00\x01..\x21\x12\xa4\x42", RealTime},
		"DTLS":                   {"192.0.2.1:5000", "\x16\xfe\xfd.....", RealTime},
		"QUIC's handshake":       {"192.0.2.1:5000", "\xc3\x00\x00\x00\x01...", QUIC},
		"QUIC by its port":       {"192.0.2.1:443", "\x43.......", QUIC},
		"the same elsewhere":     {"192.0.2.1:5000", "\x43.......", Opaque},
		"WireGuard":              {"192.0.2.1:443", "\x04\x00\x00\x00....", Opaque},
		"too short to be judged": {"192.0.2.1:5000", "\x90\x60", Opaque},
	} {
		raw := testkit.Between(c.from, "192.0.2.2:6000").UDP([]byte(c.payload))
		var info Info
		if !info.Parse(raw) || info.Carries(raw) != c.want {
			t.Errorf("%s is %d, want %d", name, info.Carries(raw), c.want)
		}
	}
}

func TestNQBHasDefaultsTinInEveryMode(t *testing.T) {
	for _, mode := range []DiffServ{BestEffort, Precedence, DiffServ3, DiffServ4, DiffServ8} {
		if tins := mode.Tins(); tins.Of[nqb] != tins.Of[0] {
			t.Errorf("%s puts it in tin %d", mode, tins.Of[nqb])
		}
	}
}
