package conf

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"confucius-gw/sched"
	"confucius-gw/shaper"
)

// Mode is how a direction's rate is set.
type Mode string

// The modes.
const (
	Fixed Mode = "fixed" // at Speed.Rate, which may be unlimited
	Auto  Mode = "auto"  // found from load and delay
	Off   Mode = "off"   // the direction does not pass through the gateway
)

// Speed is the value of a rate key.
type Speed struct {
	Mode Mode
	Rate shaper.Rate
}

// ParseSpeed reads a rate with its unit, "unlimited", "auto" or "off".
func ParseSpeed(text string) (Speed, error) {
	if mode := Mode(fold(text)); mode == Auto || mode == Off {
		return Speed{Mode: mode}, nil
	}
	rate, err := ParseRate(text)
	return Speed{Fixed, rate}, err
}

// ParseSpeeds reads a download's and an upload's. An empty one gives nil.
func ParseSpeeds(download, upload string) (speeds [2]*Speed, err error) {
	for i, text := range []string{download, upload} {
		if text == "" {
			continue
		}
		speed, err := ParseSpeed(text)
		if err != nil {
			return speeds, fmt.Errorf("rate %q: %w", text, err)
		}
		speeds[i] = &speed
	}
	return speeds, nil
}

// String gives the speed exactly, in a form that ParseSpeed reads.
func (s Speed) String() string {
	if s.Mode != Fixed {
		return string(s.Mode)
	}
	return exactRate(s.Rate)
}

// LogValue rounds the rate for people to read.
func (s Speed) LogValue() slog.Value {
	if s.Mode != Fixed {
		return slog.StringValue(string(s.Mode))
	}
	return slog.StringValue(s.Rate.String())
}

func exactRate(r shaper.Rate) string {
	if r == shaper.Unlimited {
		return "unlimited"
	}
	return fmt.Sprintf("%dbit", r)
}

