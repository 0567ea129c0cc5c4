// Package replay runs a capture through the gateway's engine in virtual time. The senders in a
// capture cannot react, so it shows how packets are sorted and queued, not how TCP would fare.
package replay

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"text/tabwriter"
	"time"

	"confucius-gw/classify"
	"confucius-gw/conf"
	"confucius-gw/internal/engine"
	"confucius-gw/internal/frame"
	"confucius-gw/internal/observe/status"
	"confucius-gw/internal/track"
	"confucius-gw/sched"
	"confucius-gw/shaper"
)

const maxFlows = 200_000

// Flow is the fate of one direction of a connection.
type Flow struct {
	Flow        string  `json:"flow"`
	Direction   string  `json:"direction"`
	Host        string  `json:"host"`
	Tin         string  `json:"tin"`
	Packets     int     `json:"packets"`
	Bytes       int     `json:"bytes"`
	Drops       int     `json:"drops"`
	MeanDelayMS float64 `json:"mean_delay_ms"`
	MaxDelayMS  float64 `json:"max_delay_ms"`

	// Role is the one of its connection's roles that most packets had, leaving out "unknown" if there is another.
	Role string `json:"role"`

	// Held packets waited for pacing or for Zhuge. That is part of their delay.
	Held      int     `json:"held_packets"`
	MaxHeldMS float64 `json:"max_held_ms"`

	direction track.Direction
	roles     [track.Call + 1]int // packets
}

// Result is a whole replay.
type Result struct {
	Flows   []*Flow `json:"flows"`   // largest first
	Skipped int     `json:"skipped"` // frames that were not IP
	CutOff  bool    `json:"cut_off"` // the capture ends within a frame
}

// Options says how to replay.
type Options struct {
	LAN  []netip.Prefix    // by default the private addresses, or else whoever sends first
	Sent func(data []byte) // sees each packet as it leaves
}

type run struct {
	Options
	engine  *engine.Engine
	flows   map[classify.Key]*Flow
	leaning map[classify.Addr]int // in how many more flows an address was the LAN's end than the far one
	now     shaper.Instant
}

// Run replays a capture.
func Run(capture io.Reader, cfg conf.Config, opts Options) (Result, error) {
	r := run{Options: opts, flows: map[classify.Key]*Flow{}, leaning: map[classify.Addr]int{}, now: shaper.Instant(time.Hour)}
	r.engine = engine.New(cfg, engine.Options{Dropped: func(p *sched.Packet) { r.tally(p).Drops++ }, Released: r.released})
	var last time.Time
	skipped, err := Each(capture, func(at time.Time, packet []byte) error {
		if !last.IsZero() {
			// After an hour every queue is empty, and a clock that jumps by years must not overflow ours.
			r.advance(r.now.Add(min(max(at.Sub(last), 0), time.Hour)))
		}
		if at.After(last) {
			last = at
		}
		return r.offer(packet)
	})
	// A capture that was cut off while being written is good up to there.
	if err != nil && (!errors.Is(err, io.ErrUnexpectedEOF) || len(r.flows) == 0) {
		return Result{}, err
	}
	if len(r.flows) == 0 {
		return Result{}, fmt.Errorf("none of the capture's %d frames is IP", skipped)
	}
	r.advance(shaper.Never - 1)
	r.nameRoles()
	flows := slices.SortedFunc(maps.Values(r.flows), func(a, b *Flow) int { return cmp.Or(b.Bytes-a.Bytes, cmp.Compare(a.Flow, b.Flow)) })
	return Result{flows, skipped, err != nil}, nil
}

func (r *run) offer(packet []byte) error {
	var info classify.Info
	info.Parse(packet)
	key := info.FlowKey(packet)
	f := r.flows[key]
	if f == nil {
		if len(r.flows) == maxFlows {
			return fmt.Errorf("the capture has more than %d flows; cut it with editcap or a filter", maxFlows)
		}
		d := r.directionOf(&key)
		f = &Flow{Flow: key.String(), Direction: d.String(), direction: d}
		if info.Version == 0 {
			f.Flow = "malformed"
		}
		r.flows[key] = f
	}
	for segment := range segments(packet, &info) {
		r.engine.Offer(f.direction, &frame.Packet{Data: segment}, r.now)
	}
	return nil
}

