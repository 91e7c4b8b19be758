package postgres

import (
	"context"
	"errors"
	"testing"

	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/storetest"
	"github.com/epassca/epassca/internal/testkit/pgtest"
)

func must(t testing.TB, err error) {
	t.Helper()
	is(t, err, nil)
}

func is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func blank(t testing.TB, server *pgtest.Server) Options {
	return Options{URL: server.NewDatabase(t), Password: server.Password}
}

func opened(t testing.TB, how func(context.Context, Options) (*Store, error), o Options) *Store {
	t.Helper()
	s, err := how(t.Context(), o)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func TestConformance(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	opener := func(t *testing.T) storetest.Opener {
		o := blank(t, server)
		must(t, opened(t, Create, o).Close())
		return func() store.Backend { return opened(t, Open, o) }
	}
	t.Run("Store", func(t *testing.T) { storetest.Run(t, opener) })
	t.Run("Shared", func(t *testing.T) { storetest.RunShared(t, opener) })
	t.Run("Copy", func(t *testing.T) {
		storetest.RunCopy(t, func(t *testing.T) store.Backend { return opened(t, Create, blank(t, server)) })
	})
}
