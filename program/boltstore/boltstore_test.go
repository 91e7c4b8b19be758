package boltstore

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/storetest"
)

func open(t *testing.T, path string) *Store {
	t.Helper()
	s, err := Open(path)
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) func() program.Store {
		s := open(t, filepath.Join(t.TempDir(), "program.db"))
		return func() program.Store { return s }
	})
}

func TestFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "program.db")
	refused := func(want string) {
		t.Helper()
		if _, err := Open(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	s := open(t, path)
	check(t, s.Commit(t.Context(), []program.Write{{Key: "k", New: []byte("v")}}))
	refused("in use")
	check(t, s.Close())
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file: %v, %v", info, err)
	}

	s = open(t, path)
	if value, err := s.Get(t.Context(), "k"); string(value) != "v" {
		t.Errorf("after reopening: %q, %v", value, err)
	}
	check(t, s.db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(meta).Put(formatKey, []byte("2")) }))
	check(t, s.Close())
	refused(`format "2"`)

	db, err := bbolt.Open(path, 0o600, nil)
	check(t, err)
	check(t, db.Update(func(tx *bbolt.Tx) error { return tx.DeleteBucket(meta) }))
	check(t, db.Close())
	refused("another kind of database")
}
