package homes

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
	"confucius-gw/shaper"
)

const (
	ms   = time.Millisecond
	mbit = shaper.Mbit
)

// onWiFi is a home whose first device has Wi-Fi, plays a game and does all the rest too.
func onWiFi(line shaper.Rate, client testbed.Client, point testbed.AccessPoint, others ...func(*doing)) *Home {
	h := picked([2]shaper.Rate{line, 20 * mbit}, 30*ms, others...)
	h.line.Clients, h.line.AccessPoint = []testbed.Client{client}, point
	for i := range h.activities {
		h.activities[i].route.Device = 0
	}
	return h
}

func downloading(protocol traffic.Protocol, n int) func(*doing) {
	return func(o *doing) { o.transfer(down, protocol, n) }
}

// compared is a home with and without following its Wi-Fi.
type compared struct{ with, without *run }

func compare(t *testing.T, h *Home) compared {
	t.Helper()
	return compared{runOf(t, h, "confucius"), runOf(t, h, testbed.NoWiFi)}
}

// gameFrom returns the 95th percentile of the game's waits from some time on.
func (r *run) gameFrom(from time.Duration) time.Duration {
	return r.outcomes[0].waited(nearlyAll, from, r.home.lasts)
}

func (c compared) wantGoodput(t *testing.T, least float64) {
	t.Helper()
	if kept := float64(c.with.transferred[down]) / float64(c.without.transferred[down]); kept < least {
		t.Errorf("the downloads keep %.1f%%", 100*kept)
	}
}

func (c compared) wantHelp(t *testing.T, from, most time.Duration) {
	t.Helper()
	if with, without := c.with.gameFrom(from), c.without.gameFrom(from); with > most || without < 2*most {
		t.Errorf("the game waits %v, and %v without following", with, without)
	}
}

func stepTo(rate shaper.Rate, after time.Duration) func(*doing) {
	return func(o *doing) { o.After(after, func() { o.SetWiFi(0, rate) }) }
}

type (
	client = testbed.Client
	point  = testbed.AccessPoint
)

func TestAGameIsHelpedOnWeakWiFi(t *testing.T) {
	for name, c := range map[string]struct {
		client client
		point  point
	}{
		"slow":          {client{WiFi: 8 * mbit}, point{}},
		"a short queue": {client{WiFi: 12 * mbit}, point{Packets: 128}},
		"a deep queue":  {client{WiFi: 40 * mbit}, point{Packets: 2500}},
		"stretched":     {client{WiFi: 25 * mbit, StretchesACKs: true}, point{}},
		"sleep":         {client{WiFi: 25 * mbit, Sleeps: true}, point{}},
		"scans":         {client{WiFi: 25 * mbit, Scans: true}, point{}},
		"a mesh":        {client{WiFi: 25 * mbit}, point{Delay: 30 * ms}},
	} {
		for protocol, most := range map[traffic.Protocol]time.Duration{traffic.TCP: 40 * ms, traffic.QUIC: 60 * ms} {
			t.Run(fmt.Sprint(name, " ", protocol), func(t *testing.T) {
				t.Parallel()
				got := compare(t, onWiFi(50*mbit, c.client, c.point, downloading(protocol, 4)))
				got.wantHelp(t, 2*loadFrom, most)
				got.wantGoodput(t, 0.95)
			})
		}
	}
}

