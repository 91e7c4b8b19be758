package programs

import (
	"context"
	"errors"
	"testing"

	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
)

// flakyStore fails its reads, or its commits before or after they persist.
type flakyStore struct {
	program.Store
	fails string
}

var errStoreAway = errors.New("the store is away")

func (s *flakyStore) Get(ctx context.Context, key string) ([]byte, error) {
	if s.fails == "reads" {
		return nil, errStoreAway
	}
	return s.Store.Get(ctx, key)
}

func (s *flakyStore) Commit(ctx context.Context, writes []program.Write) error {
	if s.fails == "before" {
		return errStoreAway
	}
	if err := s.Store.Commit(ctx, writes); err != nil || s.fails != "after" {
		return err
	}
	return errStoreAway
}

func TestStoreOutages(t *testing.T) {
	store := new(flakyStore)
	s := newWorld(t).site("moves", func(c *program.Config) { store.Store, c.Store = c.Store, store })
	u := s.user()
	a := s.register(s.Ticket())
	enrolment := u.result(u.identify("1"), a)
	before, guesses := s.stored(), s.guesses.Load()
	for _, store.fails = range []string{"reads", "before"} {
		u.refused(u.follow(enrolment), "failed")
		u.refused(u.identify("2"), "failed")
	}
	store.fails = ""
	equal(t, "guesses that could not be counted", s.guesses.Load()-guesses, 0)
	equal(t, "the store is untouched", s.stored() == before, true)
	e2e.Must(t, u.follow(enrolment).Err())

	form := u.result(u.post("/sign", "text", "once"), a)
	store.fails = "reads"
	u.isSeenAs("failed")
	_, err := s.Mappings(t.Context(), "pid-1")
	is(t, err, errStoreAway)
	is(t, s.Deactivate(t.Context(), "pid-1"), errStoreAway)
	store.fails = "after"
	u.refused(u.follow(form), "failed")
	store.fails = ""
	u.refused(u.follow(form), "stale")
	equal(t, "evidence", len(s.evidenceOf("pid-1")), 2)
	u.isSeenAs("pid-1")
}
