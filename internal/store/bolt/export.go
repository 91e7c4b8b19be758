package bolt

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"os"
	"path/filepath"
	"syscall"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store"
)

// spareRoom is the space that a snapshot leaves on the disk for commits.
const spareRoom = 64 << 20

// Accounts implements store.Reader.
func (s *Store) Accounts(_ context.Context, after []byte, limit int) ([]store.Account, error) {
	return get(s, func(tx *bbolt.Tx) (page []store.Account, _ error) {
		scan(tx.Bucket(bAccounts), nil, append(bytes.Clone(after), 0), func(k []byte, v fields) bool {
			page = append(page, decodeAccount(k, v))
			return len(page) < limit
		})
		return page, nil
	})
}

// Export implements store.Reader.
func (s *Store) Export(ctx context.Context) iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		db, err := s.snapshot()
		if err != nil {
			yield(nil, err)
			return
		}
		defer db.Close()
		stopped := false
		err = db.View(func(tx *bbolt.Tx) error {
			return guarded(tx, func(tx *bbolt.Tx) error {
				return export(tx, func(r store.Record) error {
					if stopped = !yield(r, nil); stopped {
						return context.Canceled
					}
					return ctx.Err()
				})
			})
		})
		if err != nil && !stopped {
			yield(nil, err)
		}
	}
}

// snapshot copies the database, at the speed of the disk, to a file that has no name and so outlasts no crash.
// Reading the original at a client's pace would stop the writer as soon as it had to grow the memory map.
func (s *Store) snapshot() (*bbolt.DB, error) {
	dir := filepath.Dir(s.db.Path())
	f, err := os.CreateTemp(dir, ".tmp-snapshot-*")
	if err != nil {
		return nil, err
	}
	var disk syscall.Statfs_t
	if err = errors.Join(os.Remove(f.Name()), syscall.Statfs(dir, &disk)); err == nil {
		err = s.view(func(tx *bbolt.Tx) error {
			if need := uint64(tx.Size()) + spareRoom; disk.Bavail*uint64(disk.Bsize) < need {
				return fault.New(fault.Unavailable, "no-room", "a snapshot of the database needs %d MB free in %s", need/1e6+1, dir)
			}
			_, err := tx.WriteTo(f)
			return err
		})
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return bbolt.Open(f.Name(), 0o600, &bbolt.Options{
		ReadOnly: true, OpenFile: func(string, int, os.FileMode) (*os.File, error) { return f, nil },
	})
}

func totals(tx *bbolt.Tx) store.Counts {
	meta := tx.Bucket(bMeta)
	return store.Counts{
		Certificates: tx.Bucket(bCerts).Sequence(), AuditEntries: tx.Bucket(bAudit).Sequence(),
		Revoked: number(meta.Get(kRevoked)), Accounts: number(meta.Get(kAccounts)),
	}
}

// export leaves out the buckets that Import derives from these.
func export(tx *bbolt.Tx, emit func(store.Record) error) error {
	type decoder func(k []byte, f fields) (store.Record, error)
	tables := []struct {
		bucket []byte
		decode decoder
	}{
		{bCerts, func(_ []byte, f fields) (_ store.Record, err error) {
			c := decodeCertificate(f)
			_, c.Status, err = readStatus(tx, c.Serial)
			return c, err
		}},
		{bStatusLog, func(_ []byte, f fields) (store.Record, error) {
			serial := store.Serial(f.text())
			return f.status(serial), nil
		}},
		{bCRLs, func(k []byte, _ fields) (store.Record, error) {
			crl, err := readCRL(tx, string(k))
			crl.DER = bytes.Clone(tx.Bucket(bCRLBodies).Bucket(k).Get(kBody))
			return crl, err
		}},
		{bAccounts, func(k []byte, f fields) (store.Record, error) { return decodeAccount(k, f), nil }},
		{bAudit, func(k []byte, f fields) (store.Record, error) {
			return store.AuditRecord{Index: number(k), Entry: f.rest()}, nil
		}},
	}
	if err := emit(totals(tx)); err != nil {
		return err
	}
	err := tx.Bucket(bTables).ForEachBucket(func(kind []byte) error {
		return tableOf(tx, string(kind)).ForEach(func(k, v []byte) error { return emit(decodeDocument(string(kind), string(k), v)) })
	})
	if err != nil {
		return err
	}
	for _, table := range tables {
		err := tx.Bucket(table.bucket).ForEach(func(k, v []byte) error {
			r, err := table.decode(k, v)
			if err != nil {
				return err
			}
			return emit(r)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
