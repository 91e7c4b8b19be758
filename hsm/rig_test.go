package hsm_test

import (
	"crypto"
	"crypto/ecdh"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// severalRetries is long enough for a Token that would try again to do so.
const severalRetries = 1700 * time.Millisecond

// A rig is an open token behind a shim, with two keys in use.
type rig struct {
	*softhsmtest.Shim
	config    hsm.Config
	token     *hsm.Token
	signer    crypto.Signer
	exchanger ecdh.KeyExchanger
	log       logBuffer
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) has(s string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), s)
}

func newRig(t testing.TB, adjust ...func(*rig)) *rig {
	r := &rig{}
	r.config, r.Shim = softhsmtest.NewFaultyToken(t)
	r.config.Log = slog.New(slog.NewTextHandler(&r.log, nil))
	for _, f := range adjust {
		f(r)
	}
	r.token = softhsmtest.OpenConfig(t, r.config)
	r.signer, r.exchanger = newSigner(t, r.token, "s", hsm.P256), newExchanger(t, r.token, "x", hsm.P256)
	t.Cleanup(func() {
		if r.log.has(r.config.PIN) {
			t.Error("the PIN is in the log")
		}
	})
	return r
}

// probingOften has the probe test a key about once a second.
func probingOften(r *rig) { r.config.ProbeInterval = 15 * time.Millisecond }

func (r *rig) use(t testing.TB) error {
	return errors.Join(sign(t, r.signer), agree(t, r.exchanger), r.token.Ready())
}

func (r *rig) wantDown(t testing.TB) {
	t.Helper()
	for _, err := range []error{sign(t, r.signer), agree(t, r.exchanger), r.token.Ready()} {
		wantCode(t, err, "token-unavailable")
	}
}

func (r *rig) awaitDown(t testing.TB) {
	t.Helper()
	eventually(t, "the token is reported down", func() bool { return r.token.Ready() != nil })
}

func (r *rig) awaitUp(t testing.TB) {
	t.Helper()
	eventually(t, "the token works", func() bool { return r.use(t) == nil })
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// together runs subtests at once whatever the number of processors, since they mostly wait.
func together[T any](t *testing.T, cases map[string]T, run func(*testing.T, T)) {
	var group sync.WaitGroup
	for name, c := range cases {
		group.Go(func() { t.Run(name, func(t *testing.T) { run(t, c) }) })
	}
	group.Wait()
}

// load keeps callers busy until stop is called. Only ErrUnavailable may come back.
func (r *rig) load(t testing.TB) (stop func()) {
	var done atomic.Bool
	var group sync.WaitGroup
	for range 6 {
		group.Go(func() {
			for !done.Load() {
				for _, err := range []error{sign(t, r.signer), agree(t, r.exchanger)} {
					if err != nil && fault.Code(err) != "token-unavailable" {
						t.Errorf("under load: %v", err)
					}
				}
				time.Sleep(5 * time.Millisecond)
			}
		})
	}
	return func() {
		done.Store(true)
		group.Wait()
	}
}
