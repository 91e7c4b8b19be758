package ratelimit

import (
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/epassca/epassca/internal/serve/problem"
)

// InFlight bounds the requests that one client address has under way. A rate alone does not: requests that are slow
// pile up within any allowance. A nil *InFlight has no bound.
type InFlight struct {
	most    int
	proxies Proxies

	mu sync.Mutex
	// underWay has only the addresses that have a request, so the server's own bound on those is its bound too.
	underWay map[netip.Addr]int
}

// NewInFlight allows each client that many requests at once.
func NewInFlight(most int, proxies Proxies) *InFlight {
	return &InFlight{most: most, proxies: proxies, underWay: map[netip.Addr]int{}}
}

// Enter counts the request until leave is called, or returns ErrBusy.
func (f *InFlight) Enter(r *http.Request) (leave func(), err error) {
	if f == nil {
		return func() {}, nil
	}
	client := f.proxies.Client(r)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.underWay[client] >= f.most {
		return nil, problem.RetryAfter(ErrBusy, time.Second)
	}
	f.underWay[client]++
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.underWay[client]--; f.underWay[client] == 0 {
			delete(f.underWay, client)
		}
	}, nil
}
