package bolt

import (
	"bytes"
	"context"
	"time"

	"go.etcd.io/bbolt"
)

// Prune implements store.Store.
func (s *Store) Prune(ctx context.Context, cutoff time.Time) error {
	expired := func(f fields) bool {
		t := f.time()
		return !t.IsZero() && t.Before(cutoff)
	}
	for _, bucket := range [][]byte{bTickets, bGuards} {
		for next := []byte{}; next != nil; {
			var keys [][]byte
			start, seen := next, 0
			next = nil
			err := s.view(func(tx *bbolt.Tx) error {
				scan(tx.Bucket(bucket), nil, start, func(k []byte, v fields) bool {
					if seen++; seen > scanLimit {
						next = bytes.Clone(k)
					} else if expired(v) {
						keys = append(keys, bytes.Clone(k))
					}
					return next == nil
				})
				return ctx.Err()
			})
			if err == nil && len(keys) > 0 {
				err = s.submit(ctx, removal(bucket, keys, expired))
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// removal looks at each key again, because a guard may have been renewed since the scan.
func removal(bucket []byte, keys [][]byte, expired func(fields) bool) *write {
	return &write{
		check: func(*bbolt.Tx) error { return nil },
		apply: func(tx *bbolt.Tx) error {
			w := &writer{tx: tx}
			for _, key := range keys {
				if v := tx.Bucket(bucket).Get(key); v != nil && expired(v) {
					w.remove(bucket, key)
				}
			}
			return w.err
		},
	}
}
