// Package ratelimit limits the requests of each client, and finds out who that is behind trusted proxies.
package ratelimit

import (
	"net/http"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/serve/problem"
)

// clientsPerGeneration bounds the limiter's memory, at about 15 MB for both generations.
const clientsPerGeneration = 50_000

// ErrBusy is the refusal of a client that sends too much.
var ErrBusy = fault.New(fault.TooMany, "rate-limited", "too many requests at once").WithHint("try again in a moment")

// Limiter limits each client address. Addresses go nowhere else: not to the store, and not to the log.
type Limiter struct {
	rate    rate.Limit
	burst   int
	proxies Proxies
	// lifetime is the time in which an allowance fills up, after which there is nothing to remember.
	lifetime time.Duration

	mu sync.Mutex
	// A client that has not been seen for a whole generation is forgotten.
	recent, older map[netip.Addr]*rate.Limiter
	started       time.Time
}

// New allows each client perSecond requests, and burst at once. With a perSecond of 0 there is no limit.
func New(perSecond, burst int, proxies Proxies) *Limiter {
	l := &Limiter{rate: rate.Limit(perSecond), burst: burst, proxies: proxies}
	if perSecond > 0 {
		l.lifetime = max(time.Minute, time.Duration(burst)*time.Second/time.Duration(perSecond))
	}
	return l
}

// Charge takes the request from its client's allowance, or returns ErrBusy.
func (l *Limiter) Charge(r *http.Request) error {
	if l.rate == 0 || l.allow(l.proxies.Client(r), time.Now()) {
		return nil
	}
	return problem.RetryAfter(ErrBusy, time.Second)
}

func (l *Limiter) allow(client netip.Addr, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.recent) >= clientsPerGeneration || now.Sub(l.started) > l.lifetime {
		l.older, l.recent, l.started = l.recent, map[netip.Addr]*rate.Limiter{}, now
	}
	allowance := l.recent[client]
	if allowance == nil {
		allowance = l.older[client]
		if allowance == nil {
			allowance = rate.NewLimiter(l.rate, l.burst)
		}
		l.recent[client] = allowance
	}
	return allowance.AllowN(now, 1)
}
