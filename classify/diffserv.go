package classify

import (
	"math"
	"strconv"
)

// DiffServ names a way of sorting packets into tins by their DSCP.
type DiffServ string

// CAKE's DiffServ modes.
const (
	BestEffort DiffServ = "besteffort"
	Precedence DiffServ = "precedence"
	DiffServ3  DiffServ = "diffserv3"
	DiffServ4  DiffServ = "diffserv4"
	DiffServ8  DiffServ = "diffserv8"
)

// Tin is one priority level.
type Tin struct {
	Name      string
	Threshold float64 // the part of the link within which the tin has its priority; not a cap
}

// Tins is a mode's tins, lowest priority first, and the tin of each DSCP.
type Tins struct {
	List []Tin
	Of   [64]uint8
}

// Tins returns the mode's layout. Bulk ranks above best effort, so that it always gets its sixteenth.
func (d DiffServ) Tins() Tins {
	var t Tins
	add := func(name string, threshold float64, codes ...uint8) {
		for _, code := range codes {
			t.Of[code] = uint8(len(t.List))
		}
		t.List = append(t.List, Tin{name, threshold})
	}
	numbered := func(codes ...uint8) {
		add(strconv.Itoa(len(t.List)), math.Pow(7.0/8, float64(len(t.List))), codes...)
	}
	switch d {
	case DiffServ3:
		add("besteffort", 1)
		add("bulk", 1.0/16, 1, 8)
		add("voice", 1.0/4, 4, 44, 46, 48, 56)
	case DiffServ4:
		add("besteffort", 1)
		add("bulk", 1.0/16, 1, 8)
		add("video", 1.0/2, 4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38)
		add("voice", 1.0/4, 32, 40, 44, 46, 48, 56)
	case DiffServ8:
		for code := range t.Of {
			t.Of[code] = 2
		}
		numbered(1)
		numbered(2, 8, 10, 12, 14)
		numbered()
		numbered(24, 26, 28, 30, 34, 36, 38)
		numbered(4, 18, 20, 22)
		numbered(16)
		numbered(32, 40, 44, 46)
		numbered(48, 56)
	case Precedence:
		for c := uint8(0); c < 64; c += 8 {
			numbered(c, c+1, c+2, c+3, c+4, c+5, c+6, c+7)
		}
	default:
		add("besteffort", 1)
	}
	t.Of[nqb] = t.Of[0] // RFC 9956 gives it a queue of its own, but no priority
	return t
}

// namedTins gives each tin name a DSCP that stands for it, so that a name means something in every mode.
var namedTins = map[string]uint8{"bulk": 1, "besteffort": 0, "video": 34, "voice": 46}

// Named finds a tin by its own name, or else the one that takes bulk, besteffort, video or voice traffic.
func (t *Tins) Named(name string) (tin uint8, ok bool) {
	for i, tin := range t.List {
		if tin.Name == name {
			return uint8(i), true
		}
	}
	code, ok := namedTins[name]
	return t.Of[code], ok
}
