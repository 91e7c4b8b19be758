package bolt

import (
	"context"
	"iter"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/internal/store"
)

// importBatch is how many records share a transaction. A CRL, which can be large, ends its batch.
// Each may rewrite a page of an index, and all of those are in memory until the commit.
const importBatch = 2500

// Import implements store.Copier.
func (s *Store) Import(ctx context.Context, records iter.Seq2[store.Record, error]) error {
	err := s.view(func(tx *bbolt.Tx) error {
		if tx.Bucket(bMeta).Sequence() != 0 {
			return store.ErrNotEmpty
		}
		return nil
	})
	if err != nil {
		return err
	}
	var batch []store.Record
	flush := func() error {
		defer func() { batch = nil }()
		return s.submit(ctx, &write{
			check: func(*bbolt.Tx) error { return ctx.Err() },
			apply: func(tx *bbolt.Tx) error {
				w := &writer{tx: tx}
				w.used(1)
				for _, r := range batch {
					w.restore(r)
				}
				return w.err
			},
		})
	}
	var want *store.Counts
	for r, err := range records {
		if err != nil {
			return err
		}
		if counts, ok := r.(store.Counts); ok {
			want = &counts
			continue
		}
		batch = append(batch, r)
		if crl, _ := r.(store.CRL); crl.Size > 1<<16 || len(batch) == importBatch {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	if err := flush(); err != nil {
		return err
	}
	got, err := s.Counts(ctx)
	if err == nil && (want == nil || got != *want) {
		return store.ErrIncomplete
	}
	return err
}

// used keeps a version from being given out again.
func (w *writer) used(version uint64) {
	if meta := w.tx.Bucket(bMeta); meta.Sequence() < version {
		w.note(meta.SetSequence(version))
	}
}

// inOrder requires that a log's record has the place that it would get next.
func (w *writer) inOrder(place, next uint64) {
	if place != next {
		w.note(store.ErrIncomplete)
	}
}

func (w *writer) restore(r store.Record) {
	switch r := r.(type) {
	case store.Document:
		w.used(r.Version)
		w.note(apply(w.tx, &store.Change{Documents: []store.Document{r}}, r.Version, nil))
	case store.Certificate:
		w.certificate(r)
		if r.Seq != 0 {
			w.put(bSerials, []byte(r.Serial), record{}.number(w.tx.Bucket(bCerts).Sequence()).status(r.Status))
		}
		if r.Revoked() {
			w.put(bRevoked, append(revokedPrefix(r.Issuer, r.Partition), r.Serial...), record{}.status(r.Status))
			w.count(kRevoked, 1)
		}
	case store.Status:
		w.inOrder(r.Seq, w.next(bStatusLog))
		w.put(bStatusLog, u64(r.Seq), record{}.text(string(r.Serial)).status(r))
	case store.CRL:
		w.crl(r)
	case store.Account:
		w.used(r.Version)
		w.addAccount(r)
	case store.Ticket:
		w.note(apply(w.tx, &store.Change{Tickets: []store.Ticket{r}}, 0, nil))
	case store.Guard:
		w.used(r.Version)
		w.note(apply(w.tx, &store.Change{Guards: []store.Guard{r}}, r.Version, nil))
	case store.AuditRecord:
		w.inOrder(r.Index, w.tx.Bucket(bAudit).Sequence())
		w.note(apply(w.tx, new(store.Change), 0, [][]byte{r.Entry}))
	}
}