// directionOf goes by the addresses, or else by what earlier flows have shown of them, or else takes the first speaker for the LAN.
func (r *run) directionOf(k *classify.Key) track.Direction {
	onLAN := func(a classify.Addr) bool {
		return classify.Within(r.LAN, a.IP()) || r.LAN == nil && a.IP().IsPrivate()
	}
	d := track.Upload
	if onLAN(k.Src) != onLAN(k.Dst) {
		if onLAN(k.Dst) {
			d = track.Download
		}
	} else if other := r.flows[k.Reverse()]; other != nil {
		d = 1 - other.direction
	} else if r.leaning[k.Dst] > r.leaning[k.Src] {
		d = track.Download
	}
	local, far := k.Src, k.Dst
	if d == track.Download {
		local, far = far, local
	}
	r.leaning[local]++
	r.leaning[far]--
	return d
}

// advance sends every packet that is due until then.
func (r *run) advance(until shaper.Instant) {
	for {
		d := track.Download
		if r.engine.Due(track.Upload) < r.engine.Due(d) {
			d = track.Upload
		}
		if r.engine.Due(d) > until {
			r.now = until
			return
		}
		r.now = max(r.now, r.engine.Due(d))
		if p := r.engine.Take(d, r.now); p != nil {
			f, delay := r.tally(p), status.Millis(r.now.Sub(p.Arrived))
			f.MeanDelayMS += (delay - f.MeanDelayMS) / float64(f.Packets-f.Drops)
			f.MaxDelayMS = max(f.MaxDelayMS, delay)
			if r.Sent != nil {
				r.Sent(p.Data)
			}
			r.engine.Free(p)
		}
	}
}

func (r *run) tally(p *sched.Packet) *Flow {
	f := r.flows[p.Info.FlowKey(p.Data)]
	f.Host, f.Tin = r.engine.HostOf(p), r.engine.TinOf(p)
	f.Packets++
	f.Bytes += len(p.Data)
	if p.Conn != nil {
		f.roles[p.Conn.Role]++
	}
	return f
}

func (r *run) released(p *sched.Packet) {
	if held := r.now.Sub(p.Arrived); held > 0 {
		f := r.flows[p.Info.FlowKey(p.Data)]
		f.Held, f.MaxHeldMS = f.Held+1, max(f.MaxHeldMS, status.Millis(held))
	}
}

// nameRoles gives both directions of each connection its role.
func (r *run) nameRoles() {
	for key, f := range r.flows {
		packets := f.roles
		if other := r.flows[key.Reverse()]; other != nil {
			for role, n := range other.roles {
				packets[role] += n
			}
		}
		packets[track.Unknown] = 0
		f.Role = track.Role(slices.Index(packets[:], slices.Max(packets[:]))).String()
	}
}

// WriteTable prints the result for people.
func (r *Result) WriteTable(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "flow\tdirection\thost\ttin\trole\tpackets\tbytes\tdrops\tmean delay\tmax delay\theld\tlongest hold")
	for _, f := range r.Flows {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%d\t%d\t%d\t%.1f ms\t%.1f ms\t%d\t%.1f ms\n",
			f.Flow, f.Direction, f.Host, f.Tin, f.Role, f.Packets, f.Bytes, f.Drops, f.MeanDelayMS, f.MaxDelayMS, f.Held, f.MaxHeldMS)
	}
	if r.Skipped > 0 {
		fmt.Fprintf(w, "\n%d frames were not IP\n", r.Skipped)
	}
	if r.CutOff {
		fmt.Fprintln(w, "\nThe capture ends within a frame; this is all that came before it.")
	}
	return w.Flush()
}
