package epass_test

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

// crowd sends n guesses to the first node, and holds each that reaches the store there until the test ends or release
// is called. It returns once held of them are there and refused have been answered.
func (r *rig) crowd(t *testing.T, n, held, refused int, guess func(i int) *http.Request) (refusal answer, release func()) {
	t.Helper()
	arrived, answers, gate := make(chan struct{}, 16*n), make(chan answer, n), make(chan struct{})
	hold := func(_ *store.Change, commit func() error) error {
		arrived <- struct{}{}
		<-gate
		return commit()
	}
	r.db.hook.Store(&hold)
	var wg sync.WaitGroup
	release = sync.OnceFunc(func() { close(gate); wg.Wait() })
	t.Cleanup(release)
	for i := range n {
		req := guess(i)
		wg.Go(func() { answers <- serve(r.nodes[0], req) })
	}
	for held > 0 || refused > 0 {
		select {
		case <-arrived:
			held--
		case refusal = <-answers:
			if refused--; refusal.code != "rate-limited" || retryAfter(refusal) == 0 {
				t.Fatalf("got %d %s", refusal.Code, refusal.Body)
			}
		}
		if held < 0 || refused < 0 {
			t.Fatalf("%d more should be held, and %d more refused", held, refused)
		}
	}
	r.db.hook.Store(nil)
	return refusal, release
}

func TestFloodAtOneNameCannotKeepOutOthersOrTheRecoveryCode(t *testing.T) {
	r := newRig(t)
	r.nodes[1] = r.nodes[0]
	alice, _ := r.register(t, "alice")
	bob, _ := r.register(t, "bob")
	var refusals []string
	for _, h := range []epasstest.Holder{epasstest.NewHolder("nobody"), alice} {
		refusal, _ := r.crowd(t, 300, 1, 300-16, func(int) *http.Request { return h.WrongLogin().HTTP("") })
		refusals = append(refusals, fmt.Sprint(refusal.Code, refusal.Header(), refusal.Body))
	}
	if refusals[0] != refusals[1] {
		t.Errorf("the refusal tells whether the name exists: %q", refusals)
	}
	r.signIn(t, bob)
	r.want(t, "ok", first(alice.Recover(holderapi.ByCode, "")))
}

func TestFloodFromOneAddressCannotTakeEveryPlaceUnlessTheRateLimitIsOff(t *testing.T) {
	for rate, held := range map[int]int{50: 64, 0: 100} {
		var proxy config.Network
		catest.Must(t, proxy.UnmarshalText([]byte("192.0.2.1")))
		r := newRig(t, func(o *ca.Options) {
			o.Config.Epass.RateLimit, o.Config.Epass.TrustedProxies = rate, []config.Network{proxy}
		})
		from := func(client string, request epasstest.Request) *http.Request {
			req := request.HTTP("")
			req.RemoteAddr = "192.0.2.1:9"
			req.Header.Set("X-Forwarded-For", client)
			return req
		}
		h, _ := r.register(t, "alice")
		_, release := r.crowd(t, 100, held, 100-held, func(i int) *http.Request {
			return from("198.51.100.1", epasstest.NewHolder(fmt.Sprint(i)).WrongLogin())
		})
		if a := serve(r.nodes[0], from("198.51.100.2", h.Login())); a.code != "ok" {
			t.Errorf("another client of the proxy got %s", a.Body)
		}
		release()
		if a := serve(r.nodes[0], from("198.51.100.1", h.Login())); a.code != "ok" {
			t.Errorf("the places were not given back: %s", a.Body)
		}
	}
}
