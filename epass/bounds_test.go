package epass

import (
	"context"
	"fmt"
	"testing"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/bolt"
	"github.com/epassca/epassca/internal/testkit/catest"
)

func TestStrangersShareBoundedRecords(t *testing.T) {
	db, err := bolt.Create(t.TempDir() + "/db")
	catest.Must(t, err)
	defer db.Close()
	boxes, err := chacha20poly1305.NewX(holderapi.Random(32))
	catest.Must(t, err)
	s := &Service{store: store.Restrict(db), repo: &repository{hashKey: holderapi.Random(32), boxes: boxes}}

	g, err := s.strangerGuard(t.Context(), name{key: []byte("anyone")})
	if err != nil || string(g.key[2:]) != "stranger" {
		t.Fatalf("a stranger's record is %q, of which there may be more than 65,536: %v", g.key, err)
	}
	load := func(i int) *guard {
		g, err := s.loadGuard(t.Context(), g.key, fmt.Append(nil, i))
		catest.Must(t, err)
		return g
	}
	const names = 20
	for i := range names {
		g := load(i)
		g.WrongAnswers = i + 1
		catest.Must(t, db.Commit(t.Context(), &store.Change{Documents: []store.Document{s.written(g)}}))
	}
	for i := range names {
		if got, want := load(i).WrongAnswers, map[bool]int{true: i + 1}[i >= names-strangersPerRecord]; got != want {
			t.Errorf("name %d has %d failures, want %d", i, got, want)
		}
	}
}

func TestTurnsLeaveNothingBehind(t *testing.T) {
	var turns turns
	release, err := turns.take(t.Context(), "a")
	catest.Must(t, err)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := turns.take(gone, "a"); err == nil {
		t.Error("two requests have the turn")
	}
	if release(); len(turns.waiting) != 0 {
		t.Errorf("left %v", turns.waiting)
	}
}
