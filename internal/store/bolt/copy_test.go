package bolt

import (
	"fmt"
	"reflect"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/storetest"
)

func TestCopy(t *testing.T) {
	storetest.RunCopy(t, func(t *testing.T) store.Backend {
		s, _ := create(t)
		return s
	})
}

// This fails when a bucket is added that Export and Import do not carry.
func TestCopyHasEveryBucket(t *testing.T) {
	from, _ := create(t)
	to, _ := create(t)
	storetest.Fill(t, from)
	must(t, to.Import(t.Context(), from.Export(t.Context())))
	dump := func(s *Store) (lines []string) {
		must(t, s.view(func(tx *bbolt.Tx) error {
			return tx.ForEach(func(name []byte, b *bbolt.Bucket) error {
				if k, _ := b.Cursor().First(); k == nil {
					t.Errorf("nothing is in %s", name)
				}
				return b.ForEach(func(k, v []byte) error {
					lines = append(lines, fmt.Sprintf("%s %d %q %q", name, b.Sequence(), k, v))
					return nil
				})
			})
		}))
		return lines
	}
	if want, got := dump(from), dump(to); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

// bbolt maps its file anew only when no transaction is open.
func TestExportHoldsNoTransactionOpen(t *testing.T) {
	s, _ := create(t)
	storetest.Fill(t, s)
	for _, err := range s.Export(t.Context()) {
		must(t, err)
		must(t, s.Close())
	}
}
