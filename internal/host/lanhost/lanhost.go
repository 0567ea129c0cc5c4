// Package lanhost finds the device behind a flow. The gateway sees both directions outside NAT,
// so it asks conntrack for the address on the LAN, and the neighbour table for whose that is. It can also ask a device for a sign of life (ask.go).
package lanhost

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sys/unix"

	"confucius-gw/classify"
	"confucius-gw/internal/track"
)

// maxPerSecond bounds the CPU that a flood of new flows costs in lookups.
const maxPerSecond = 2000

// Resolver answers queries. The zero value is ready.
type Resolver struct {
	conntrack
	neighbours neighbours
	complained bool
}

// Serve answers queries until ctx ends, and then frees the resolver.
func (r *Resolver) Serve(ctx context.Context, line *track.Lookup) {
	defer r.close()
	for n := 1; ; n++ {
		select {
		case <-ctx.Done():
			return
		case q := <-line.Queries:
			select {
			case line.Answers <- r.resolve(q):
			default: // the loop will ask again
			}
		}
		if n%(maxPerSecond/100) == 0 && len(line.Queries) > cap(line.Queries)/4 {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

func (r *Resolver) resolve(q track.Query) track.Answer {
	addr, sure := q.Key.Dst.IP(), true
	inside, err := r.behindNAT(&q.Key)
	switch {
	case !q.NAT: // it is asked only for status
	case err == nil:
		addr = inside.Addr()
	case errors.Is(err, unix.ENOENT): // a port forward has no entry until its first packet is through
		sure = false
	case !r.complained:
		r.complained = true
		slog.Warn("conntrack is unavailable, so devices behind NAT count as one host; try `modprobe nf_conntrack_netlink`", "error", err)
	}
	host := r.neighbours.host(addr)
	answer := track.Answer{Query: q, Host: host, Sure: sure && (host.Self || host.HasMAC())}
	if err == nil {
		answer.LAN = inside
	}
	return answer
}

// Check reports whether conntrack answers.
func Check() error {
	var c conntrack
	defer c.close()
	if _, err := c.behindNAT(&classify.Key{Protocol: classify.UDP, Src: classify.Addr{0: 1}, Dst: classify.Addr{0: 2}}); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}
