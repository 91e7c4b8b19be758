package store

import (
	"fmt"
	"iter"
	"reflect"
	"strings"

	"github.com/epassca/epassca/internal/base/fault"
)

// Compare requires two exports to be the same, record by record, and returns how many records they have.
func Compare(original, copied iter.Seq2[Record, error]) (records int, _ error) {
	next, stop := iter.Pull2(copied)
	defer stop()
	differs := func(r Record) error {
		return fault.New(fault.Internal, "copy-differs", "the copy differs from the original at record %d (%s)",
			records+1, strings.TrimPrefix(fmt.Sprintf("%T", r), "store."))
	}
	for want, err := range original {
		if err != nil {
			return records, err
		}
		if got, err, _ := next(); err != nil {
			return records, err
		} else if !reflect.DeepEqual(got, want) {
			return records, differs(want)
		}
		records++
	}
	extra, err, more := next()
	if more && err == nil {
		err = differs(extra)
	}
	return records, err
}
