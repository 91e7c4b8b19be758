package bolt

import (
	"context"
	"time"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/internal/store"
)

// Prune implements store.Backend. It reads only the kinds that can expire, and those are short-lived, so an index by
// expiry would cost each commit more than it saved here.
func (s *Store) Prune(ctx context.Context, cutoff time.Time) error {
	for _, kind := range store.Kinds() {
		if !kind.Expires {
			continue
		}
		for after, more := "", true; more; {
			page, err := s.Documents(ctx, kind.Name, store.Page{After: after})
			if err != nil {
				return err
			}
			var expired []store.Document
			for _, d := range page {
				if after = d.Name; !d.Expires.IsZero() && d.Expires.Before(cutoff) {
					expired = append(expired, d)
				}
			}
			if err := s.removeUnchanged(ctx, expired); err != nil {
				return err
			}
			more = len(page) == store.MaxPage
		}
	}
	return nil
}

// removeUnchanged leaves a document that has been written again since it was read.
func (s *Store) removeUnchanged(ctx context.Context, docs []store.Document) error {
	if len(docs) == 0 {
		return ctx.Err()
	}
	return s.submit(ctx, &write{
		check: func(*bbolt.Tx) error { return nil },
		apply: func(tx *bbolt.Tx) error {
			w := &writer{tx: tx}
			for _, d := range docs {
				if versionOf(storedDocument(tx, d.Kind, d.Name)) == d.Version {
					w.removeDocument(d)
				}
			}
			return w.err
		},
	})
}
