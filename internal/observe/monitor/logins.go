package monitor

import (
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"confucius-gw/internal/host/password"
)

const (
	maxLogins  = 32
	loginLasts = 30 * 24 * time.Hour

	// One address has a few guesses, and then one a minute. All together have a few times that, as a device can take any number of addresses.
	guesses, guessEvery = 5, time.Minute
	together            = 4
)

var (
	errTooMany = errors.New("too many guesses; wait a minute")
	errWrong   = errors.New("wrong password")
)

type token string

type login struct {
	token token
	hash  password.Hash // it ends with this password
	until time.Time
}

// logins is who has given the password, and who has tried. The zero value is ready.
type logins struct {
	mu       sync.Mutex
	list     []login
	guessers map[netip.Addr]*rate.Limiter // all bounds their number, since one that has rested is forgotten
	all      *rate.Limiter

	hashing sync.Mutex // so that guesses take at most one core
}

func (l *logins) begin(from netip.Addr, hash password.Hash, guess string, now time.Time) (token, error) {
	if !l.mayGuess(from, now) {
		return "", errTooMany
	}
	l.hashing.Lock()
	right := hash.Matches(guess)
	l.hashing.Unlock()
	if !right {
		return "", errWrong
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	t := token(rand.Text())
	delete(l.guessers, from)
	l.list = append(l.list[max(len(l.list)+1-maxLogins, 0):], login{t, hash, now.Add(loginLasts)})
	return t, nil
}

func (l *logins) mayGuess(from netip.Addr, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.all == nil {
		l.all, l.guessers = rate.NewLimiter(rate.Every(guessEvery/together), guesses*together), map[netip.Addr]*rate.Limiter{}
	}
	maps.DeleteFunc(l.guessers, func(_ netip.Addr, own *rate.Limiter) bool { return own.TokensAt(now) >= guesses })
	own := l.guessers[from]
	if own == nil {
		own = rate.NewLimiter(rate.Every(guessEvery), guesses)
	}
	if own.TokensAt(now) < 1 || !l.all.AllowN(now, 1) {
		return false
	}
	l.guessers[from] = own
	return own.AllowN(now, 1)
}

func (in *login) is(t token) bool {
	return subtle.ConstantTimeCompare([]byte(in.token), []byte(t)) == 1
}

func (l *logins) has(t token, hash password.Hash, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.list, func(in login) bool { return in.is(t) && in.hash == hash && now.Before(in.until) })
}

func (l *logins) end(t token) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.list = slices.DeleteFunc(l.list, func(in login) bool { return in.is(t) })
}