func fold(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

var (
	quantity = regexp.MustCompile(`^\+?(\d+\.?\d*|\.\d+)\s*([a-zµμ/]*)$`)
	rateUnit = regexp.MustCompile(`^(?:([kmgt]i?)(?:|b|b/s|b/sec)|([kmgt]i?)?(?:bits?|bits?/s|bits?/sec|bitps|bps))$`)
	sizeUnit = regexp.MustCompile(`^([kmg])?i?(?:b|bytes?)?$`)

	prefixes = map[string]float64{
		"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	}
	timeUnits = map[string]time.Duration{
		"us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "usec": time.Microsecond, "usecs": time.Microsecond,
		"ms": time.Millisecond, "msec": time.Millisecond, "msecs": time.Millisecond,
		"s": time.Second, "sec": time.Second, "secs": time.Second,
	}
	rttPresets = map[string]time.Duration{
		"datacentre": 100 * time.Microsecond, "datacenter": 100 * time.Microsecond, "lan": time.Millisecond,
		"metro": 10 * time.Millisecond, "regional": 30 * time.Millisecond, "internet": 100 * time.Millisecond,
		"oceanic": 300 * time.Millisecond, "satellite": time.Second, "interplanetary": 1000 * time.Second,
	}
)

// split separates a number from its unit.
func split(text, example string) (number float64, unit string, err error) {
	m := quantity.FindStringSubmatch(fold(text))
	if m == nil {
		if strings.Contains(text, ",") {
			return 0, "", fmt.Errorf("a comma can mean two things; use a decimal point and no separators, as in %q", example)
		}
		return 0, "", fmt.Errorf("write a positive number and a unit, such as %q", example)
	}
	number, err = strconv.ParseFloat(m[1], 64)
	return number, m[2], err
}

// The range of rates.
const (
	minRate = 8 * shaper.Kbit
	maxRate = 100 * shaper.Gbit
)

// ParseRate reads "unlimited" or a rate with its unit. "Mbps" means bits, as people mean it. "MBps" could mean either, and is refused.
func ParseRate(text string) (shaper.Rate, error) {
	if mayBeBytes(text) {
		return 0, errBytes
	}
	return parseRate(text, false)
}

var errBytes = errors.New(`that looks like bytes; give the rate in bits (8 times as many), such as "95Mbit"`)

func mayBeBytes(text string) bool { return strings.HasSuffix(strings.TrimSpace(text), "Bps") }

// needsUnit suggests only what would be accepted.
func needsUnit(number float64) error {
	var fitting []string
	for _, unit := range []string{"Mbit", "kbit", "bit"} {
		if rate := number * prefixes[fold(strings.TrimSuffix(unit, "bit"))]; rate >= float64(minRate) && rate <= float64(maxRate) && len(fitting) < 2 {
			fitting = append(fitting, quote(strconv.FormatFloat(number, 'f', -1, 64)+unit))
		}
	}
	if len(fitting) == 0 {
		return errRange
	}
	return fmt.Errorf("a rate needs a unit, such as %s", strings.Join(fitting, " or "))
}

var errRange = fmt.Errorf(`out of range; use %v to %v, or "unlimited"`, minRate, maxRate)

// parseRate with tc set reads as tc does: a bare number is bits, and "mbps" is megabytes.
func parseRate(text string, tc bool) (shaper.Rate, error) {
	if fold(text) == "unlimited" {
		return shaper.Unlimited, nil
	}
	number, unit, err := split(text, "95Mbit")
	if err != nil {
		return 0, err
	}
	m := rateUnit.FindStringSubmatch(unit)
	switch {
	case unit == "" && tc:
	case unit == "":
		return 0, needsUnit(number)
	case strings.Contains(text, "B/s"), strings.HasSuffix(strings.TrimSpace(text), "B"):
		return 0, errBytes
	case m == nil:
		return 0, fmt.Errorf("%q is not a unit of rate; use kbit, Mbit or Gbit", unit)
	case tc && strings.HasSuffix(unit, "bps"):
		number *= 8 * prefixes[m[2]]
	default:
		number *= prefixes[m[1]+m[2]]
	}
	if number < float64(minRate) || number > float64(maxRate) {
		return 0, errRange
	}
	return shaper.Rate(math.Round(number)), nil
}

// maxReserve leaves a device's pages something beside a stream that never backs off.
const maxReserve = 90

// parseReserve reads a percentage. A bare number is refused, as 0.5 could mean a half or half a percent.
func parseReserve(text string) (sched.Fraction, error) {
	digits, hasUnit := strings.CutSuffix(fold(text), "%")
	number, unit, err := split(digits, "50%")
	switch {
	case err != nil:
		return 0, err
	case unit != "" || !hasUnit && number != 0:
		return 0, errors.New(`write a percentage with its sign, such as "50%"`)
	case number > maxReserve:
		return 0, fmt.Errorf("out of range; use 0%% to %d%%", maxReserve)
	}
	return sched.Fraction(math.Round(number*100) / 1e4), nil
}

func showPercent(f sched.Fraction) string { return fmt.Sprintf("%.4g%%", 100*f) }

func parseDuration(text string, least, most time.Duration) (time.Duration, error) {
	number, unit, err := split(text, "100ms")
	if err != nil {
		return 0, err
	}
	scale, ok := timeUnits[unit]
	if !ok && number != 0 {
		return 0, errors.New(`a time needs the unit us, ms or s, such as "100ms"`)
	}
	if number *= float64(scale); number < float64(least) || number > float64(most) {
		return 0, fmt.Errorf("out of range; use %s to %s", showDuration(least), showDuration(most))
	}
	return time.Duration(math.Round(number)), nil
}

// showDuration differs from Duration.String in using no minutes, which parseDuration does not read.
func showDuration(d time.Duration) string {
	if d >= time.Minute {
		return strconv.FormatFloat(d.Seconds(), 'f', -1, 64) + "s"
	}
	return d.String()
}

func parseRTT(text string) (time.Duration, error) {
	if rtt, ok := rttPresets[fold(text)]; ok {
		return rtt, nil
	}
	rtt, err := parseDuration(text, 100*time.Microsecond, time.Hour)
	if err != nil {
		return 0, fmt.Errorf("%w, or name a preset: %s", err, names(rttPresets))
	}
	return rtt, nil
}

// parseMemory reads a size. As in tc, its prefixes are binary.
func parseMemory(text string) (shaper.Bytes, error) {
	if fold(text) == "auto" {
		return 0, nil
	}
	number, unit, err := split(text, "8MiB")
	if err != nil {
		return 0, err
	}
	m := sizeUnit.FindStringSubmatch(unit)
	if m == nil {
		return 0, fmt.Errorf("%q is not a unit of size; use KiB or MiB", unit)
	}
	if m[1] != "" {
		number *= prefixes[m[1]+"i"]
	}
	if number < 128<<10 || number > 1<<30 {
		return 0, errors.New(`out of range; use "128KiB" to "1GiB", or "auto"`)
	}
	return shaper.Bytes(number), nil
}