func TestFollowingCostsLittleWhereItCannotHelp(t *testing.T) {
	for name, c := range map[string]struct {
		client client
		point  point
	}{
		"a cable":      {},
		"fast":         {client{WiFi: 90 * mbit}, point{}},
		"sleep":        {client{WiFi: 90 * mbit, Sleeps: true}, point{}},
		"scans":        {client{WiFi: 90 * mbit, Scans: true}, point{}},
		"a mesh":       {client{WiFi: 90 * mbit}, point{Delay: 30 * ms}},
		"fq_codel":     {client{WiFi: 20 * mbit}, point{FQCoDel: true}},
		"ARP by proxy": {client{WiFi: 20 * mbit}, point{AnswersARP: true}},
	} {
		for _, protocol := range []traffic.Protocol{traffic.TCP, traffic.QUIC} {
			t.Run(fmt.Sprint(name, " ", protocol), func(t *testing.T) {
				t.Parallel()
				got := compare(t, onWiFi(50*mbit, c.client, c.point, downloading(protocol, 4)))
				got.wantGoodput(t, 0.97)
				if with, without := got.with.gameFrom(loadFrom), got.without.gameFrom(loadFrom); with > without+5*ms {
					t.Errorf("the game waits %v, and %v without following", with, without)
				}
				var with, without time.Duration
				for day := range 6 {
					got = compare(t, onWiFi(50*mbit, c.client, c.point, fetching(5, 2, 300_000, protocol)).again(day))
					with, without = with+got.with.outcomes[1].took, without+got.without.outcomes[1].took
				}
				if with > without*103/100 {
					t.Errorf("a page takes %v, and %v without following", with, without)
				}
			})
		}
	}
}

func TestAFallIsFollowedWithinASecond(t *testing.T) {
	for name, c := range map[string]struct {
		protocol traffic.Protocol
		vpn      bool
		most     time.Duration
	}{"TCP": {traffic.TCP, false, 40 * ms}, "QUIC": {traffic.QUIC, false, 40 * ms}, "VPN": {traffic.TCP, true, 80 * ms}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := onWiFi(100*mbit, client{WiFi: 30 * mbit}, point{}, downloading(c.protocol, 4), stepTo(300*mbit, 3*time.Second), stepTo(8*mbit, 7*time.Second))
			h.line.VPN, h.lasts = c.vpn, 14*time.Second
			got := compare(t, h)
			got.wantHelp(t, 10*time.Second, c.most)
			got.wantGoodput(t, map[bool]float64{false: 0.93, true: 0.7}[c.vpn])
		})
	}
}

func TestAProxyForARPLeavesTCPItsHelp(t *testing.T) {
	call := func(o *doing) { o.talk(testbed.RTP, [2]shaper.Rate{2 * mbit, mbit}) }
	compare(t, onWiFi(50*mbit, client{WiFi: 20 * mbit}, point{AnswersARP: true}, downloading(traffic.TCP, 4), call)).wantHelp(t, 2*loadFrom, 40*ms)
}

// Behind a proxy, QUIC cannot be held and fills the queue. TCP must not yield to that.
func TestTCPIsNotHeldForAQueueOfOthers(t *testing.T) {
	h := onWiFi(50*mbit, client{WiFi: 20 * mbit}, point{AnswersARP: true, Packets: 400}, downloading(traffic.QUIC, 2), fetching(4, 3, 200_000, traffic.TCP))
	got := compare(t, h)
	if with, without := got.with.outcomes[2].took, got.without.outcomes[2].took; with > without*13/10 {
		t.Errorf("a page takes %v, and %v without following", with, without)
	}
}

// The download's part is chaotic: between a quarter and three fifths at speeds that are nearly the same. So several are summed.
func TestAnUploadDoesNotMakeTheDownloadYield(t *testing.T) {
	var with, without [2]shaper.Bytes
	for speed := 15 * mbit; speed <= 25*mbit; speed += mbit {
		got := compare(t, onWiFi(50*mbit, client{WiFi: speed}, point{}, downloading(traffic.TCP, 4), transferring(up, 2)))
		for d := range with {
			with[d], without[d] = with[d]+got.with.transferred[d], without[d]+got.without.transferred[d]
		}
	}
	if all := with[down] + with[up]; with[down] < all/3 || all < (without[down]+without[up])*97/100 {
		t.Errorf("%v bytes go down and up, and %v without following", with, without)
	}
}

