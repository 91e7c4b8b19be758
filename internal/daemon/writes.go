package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/epassca/epassca/internal/base/pause"
	"github.com/epassca/epassca/internal/store"
)

// probeSize is the room that a store needs before it counts as writable again. On a full disk small changes still fit
// into freed pages now and then, so their success proves nothing.
const probeSize = 1 << 20

// writeHealth knows whether writes work.
type writeHealth struct {
	db       store.Store
	log      *slog.Logger
	failure  atomic.Pointer[error]
	failures atomic.Uint64
}

// watchedStore tells health of the commits that fail.
type watchedStore struct {
	store.Backend
	health *writeHealth
}

// Commit implements store.Backend.
func (s watchedStore) Commit(ctx context.Context, c *store.Change) error {
	err := s.Backend.Commit(ctx, c)
	if !errors.Is(err, store.ErrUnavailable) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return s.health.failed(err)
}

func (s *writeHealth) failed(cause error) error {
	f := store.ErrUnavailable.WithCause(errors.Unwrap(cause))
	f.Message = "the database cannot be written"
	if errors.Is(cause, syscall.ENOSPC) || errors.Is(cause, syscall.EDQUOT) || errors.Is(cause, syscall.EFBIG) {
		f.Hint = "try again once the server's disk has room"
	}
	var err error = f
	if s.failures.Add(1); s.failure.Swap(&err) == nil {
		s.log.Error("writes to the database fail", "error", f.Cause)
	}
	return err
}

// writable returns why writes fail, or nil.
func (s *writeHealth) writable() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// watch finds out when writes work again. It cannot wait for one, since a node that is not ready gets no requests.
func (s *writeHealth) watch(ctx context.Context) {
	for pause.For(ctx, time.Second) {
		if failure := s.failure.Load(); failure != nil && s.probe(ctx) == nil && s.failure.CompareAndSwap(failure, nil) {
			s.log.Info("writes to the database work again")
		}
	}
}

var probes = store.Declare[[]byte](store.Kind{Name: "probe", Unaudited: true, Unauthenticated: true, Expires: true, Busy: true})

// probe writes a row and removes it. One that is left behind has expired, and is pruned.
func (s *writeHealth) probe(ctx context.Context) error {
	row := probes.New(rand.Text())
	row.Expires = time.Now()
	c := store.Edit{Documents: []store.Document{row.With(make([]byte, probeSize))}}
	if err := s.db.Write(ctx, &c); err != nil {
		return err
	}
	return s.db.Write(ctx, &store.Edit{RemoveDocuments: c.Documents})
}
