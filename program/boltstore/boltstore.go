// Package boltstore is the default program.Store: one bbolt file, for one process.
package boltstore

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/epassca/epassca/program"
)

const (
	format = "1"
	// stampSize is that of an expiry: seconds since 1970, big-endian, or zero for never.
	stampSize = 8
)

var (
	// records maps a key to its stamp and value. expiries holds stamp and key, for the records that expire.
	records, expiries = []byte("records"), []byte("expiries")
	meta, formatKey   = []byte("program-store"), []byte("format")
)

// Store implements program.Store.
type Store struct{ db *bbolt.DB }

var _ program.Store = (*Store)(nil)

// Open opens the file, or creates it readable by its owner only.
func Open(path string) (*Store, error) {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("%s is in use by another process", path)
	} else if err != nil {
		return nil, fmt.Errorf("opening the store %s: %w", path, err)
	}
	if err := db.Update(prepare); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return &Store{db}, nil
}

func prepare(tx *bbolt.Tx) error {
	if b := tx.Bucket(meta); b != nil {
		if found := string(b.Get(formatKey)); found != format {
			return fmt.Errorf("the store has format %.10q, and this release reads format %s", found, format)
		}
		return nil
	}
	if first, _ := tx.Cursor().First(); first != nil {
		return errors.New("the file is another kind of database, not a program's store")
	}
	for _, name := range [][]byte{records, expiries, meta} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	return tx.Bucket(meta).Put(formatKey, []byte(format))
}

// Close releases the file.
func (s *Store) Close() error { return s.db.Close() }

func split(stored []byte) (stamp, value []byte) {
	if len(stored) < stampSize {
		return nil, nil
	}
	return stored[:stampSize], stored[stampSize:]
}

func stampOf(t time.Time) []byte {
	if t.IsZero() {
		return make([]byte, stampSize)
	}
	return binary.BigEndian.AppendUint64(nil, uint64(max(t.Unix(), 1)))
}

// Get implements program.Store.
func (s *Store) Get(_ context.Context, key string) (value []byte, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		_, value = split(bytes.Clone(tx.Bucket(records).Get([]byte(key))))
		return nil
	})
	return value, err
}

// List implements program.Store.
func (s *Store) List(_ context.Context, prefix, after string, limit int) (keys []string, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		c := tx.Bucket(records).Cursor()
		for key, _ := c.Seek([]byte(max(prefix, after+"\x00"))); key != nil && bytes.HasPrefix(key, []byte(prefix)) && len(keys) < limit; key, _ = c.Next() {
			keys = append(keys, string(key))
		}
		return nil
	})
	return keys, err
}

// Commit implements program.Store.
func (s *Store) Commit(ctx context.Context, writes []program.Write) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.db.Update(func(tx *bbolt.Tx) error {
		for _, w := range writes {
			if err := apply(tx.Bucket(records), tx.Bucket(expiries), w); err != nil {
				return err
			}
		}
		return nil
	})
}

func apply(records, expiries *bbolt.Bucket, w program.Write) error {
	key := []byte(w.Key)
	stamp, value := split(records.Get(key))
	if !bytes.Equal(value, w.Old) {
		return program.ErrConflict
	}
	if err := expiries.Delete(slices.Concat(stamp, key)); err != nil {
		return err
	}
	if w.New == nil {
		return records.Delete(key)
	}
	if stamp = stampOf(w.Expires); !w.Expires.IsZero() {
		if err := expiries.Put(slices.Concat(stamp, key), nil); err != nil {
			return err
		}
	}
	return records.Put(key, slices.Concat(stamp, w.New))
}

// Prune implements program.Store.
func (s *Store) Prune(_ context.Context, now time.Time) error {
	return s.db.Update(func(tx *bbolt.Tx) error {
		var due [][]byte
		c, limit := tx.Bucket(expiries).Cursor(), stampOf(now)
		for entry, _ := c.First(); entry != nil && bytes.Compare(entry, limit) < 0; entry, _ = c.Next() {
			due = append(due, bytes.Clone(entry))
		}
		for _, entry := range due {
			if err := errors.Join(tx.Bucket(records).Delete(entry[stampSize:]), tx.Bucket(expiries).Delete(entry)); err != nil {
				return err
			}
		}
		return nil
	})
}
