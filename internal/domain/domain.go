// Package domain finds out which of the rules' domains a connection is with.
//
//	tls.go      the server's name in a TLS hello
//	quic.go     that hello in QUIC's first packets
//	pieces.go   putting one together from several packets
//	answers.go  addresses from plain DNS answers
//
// Of any name it keeps only the rule's own domain that covers it. It does no I/O and is not safe for concurrent use.
package domain

import (
	"strings"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const (
	maxName = 253

	// So many hellos can be partly read at a time, each for helloWithin and over helloPackets.
	maxHellos    = 128
	helloWithin  = 2 * time.Second
	helloPackets = 8

	dnsPort = 53
)

// Within reports whether a name is a domain, or under it.
func Within(name, domain string) bool {
	rest, ok := strings.CutSuffix(name, domain)
	return ok && (rest == "" || rest[len(rest)-1] == '.')
}

// Reader sees packets as they arrive.
type Reader struct {
	domains map[string]string // each to itself, so that no name from a packet is kept
	hellos  *track.Notes[pieces]
	answers answers
	scratch [maxHello]byte
}

// NewReader makes one that knows no domain.
func NewReader() *Reader {
	return &Reader{hellos: track.NewNotes[pieces](maxHellos, helloWithin), answers: answers{at: map[classify.Addr]answer{}}}
}

// SetRules says which domains matter.
func (r *Reader) SetRules(rules []classify.Rule) {
	r.domains = map[string]string{}
	for i := range rules {
		for _, domain := range rules[i].Domains {
			r.domains[domain] = domain
		}
	}
}

// covering returns the longest domain that covers a name, or "". Any other that does covers that one too.
func (r *Reader) covering(name []byte) string {
	var lower [maxName]byte
	if len(name) > 0 && name[len(name)-1] == '.' {
		name = name[:len(name)-1]
	}
	if len(name) > maxName {
		return ""
	}
	for i, letter := range name {
		if lower[i] = letter; letter >= 'A' && letter <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	for start := range name {
		if start > 0 && name[start-1] != '.' {
			continue
		}
		if domain, ok := r.domains[string(lower[start:len(name)])]; ok {
			return domain
		}
	}
	return ""
}

// Arrived reads a packet that has a connection, and reports whether that has changed its domain.
// A hello's name overrules DNS, since one address may serve many sites.
func (r *Reader) Arrived(p *sched.Packet, now shaper.Instant) (changed bool) {
	c, site, payload := p.Conn, &p.Conn.Site, p.Body.Payload(p.Data)
	before := site.Domain
	opens := p.Way == track.Upload && p.Body.Flags&(header.TCPFlagSyn|header.TCPFlagAck) == header.TCPFlagSyn
	if !site.Met || opens {
		*site = track.Site{Met: true, Domain: r.answers.domainAt(c.Key.Src, now)}
		r.hellos.Close(c)
		if p.Way == track.Upload && (opens || p.Body.Protocol == classify.UDP) {
			site.Ours, site.Awaits = true, helloPackets
		}
		if opens {
			site.First = header.TCP(p.Body.Header(p.Data)).SequenceNumber() + 1
		}
	}
	switch {
	case len(payload) == 0 || !site.Ours: // anyone can send an answer that nobody has asked for
	case c.Key.SrcPort == dnsPort && p.Way == track.Download:
		r.readAnswer(p.Body.Protocol, payload, now)
	case site.Awaits > 0 && p.Way == track.Upload:
		r.readHello(p, payload, now)
	}
	return site.Domain != before
}

func (r *Reader) readHello(p *sched.Packet, payload []byte, now shaper.Instant) {
	site, isTCP := &p.Conn.Site, p.Body.Protocol == classify.TCP
	site.Awaits--
	var sofar *pieces
	if isTCP || p.Body.Carries == classify.QUIC {
		sofar = r.hellos.Open(p.Conn, now)
	}
	var hello []byte
	goesOn := sofar != nil
	if goesOn && isTCP {
		offset := header.TCP(p.Body.Header(p.Data)).SequenceNumber() - site.First
		if p.Body.Flags.Contains(header.TCPFlagSyn) {
			offset = 0
		}
		sofar.put(uint64(offset), payload)
		hello, goesOn = outOfRecords(r.scratch[:0], sofar.start())
	} else if goesOn {
		readInitials(payload, r.scratch[:], sofar)
		hello = sofar.start()
	}
	name, more := serverName(hello)
	if name != nil {
		site.Domain = r.covering(name)
	}
	clear(r.scratch[:])
	if !goesOn || !more || site.Awaits == 0 {
		site.Awaits = 0
		r.hellos.Close(p.Conn)
	}
}
