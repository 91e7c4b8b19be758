package storetest

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/store"
)

// The suite's own kinds. Fleeting is like a spent ticket.
const (
	Plain    = "test"
	Fleeting = "test-fleeting"
)

var (
	plain    = store.Declare[string](store.Kind{Name: Plain})
	fleeting = store.Declare[[]byte](store.Kind{Name: Fleeting, Unaudited: true, Expires: true, Busy: true})
)

// OfEveryKind returns a new document of each kind that the test's binary declares. Those that can expire have.
func OfEveryKind() (docs []store.Document) {
	for _, kind := range store.Kinds() {
		d := store.Document{Kind: kind.Name, Name: cmp.Or(kind.Only, "é/1"), Value: []byte("\xff\x00<"), Tag: []byte("\xfe\x00")}
		if kind.Expires {
			d.Expires = Epoch
		}
		docs = append(docs, d)
	}
	return docs
}

// RunKinds holds each kind that the test's binary declares to its declaration, on an empty store.
func RunKinds(t *testing.T, db store.Backend) { everyKind(suite{T: t, Backend: db}) }

func everyKind(s suite) {
	for _, d := range OfEveryKind() {
		kind, err := store.KindOf(d)
		s.must(err)
		expiring := d
		if expiring.Expires = Epoch; !kind.Expires && s.Commit(s.Context(), &store.Change{Documents: []store.Document{expiring}, Audit: entry}) == nil {
			s.Fatalf("a %s was given an expiry", d.Kind)
		}
		c := store.Change{Documents: []store.Document{d}}
		if err := s.Commit(s.Context(), &c); (err == nil) != kind.Unaudited {
			s.Fatalf("writing a %s with no audit entry: %v", d.Kind, err)
		}
		s.commit(nil, c)
		if err := s.Commit(s.Context(), &store.Change{RemoveDocuments: c.Documents}); (err == nil) != kind.Unaudited {
			s.Fatalf("removing a %s with no audit entry: %v", d.Kind, err)
		} else if err == nil {
			c.Documents[0].Version = 0
			s.commit(nil, c)
		}
		got, err := s.Document(s.Context(), d.Kind, d.Name)
		s.must(err)
		s.equal(got, c.Documents[0])
		s.must(s.Prune(s.Context(), Epoch.Add(time.Second)))
		if _, err = s.Document(s.Context(), d.Kind, d.Name); kind.Expires {
			s.is(err, store.ErrNotFound)
		} else {
			s.must(err)
		}
	}
}

func (s suite) row(name string) store.Row[string] {
	row, err := plain.Get(s.Context(), s.Backend, name)
	s.must(err)
	return row
}

func versions(s suite) {
	c := Registration(1)
	c.Documents = append(c.Documents, s.row("a").With("first"), s.row("b").With("first"))
	s.commit(nil, c)
	a, b := s.row("a"), s.row("b")
	s.equal([]any{a.Record, a.Document, b.Document}, []any{"first", c.Documents[1], c.Documents[2]})

	// Versions tell nobody what was written together, or in which order.
	seen := []uint64{c.Accounts[0].Version, c.Documents[0].Version, a.Version, b.Version}
	for range 30 {
		s.commit(nil, store.Change{Documents: []store.Document{s.row("a").With("later")}, Unchanged: []store.Document{b.Document}})
		seen = append(seen, s.row("a").Version)
	}
	s.equal(slices.IsSorted(seen[4:]), false)
	s.equal(len(slices.Compact(slices.Sorted(slices.Values(seen)))), len(seen))

	s.commit(store.ErrStale, store.Change{Documents: []store.Document{a.With("stale")}})
	s.commit(store.ErrStale, store.Change{Unchanged: []store.Document{a.Document}})
	s.commit(store.ErrStale, store.Change{RemoveDocuments: []store.Document{a.Document}})
	s.commit(nil, store.Change{RemoveDocuments: []store.Document{b.Document}})
	s.equal(s.row("b"), plain.New("b"))
	s.commit(nil, store.Change{Documents: []store.Document{plain.New("b").With("again")}})
	s.commit(store.ErrStale, store.Change{Documents: []store.Document{b.With("meant for the one before")}})
}

func prefixes(s suite) {
	names := []string{"B", "a", "a%", "a/1", "a/2", "a/é", "a/\U0001F600", "a0", "b"}
	for n := range store.MaxPage {
		names = append(names, fmt.Sprintf("c/%04d", n))
	}
	c := store.Change{Documents: []store.Document{fleeting.New("a/3").With(nil)}}
	for _, name := range slices.Backward(names) {
		c.Documents = append(c.Documents, plain.New(name).With(name))
	}
	s.commit(nil, c)
	records := func(rows []store.Row[string], err error) (found []string) {
		s.must(err)
		for _, row := range rows {
			found = append(found, row.Record)
		}
		return found
	}
	for page, want := range map[store.Page][]string{
		{}:                                     names[:store.MaxPage],
		{Prefix: "a/"}:                         names[3:7],
		{Prefix: "a%"}:                         {"a%"},
		{Prefix: "a/", After: "B", Limit: 2}:   {"a/1", "a/2"},
		{Prefix: "a/", After: "a/2", Limit: 1}: {"a/é"},
		{Prefix: "a/", After: "a0"}:            nil,
		{Prefix: "b", Limit: 5}:                {"b"},
		{Prefix: "d"}:                          nil,
	} {
		s.equal(records(plain.Page(s.Context(), s.Backend, page)), want)
	}
	s.equal(records(plain.All(s.Context(), s.Backend)), names)
	for _, name := range []string{"", "\xff", "a\x00", "a\U0010FFFF"} {
		if s.Commit(s.Context(), &store.Change{Documents: []store.Document{fleeting.New(name).With(nil)}}) == nil {
			s.Errorf("the name %q was taken", name)
		}
	}
}

func prune(s suite) {
	var c store.Change
	for n := range 5000 {
		row := fleeting.New(fmt.Sprint(n))
		row.Expires = []time.Time{Epoch, Epoch.Add(time.Hour), {}}[n%3]
		c.Documents = append(c.Documents, row.With([]byte("v")))
	}
	s.commit(nil, c)
	// A row may lose its expiry, or gain one.
	c.Documents[0].Expires, c.Documents[2].Expires = time.Time{}, Epoch
	s.commit(nil, store.Change{Documents: c.Documents[:3]})
	s.must(s.Prune(s.Context(), Epoch.Add(time.Hour)))
	for _, want := range c.Documents {
		got, err := s.Document(s.Context(), Fleeting, want.Name)
		if want.Expires.Equal(Epoch) {
			s.is(err, store.ErrNotFound)
		} else {
			s.must(err)
			s.equal(got, want)
		}
	}
}
