package store

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/epassca/epassca/internal/base/fault"
)

// Document is a row of a Table as the backends, backups and copies see it.
type Document struct {
	Kind, Name string
	// Version changes with every write and is never used twice, even after a removal.
	Version uint64
	// Expires is when Prune may remove it; the zero value means never. Until then it is read like any other.
	Expires time.Time
	Value   []byte
	// Tag belongs to package authentic. A write carries the one that was read.
	Tag []byte
}

// IsName reports whether every backend can keep s as a document's name and find it by its prefixes.
func IsName(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsAny(s, "\x00"+string(unicode.MaxRune))
}

// Kind says how the store treats one kind of document. The zero value of each option is the safe one.
type Kind struct {
	// Name is stored with each document, so it never changes.
	Name string
	// Only is the name of the one document, if this describes just one. Several such may share a Name.
	Only string
	// Unaudited is for bookkeeping, which may be written without an audit entry.
	Unaudited bool
	// Expires allows a document to have an expiry.
	Expires bool
	// Busy is for a kind that is written with the public's requests. Other nodes are not told of those writes.
	Busy bool
	// Unauthenticated is for a kind that protects itself, or whose forging gains a database's writer nothing that
	// removing a record would not.
	Unauthenticated bool
	// Witnessed has each node remember how far the records have come, so that no earlier one can be put back. It is
	// for a kind that has few, which seldom change and are never removed.
	Witnessed bool
}

// kinds is written only while packages are initialised. Its keys are a Name and an Only.
var kinds = map[[2]string]Kind{}

func declare(k Kind) {
	key := [2]string{k.Name, k.Only}
	for other := range kinds {
		if other == key || (other[0] == k.Name && (other[1] == "" || k.Only == "")) {
			panic("store: the kind " + k.Name + " is declared twice")
		}
	}
	kinds[key] = k
}

// Kinds returns the kinds that this program declares, by name.
func Kinds() []Kind {
	return slices.SortedFunc(maps.Values(kinds), func(a, b Kind) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), strings.Compare(a.Only, b.Only))
	})
}

// ErrUnknownKind refuses a record that this program could only lose or misread.
var ErrUnknownKind = fault.New(fault.Invalid, "unknown-kind", "a record is of a kind that this epassca does not know")

// UnknownKind is ErrUnknownKind with the kind's name.
func UnknownKind(name string) error {
	return fault.New(fault.Invalid, ErrUnknownKind.Code, "a record is of the kind %.64q, which this epassca does not know", name).
		WithHint("run the newer epassca that wrote it")
}

// KindOf returns the declaration that covers d.
func KindOf(d Document) (Kind, error) {
	if k, ok := kinds[[2]string{d.Kind, ""}]; ok {
		return k, nil
	} else if k, ok := kinds[[2]string{d.Kind, d.Name}]; ok {
		return k, nil
	}
	return Kind{}, UnknownKind(d.Kind)
}
