package epass_test

import (
	"crypto/rand"
	"testing"
	"time"

	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/audit/tally"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	"github.com/epassca/epassca/program"
)

// startOfDay keeps a test from running into midnight.
func (r *rig) startOfDay() {
	now := r.CA.Now()
	r.Advance(now.Truncate(24 * time.Hour).Add(25 * time.Hour).Sub(now))
}

func (r *rig) newcomer(int) epasstest.Request {
	return epasstest.NewHolder(rand.Text()).Register(r.Ticket())
}

func TestProgramCannotPassItsQuota(t *testing.T) {
	r := newRig(t)
	r.startOfDay()
	taken, _ := r.register(t, "taken")
	setQuota := func(n int) {
		_, err := r.Service.SetProgramQuota(t.Context(), "tax", n)
		catest.Must(t, err)
	}
	setQuota(6)

	// A registration that fails, or is repeated, uses no place.
	r.want(t, "username-taken", epasstest.NewHolder("taken").Register(r.Ticket()))
	for range 12 {
		r.db.onAccountWrite(func(func() error) error { return store.ErrUnavailable })
		r.want(t, "store-unavailable", r.newcomer(0))
	}
	repeated := r.newcomer(0)
	r.want(t, "ok", repeated)
	if _, codes := r.race(20, r.newcomer); codes["ok"] != 5 || codes["program-quota"] != 15 {
		t.Fatalf("two nodes gave %v", codes)
	}
	r.want(t, "ok", repeated)
	r.want(t, "ok", taken.Login())

	r.nodes[0], r.nodes[1] = r.Node(t).Handler(nil), r.Node(t).Handler(nil) // a restart
	refused := r.newcomer(0)
	if a := r.want(t, "program-quota", refused); a.Code != 429 || a.Header().Get("Retry-After") == "" {
		t.Errorf("got %d, %v", a.Code, a.Header())
	}
	if !r.Tally.Of("tax", r.CA.Now()).QuotaReached {
		t.Error("the refusal is not reported")
	}
	setQuota(7)
	r.want(t, "ok", refused) // its ticket was not spent
	r.want(t, "program-quota", r.newcomer(0))

	r.startOfDay()
	if _, codes := r.race(8, r.newcomer); codes["ok"] != 7 {
		t.Errorf("the next day gave %v", codes)
	}
	for _, bad := range []int{-1, 1_000_001} {
		if _, err := r.Service.SetProgramQuota(t.Context(), "tax", bad); fault.Code(err) != "bad-quota" {
			t.Errorf("a quota of %d: %v", bad, err)
		}
	}
}

func TestQuotaRowsAreAlikeForEveryProgram(t *testing.T) {
	r := newRig(t)
	r.startOfDay()
	limited := r.AddProgram(t, epass.ProgramSettings{Name: "limited", Origin: "https://limited.example", DailyQuota: 5})
	r.want(t, "ok", r.newcomer(0))
	r.want(t, "ok", epasstest.NewHolder("other").Register(first(limited.Ticket(program.TicketOptions{Now: r.CA.Now()}))))
	rows, err := r.Store.Documents(t.Context(), "quota-place", store.Page{})
	catest.Must(t, err)
	if len(rows) != 2 || len(rows[0].Name) != len(rows[1].Name) || !rows[0].Expires.Equal(rows[1].Expires) || len(rows[0].Value)+len(rows[1].Value) > 0 {
		t.Errorf("got %+v", rows)
	}
}

func TestAProgramsCountMovesOnlyInBatches(t *testing.T) {
	r := newRig(t)
	for range 3 {
		r.Tally.Add("other")
	}
	for n := range tally.Batch - 3 {
		if got := r.Tally.Of("tax", r.CA.Now()); got != (tally.Report{}) {
			t.Fatalf("after %d registrations: %+v", n, got)
		}
		r.want(t, "ok", r.newcomer(0))
	}
	if tax, other := r.Tally.Of("tax", r.CA.Now()), r.Tally.Of("other", r.CA.Now()); tax.Registrations != 40 || other.Registrations != 0 {
		t.Errorf("47 and 3 are shown as %+v and %+v", tax, other)
	}
}
