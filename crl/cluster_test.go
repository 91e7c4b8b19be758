package crl

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
)

// No node here follows the store, so each is as ignorant of the other as one that has just woken.
func TestWokenPublisherIsRefused(t *testing.T) {
	f, ctx := setUp(t, catest.OnPostgres(t)), t.Context()
	f.expect(0) // nobody has the lock, and nothing has been due for long
	f.held.Store(&ctx)
	f.after(0)
	f.after(time.Second)
	woken, err := New(ctx, f.CA, store.Restrict(f.Connect(t)), f.Config, slog.New(slog.DiscardHandler))
	must(t, err)
	issuer := f.CA.Issuer("issuing-1")

	serial := f.issueOne()
	f.clock.Add(1)
	f.set(serial, ca.Superseded)
	must(t, f.Publish(ctx, p0))
	must(t, f.issue(ctx, newScope(issuer, ca.FullCRL, store.AllPartitions)))
	// The delta is as the woken node knows it, but would get the number that the full CRL has just taken.
	for _, s := range []scope{newScope(issuer, partitioned, 0), newScope(issuer, ca.DeltaCRL, store.AllPartitions)} {
		if err := woken.issue(ctx, s); !errors.Is(err, store.ErrStale) {
			t.Errorf("%s: got %v", s.name, err)
		}
	}
	f.clock.Add(1)
	must(t, woken.Publish(ctx, delta))
	if got := woken.latest(delta).Number; got <= f.latest(full).Number {
		t.Errorf("the delta has the number %d, after the full CRL's %d", got, f.latest(full).Number)
	}

	// A node without the lock steps in once the holder has left a CRL undone for too long.
	f.set(f.issueOne(), ca.Superseded)
	before := woken.latest(p0).Number
	for _, waited := range []time.Duration{0, 2 * narrowPatience} {
		woken.narrow.waits[p0] = wait{before, time.Now().Add(-waited)}
		must(t, woken.pass(ctx, woken.narrow))
		if issued := woken.latest(p0).Number > before; issued != (waited > 0) {
			t.Errorf("after %s: issued is %v", waited, issued)
		}
	}
}
