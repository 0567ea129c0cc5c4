package domain

import (
	"net/netip"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"confucius-gw/classify"
	"confucius-gw/shaper"
)

const (
	maxAddresses = 4096
	maxRecords   = 64 // of one answer

	// Programs go on using an address after its time to live.
	grace, longestLife = time.Hour, 24 * time.Hour
)

// answers is the addresses that DNS has given for names under the domains. In a full table a new one replaces the oldest.
type answers struct {
	at    map[classify.Addr]answer
	order []classify.Addr
	next  int
}

type answer struct {
	domain string
	until  shaper.Instant
}

func (as *answers) domainAt(addr classify.Addr, now shaper.Instant) string {
	if a := as.at[addr]; now < a.until {
		return a.domain
	}
	return ""
}

func (as *answers) enter(addr classify.Addr, a answer) {
	if _, known := as.at[addr]; !known && len(as.order) < maxAddresses {
		as.order = append(as.order, addr)
	} else if !known {
		delete(as.at, as.order[as.next])
		as.order[as.next], as.next = addr, (as.next+1)%maxAddresses
	}
	as.at[addr] = a
}

// readAnswer goes by the name that was asked for, or else by the first of its aliases that a domain covers.
func (r *Reader) readAnswer(protocol classify.Protocol, message []byte, now shaper.Instant) {
	if protocol == classify.TCP { // its length comes first
		message = message[min(2, len(message)):]
	}
	var p dnsmessage.Parser
	if h, err := p.Start(message); err != nil || !h.Response {
		return
	}
	question, err := p.Question()
	if err != nil || p.SkipAllQuestions() != nil {
		return
	}
	domain := r.covering(question.Name.Data[:question.Name.Length])
	for range maxRecords {
		h, err := p.AnswerHeader()
		if err != nil {
			return
		}
		if domain == "" {
			domain = r.covering(h.Name.Data[:h.Name.Length])
		}
		addr, err := addressIn(&p, h.Type)
		if err != nil {
			return
		}
		if domain != "" && addr.IsValid() {
			r.answers.enter(addr.As16(), answer{domain, now.Add(min(time.Duration(h.TTL)*time.Second+grace, longestLife))})
		}
	}
}

// addressIn reads a record's body. One of another kind gives the zero address.
func addressIn(p *dnsmessage.Parser, kind dnsmessage.Type) (netip.Addr, error) {
	switch kind {
	case dnsmessage.TypeA:
		record, err := p.AResource()
		return netip.AddrFrom4(record.A), err
	case dnsmessage.TypeAAAA:
		record, err := p.AAAAResource()
		return netip.AddrFrom16(record.AAAA), err
	}
	return netip.Addr{}, p.SkipAnswer()
}
