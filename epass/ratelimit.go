package epass

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/epassca/epassca/internal/config"
)

// clientsPerGeneration bounds the limiter's memory, at about 15 MB for both generations.
const clientsPerGeneration = 50_000

// maxWorking bounds the operations under way, and so the queues that an operator shares at the token and the store.
const maxWorking = 256

// limiter limits the work in all, and each client address. Addresses go nowhere else: not to the store, and not to the log.
type limiter struct {
	rate    rate.Limit
	burst   int
	proxies []config.Network
	// lifetime is the time in which an allowance fills up, after which there is nothing to remember.
	lifetime time.Duration

	working atomic.Int64
	// outage limits the log.
	outage rate.Sometimes

	mu sync.Mutex
	// A client that has not been seen for a whole generation is forgotten.
	recent, older map[netip.Addr]*rate.Limiter
	started       time.Time
}

func newLimiter(c config.Epass) *limiter {
	l := &limiter{rate: rate.Limit(c.RateLimit), burst: c.RateBurst, proxies: c.TrustedProxies, outage: rate.Sometimes{Interval: time.Second}}
	if c.RateLimit > 0 {
		l.lifetime = max(time.Minute, time.Duration(c.RateBurst)*time.Second/time.Duration(c.RateLimit))
	}
	return l
}

func (l *limiter) admit(r *http.Request) error {
	if l.rate == 0 || l.allow(l.client(r), time.Now()) {
		return nil
	}
	return retryLater{errBusy, time.Second}
}

func (l *limiter) allow(client netip.Addr, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.recent) >= clientsPerGeneration || now.Sub(l.started) > l.lifetime {
		l.older, l.recent, l.started = l.recent, map[netip.Addr]*rate.Limiter{}, now
	}
	allowance := l.recent[client]
	if allowance == nil {
		if allowance = l.older[client]; allowance == nil {
			allowance = rate.NewLimiter(l.rate, l.burst)
		}
		l.recent[client] = allowance
	}
	return allowance.AllowN(now, 1)
}

// client returns the nearest address that is not one of our proxies. Each proxy appends its peer to X-Forwarded-For,
// so whatever stands further left may be the client's own invention.
func (l *limiter) client(r *http.Request) netip.Addr {
	addr := parseAddress(r.RemoteAddr)
	if l.trusts(addr) {
		for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")) {
			next := parseAddress(strings.TrimSpace(hop))
			if !next.IsValid() {
				break
			}
			if addr = next; !l.trusts(addr) {
				break
			}
		}
	}
	if addr.Is6() {
		// One subscriber has a whole /64.
		return netip.PrefixFrom(addr, 64).Masked().Addr()
	}
	return addr
}

func (l *limiter) trusts(addr netip.Addr) bool {
	return slices.ContainsFunc(l.proxies, func(n config.Network) bool { return n.Contains(addr) })
}

// parseAddress reads an address with or without a port, and returns the zero value for anything else.
func parseAddress(s string) netip.Addr {
	addr, err := netip.ParseAddr(s)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(s)
		addr = withPort.Addr()
	}
	return addr.Unmap().WithZone("")
}
