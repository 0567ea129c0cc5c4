package integration

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"golang.org/x/net/dns/dnsmessage"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
)

const (
	ruledName, otherName = "eu.updates.example", "secret.example"
	objectSize           = 400_000
)

// site serves an object under any name at the first server's address, over HTTP, TLS and QUIC, and gives that address by DNS.
type site struct {
	*home
	key      string // as Chromium's flags name it
	overQUIC atomic.Bool
}

func newSite(t *testing.T) *site {
	s := &site{home: newFamily(t, testbed.Flaws{})}
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.overQUIC.Store(r.ProtoMajor == 3)
		w.Header().Set("Content-Type", "text/plain")
		for err := error(nil); err == nil && r.URL.Path == "/endless"; {
			_, err = w.Write(make([]byte, objectSize))
		}
		if r.URL.Path == "/" {
			_, _ = io.WriteString(w, strings.Repeat(" ", objectSize)+"the end") // the client says if it lacks some
		}
	})
	server := &httptest.Server{Config: &http.Server{Handler: handler}} // it brings a certificate
	must(t, s.Servers.Do(func() (err error) {
		server.Listener, err = net.Listen("tcp", ":443")
		return err
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(func() { server.Config.Close() })
	sum := sha256.Sum256(server.Certificate().RawSubjectPublicKeyInfo)
	s.key = base64.StdEncoding.EncodeToString(sum[:])
	must(t, s.Servers.Do(func() error {
		plain, err := net.Listen("tcp", ":80")
		if err == nil {
			go func() { _ = server.Config.Serve(plain) }() // until it is closed
		}
		return err
	}))
	third := &http3.Server{Handler: handler, TLSConfig: &tls.Config{Certificates: server.TLS.Certificates}}
	socket := s.udpAt("443")
	go func() { _ = third.Serve(socket) }() // as above
	t.Cleanup(func() { third.Close() })
	go answerDNS(s.udpAt("53"))
	s.start(s.familyConfig("[[rule]]\ndomains = ['Updates.example']\ndevice = 'console'\ntin = 'bulk'"))
	s.await("the lease", func(now *status.Status) bool {
		return s.reaches(0, patience) == nil && slices.ContainsFunc(now.Devices, func(d status.Device) bool { return d.Name == "console" })
	})
	return s
}

func (s *site) udpAt(port string) (socket net.PacketConn) {
	must(s.t, s.Servers.Do(func() (err error) {
		socket, err = net.ListenPacket("udp", testbed.ServerAddr(0).String()+":"+port)
		return err
	}))
	s.t.Cleanup(func() { socket.Close() })
	return socket
}

func answerDNS(socket net.PacketConn) {
	for buffer := make([]byte, 512); ; {
		n, from, err := socket.ReadFrom(buffer)
		var m dnsmessage.Message
		if err != nil || m.Unpack(buffer[:n]) != nil {
			return
		}
		if m.Response = true; m.Questions[0].Type == dnsmessage.TypeA {
			m.Answers = []dnsmessage.Resource{{
				Header: dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET}, Body: &dnsmessage.AResource{A: testbed.ServerAddr(0).As4()},
			}}
		}
		answer, _ := m.Pack()               // it came from Unpack
		_, _ = socket.WriteTo(answer, from) // the client asks again
	}
}

// wantRuled fetches the object under both names, and checks that only one went through the tin for bulk and that the other is nowhere to be found.
func (s *site) wantRuled(fetch func(name string)) {
	s.t.Helper()
	bulk := func() uint64 { return s.status().Download.Tins[1].SentBytes }
	fetch(otherName)
	before := bulk()
	fetch(ruledName)
	if after := bulk(); before > 0 || after < objectSize/2 {
		s.t.Errorf("the tin for bulk has %d bytes after another name, and %d after the rule's", before, after)
	}
	if shown := s.sh(s.Gateway, "$GW status -all -json; $GW history -json") + s.gateway.Log(); strings.Contains(shown, otherName) {
		s.t.Errorf("a name that matches no rule is shown:\n%s", shown)
	}
}

func curlOf(name, path string) string {
	return fmt.Sprintf("curl -sk --noproxy '*' --resolve %s:443:%v https://%[1]s/%[3]s", name, testbed.ServerAddr(0), path)
}

func TestDomainsWithCurl(t *testing.T) {
	need(t, "curl")
	s := newSite(t)
	s.sh(s.Clients[1], curlOf(ruledName, "")) // the rule is for another device
	s.wantRuled(func(name string) { wantText(t, s.sh(s.Clients[0], curlOf(name, "")+" | tail -c 7"), "the end") })
	s.launch(s.Clients[0], curlOf(ruledName, "endless")+" >/dev/null")
	own := s.transfers(1, false)[0]
	eventually(t, func() error {
		before := s.status().Download.Tins[1].SentBytes
		rate := traffic.Rates(t.Context(), 2*time.Second, own)[0]
		if rate < testRate.Times(0.75) || s.status().Download.Tins[1].SentBytes == before {
			return fmt.Errorf("beside the update, the device's own download has %v", rate)
		}
		return nil
	})
}

func TestDomainsFromDNS(t *testing.T) {
	need(t, "curl", "busybox")
	s := newSite(t)
	s.wantRuled(func(name string) {
		s.sh(s.Clients[0], fmt.Sprintf("busybox nslookup %s %v; curl -s --noproxy '*' -o /dev/null http://%[2]v/", name, testbed.ServerAddr(0)))
	})
}

func TestDomainsWithQUICGo(t *testing.T) {
	s := newSite(t)
	s.wantRuled(func(name string) {
		socket, err := s.Path(0, 0).Client.ListenUDP(traffic.Socket{})
		must(t, err)
		defer socket.Close()
		client := &http3.Transport{
			TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
			Dial: func(ctx context.Context, _ string, secure *tls.Config, c *quic.Config) (*quic.Conn, error) {
				return quic.Dial(ctx, socket, &net.UDPAddr{IP: testbed.ServerAddr(0).AsSlice(), Port: 443}, secure, c)
			},
		}
		defer client.Close()
		response, err := (&http.Client{Transport: client}).Get("https://" + name + "/")
		must(t, err)
		defer response.Body.Close()
		_, err = io.Copy(io.Discard, response.Body)
		must(t, err)
	})
}

// Chromium's hello takes two packets, in either protocol, and the name may be in either.
func TestDomainsWithChromium(t *testing.T) {
	need(t, "chromium")
	for overQUIC, flag := range map[bool]string{false: "--disable-quic", true: "--origin-to-force-quic-on=" + ruledName + ":443," + otherName + ":443"} {
		t.Run(fmt.Sprint("QUIC ", overQUIC), func(t *testing.T) {
			s := newSite(t)
			b := s.browseFrom(s.Clients[0], "about:blank", flag, "--ignore-certificate-errors", "--ignore-certificate-errors-spki-list="+s.key,
				fmt.Sprintf("--host-resolver-rules=MAP *.example %v, MAP * ~NOTFOUND", testbed.ServerAddr(0)))
			s.wantRuled(func(name string) {
				b.call("Page.navigate", `{"url": %q}`, "https://"+name+"/")
				b.await(fmt.Sprintf(`location.host == %q && document.body.textContent.endsWith("the end")`, name))
			})
			if s.overQUIC.Load() != overQUIC {
				t.Error("it took the other protocol")
			}
		})
	}
}
