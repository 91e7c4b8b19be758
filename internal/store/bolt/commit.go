package bolt

import (
	"context"
	"errors"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/internal/store"
)

// write is one caller's part of a transaction.
type write struct {
	// check may refuse this write alone, so it changes nothing.
	check func(*bbolt.Tx) error
	// apply fails the whole transaction if it fails.
	apply func(*bbolt.Tx) error
	err   error
}

// Commit implements store.Backend.
func (s *Store) Commit(ctx context.Context, c *store.Change) error {
	next, err := c.Next()
	if err != nil {
		return err
	}
	entries, err := encodeAudit(c)
	if err != nil {
		return err
	}
	err = s.submit(ctx, &write{
		check: func(tx *bbolt.Tx) error { return check(tx, c) },
		apply: func(tx *bbolt.Tx) error { return apply(tx, next, entries) },
	})
	if err == nil {
		c.Committed(next)
	}
	return err
}

func (s *Store) submit(ctx context.Context, w *write) error {
	if err := s.queue.Submit(ctx, w); err != nil {
		return err
	}
	return w.err
}

func (s *Store) commitBatch(batch []*write) {
	// A refusal may rest on an earlier write of the batch, so it falls with the batch too.
	if err := s.commit(batch); err != nil {
		for _, w := range batch {
			w.err = store.ErrUnavailable.WithCause(err)
		}
	}
}

var errAllRefused = errors.New("nothing to write")

// commit is the store's one commit point. A crash before it returns leaves all of the batch or none of it.
func (s *Store) commit(batch []*write) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	var id int64
	err := s.update(func(tx *bbolt.Tx) error {
		if id = int64(tx.ID()); id != s.durable.Load()+1 {
			return errUnsynced
		}
		result := errAllRefused
		for _, w := range batch {
			if w.err = guarded(tx, w.check); w.err != nil {
				continue
			}
			if result = guarded(tx, w.apply); result != nil {
				break
			}
		}
		return result
	})
	if errors.Is(err, errAllRefused) {
		return nil
	} else if err == nil {
		s.durable.Store(id)
	}
	return err
}