func TestASlowDeviceHoldsUpNoOther(t *testing.T) {
	for name, config := range map[string]string{"two devices": "", "known as one": "[[device]]\nname = 'all'\naddress = '192.168.77.0/24'\n"} {
		for _, protocol := range []traffic.Protocol{traffic.TCP, traffic.QUIC} {
			h := onWiFi(50*mbit, client{WiFi: 8 * mbit}, point{}, downloading(traffic.TCP, 4), fetching(4, 1, 4_000_000, protocol))
			h.line.Extra, h.activities[2].route.Device = config, 1
			got := compare(t, h)
			if with, without := got.with.outcomes[2].took, got.without.outcomes[2].took; with > without*11/10 {
				t.Errorf("%s: over %v, a cable's download takes %v, and %v without following", name, protocol, with, without)
			}
		}
	}
}

func TestStationsThatShareAQueueKeepItShortTogether(t *testing.T) {
	h := onWiFi(100*mbit, client{WiFi: 60 * mbit}, point{Shared: true}, downloading(traffic.TCP, 2), downloading(traffic.TCP, 2), downloading(traffic.QUIC, 2))
	h.line.Clients = append(h.line.Clients, client{WiFi: 12 * mbit}, client{WiFi: 25 * mbit}, client{WiFi: 40 * mbit})
	for i := range h.activities {
		h.activities[i].route.Device = i
	}
	got := compare(t, h)
	got.wantHelp(t, 2*loadFrom, 70*ms)
	got.wantGoodput(t, 0.9)
}

func TestAutoDoesNotTakeWiFiForTheLine(t *testing.T) {
	h := onWiFi(50*mbit, client{WiFi: 8 * mbit}, point{}, downloading(traffic.TCP, 4), fetching(4, 1, 4_000_000, traffic.TCP))
	h.activities[2].route.Device, h.activities[2].from = 1, 3*loadFrom
	auto, bare := runOf(t, h, testbed.Auto), runOf(t, h, testbed.None)
	if waited := auto.outcomes[0].waited(nearlyAll, 2*loadFrom, 4*loadFrom); waited > 40*ms || auto.outcomes[2].took > bare.outcomes[2].took*13/10 {
		t.Errorf("the game waits %v, and a cable's download takes %v against %v", waited, auto.outcomes[2].took, bare.outcomes[2].took)
	}
}

func TestTheVerdictNamesTheWiFi(t *testing.T) {
	r := runOf(t, onWiFi(50*mbit, client{WiFi: 10 * mbit}, point{}, downloading(traffic.TCP, 4)), "confucius")
	v := r.verdicts[8]
	if v.State != status.Well || len(v.WiFi) != 1 || !strings.HasPrefix(v.WiFi[0], "192.168.77.10's Wi-Fi is the limit, at ") || v.WiFiDelayMS < 10 || v.WiFiDelayMS > 30 {
		t.Errorf("%+v", v)
	}
	flood := func(o *doing) { o.talk(testbed.RTP, [2]shaper.Rate{14 * mbit, mbit}) }
	r = runOf(t, onWiFi(50*mbit, client{WiFi: 10 * mbit}, point{}, flood), "confucius")
	if v := r.verdicts[10]; v.State != status.Delayed || v.Summary != "A call is being delayed on 192.168.77.10's Wi-Fi." {
		t.Errorf("%+v", v)
	}
}

func TestMarkedCallsGoFirstAtTheAccessPoint(t *testing.T) {
	h := onWiFi(50*mbit, client{WiFi: 20 * mbit}, point{AnswersARP: true}, downloading(traffic.QUIC, 4))
	h.activities[0].begin = func(o *doing) { o.talk(testbed.RTP, [2]shaper.Rate{2 * mbit, mbit}) }
	plain := runOf(t, h, "confucius").gameFrom(2 * loadFrom)
	h.line.MarkCalls = true
	if marked := runOf(t, h, "confucius").gameFrom(2 * loadFrom); marked > 25*ms || plain < 200*ms {
		t.Errorf("a call waits %v if marked, and %v if not", marked, plain)
	}
}
