package bolt

import (
	"context"
	"errors"
	"runtime"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/internal/store"
)

// maxBatch bounds the writes that share one sync.
const maxBatch = 256

// write is one caller's part of a transaction. The committer owns it from queue until done.
type write struct {
	// check may refuse this write alone, so it changes nothing.
	check func(*bbolt.Tx) error
	// apply fails the whole transaction if it fails.
	apply func(*bbolt.Tx) error
	err   error
	done  chan struct{}
}

// Commit implements store.Store.
func (s *Store) Commit(ctx context.Context, c *store.Change) error {
	if err := c.Validate(); err != nil {
		return err
	}
	entries, err := encodeAudit(c)
	if err != nil {
		return err
	}
	var version uint64
	err = s.submit(ctx, &write{
		check: func(tx *bbolt.Tx) error { return check(tx, c) },
		apply: func(tx *bbolt.Tx) (err error) {
			if version, err = tx.Bucket(bMeta).NextSequence(); err != nil {
				return err
			}
			return apply(tx, c, version, entries)
		},
	})
	if err != nil {
		return err
	}
	for i := range c.Accounts {
		c.Accounts[i].Version = version
	}
	for i := range c.Guards {
		c.Guards[i].Version = version
	}
	for i := range c.Documents {
		c.Documents[i].Version = version
	}
	return nil
}

// submit waits for the outcome even if ctx ends: the caller must not act as if a queued write had not happened.
func (s *Store) submit(ctx context.Context, w *write) error {
	w.done = make(chan struct{})
	if err := s.enqueue(ctx, w); err != nil {
		return store.ErrUnavailable.WithCause(err)
	}
	<-w.done
	return w.err
}

func (s *Store) enqueue(ctx context.Context, w *write) error {
	s.closing.RLock()
	defer s.closing.RUnlock()
	if s.closed {
		return errors.New("it is closed")
	}
	select {
	case s.queue <- w:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// commitLoop gives one transaction to all the writes that came while the previous one was being synced.
func (s *Store) commitLoop() {
	defer close(s.stopped)
	for first := range s.queue {
		batch := []*write{first}
		// Callers that are ready to run get to queue first. On an idle machine this returns at once.
		runtime.Gosched()
		for len(batch) < maxBatch && len(s.queue) > 0 {
			batch = append(batch, <-s.queue)
		}
		err := s.commit(batch)
		for _, w := range batch {
			// A refusal may rest on an earlier write of the batch, so it falls with the batch too.
			if err != nil {
				w.err = store.ErrUnavailable.WithCause(err)
			}
			close(w.done)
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
