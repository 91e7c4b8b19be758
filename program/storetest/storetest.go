// Package storetest checks that an implementation of program.Store keeps the promises that the kit relies on.
package storetest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/epassca/epassca/program"
)

// Run runs the suite. For each test it calls create, which makes an empty database and returns a function that
// connects to it. A store for several nodes should give a new connection each time; another may return the same one.
func Run(t *testing.T, create func(t *testing.T) (connect func() program.Store)) {
	for _, test := range []struct {
		name string
		run  func(suite)
	}{
		{"Values", values}, {"Conflicts", conflicts}, {"List", list}, {"Prune", prune},
		{"SingleUse", singleUse}, {"NoLostUpdate", noLostUpdate}, {"ReadsAreChecked", readsAreChecked},
	} {
		t.Run(test.name, func(t *testing.T) {
			connect := create(t)
			test.run(suite{t, connect(), connect})
		})
	}
}

type suite struct {
	*testing.T
	store   program.Store
	connect func() program.Store
}

// write takes "" for nil.
func write(key, before, after string) program.Write {
	w := program.Write{Key: key}
	if before != "" {
		w.Old = []byte(before)
	}
	if after != "" {
		w.New = []byte(after)
	}
	return w
}

// try reports whether the writes committed.
func (s suite) try(writes ...program.Write) bool {
	s.Helper()
	err := s.store.Commit(s.Context(), writes)
	if err != nil && !errors.Is(err, program.ErrConflict) {
		s.Errorf("Commit: %v", err)
	}
	return err == nil
}

func (s suite) commit(writes ...program.Write) {
	s.Helper()
	if !s.try(writes...) {
		s.Fatalf("the write of %s was refused", writes[0].Key)
	}
}

func (s suite) get(key string) string {
	s.Helper()
	value, err := s.store.Get(s.Context(), key)
	if err != nil || (value != nil && len(value) == 0) {
		s.Errorf("Get(%q) = %q, %v; an absent key gives nil", key, value, err)
	}
	return string(value)
}

func (s suite) holds(key, want string) {
	s.Helper()
	if got := s.get(key); got != want {
		s.Errorf("%s holds %.40q, not %.40q", key, got, want)
	}
}

const racers = 8

// race runs f on several connections at once.
func (s suite) race(f func(s suite, i int)) {
	var group sync.WaitGroup
	start := make(chan struct{})
	for i := range racers {
		other := suite{s.T, s.connect(), s.connect}
		group.Go(func() {
			<-start
			f(other, i)
		})
	}
	close(start)
	group.Wait()
}

func values(s suite) {
	key, large := strings.Repeat("k", 200), strings.Repeat("\x00\xff'", 1<<20)
	s.holds(key, "")
	s.commit(write(key, "", large))
	suite{s.T, s.connect(), nil}.holds(key, large)
	s.holds(strings.ToUpper(key), "")

	w := write(key, large, "small")
	s.commit(w)
	clear(w.New)
	got, _ := s.store.Get(s.Context(), key) // holds checks the error
	copy(got, bytes.Repeat([]byte{'x'}, len(got)))
	s.holds(key, "small") // the store shares no memory with its caller

	s.commit(write(key, "small", ""))
	s.holds(key, "")
	s.commit(write(key, "", "again"))
}

func conflicts(s suite) {
	s.commit(write("m", "", "1"))
	for _, bad := range []program.Write{
		write("m", "", "2"), write("m", "0", "2"), write("m", "0", ""), write("m", "0", "0"), write("m", "11", "2"),
		write("n", "1", "2"), write("n", "1", ""), write("n", "1", "1"),
	} {
		if s.try(write("a", "", "1"), bad, write("z", "", "1")) {
			s.Fatalf("%s: replaced %q, which was not there", bad.Key, bad.Old)
		}
		for key, want := range map[string]string{"a": "", "m": "1", "n": "", "z": ""} {
			s.holds(key, want)
		}
	}
	s.commit(write("a", "", "1"), write("m", "1", "1"))
	s.holds("m", "1")
}

func list(s suite) {
	// In byte order, which is not that of most collations. % and _ are not wildcards.
	keys := []string{"p", "p%/1", "p/", "p/-b", "p/B", "p/_", "p/a", "p/a0", "p/~", "p0", "q/1"}
	for _, key := range keys {
		s.commit(write(key, "", "v"))
	}
	for _, c := range []struct {
		prefix, after string
		limit         int
		want          []string
	}{
		{"", "", 100, keys}, {"p/", "", 100, keys[2:9]}, {"p/", "", 2, keys[2:4]}, {"p/", "p/B", 2, keys[5:7]},
		{"p/", "p/C", 1, keys[5:6]}, {"p/", "a", 1, keys[2:3]}, {"p/", "p/~", 9, nil}, {"p%", "", 9, keys[1:2]},
		{"p/_", "", 9, keys[5:6]}, {"r", "", 9, nil},
	} {
		if got, err := s.store.List(s.Context(), c.prefix, c.after, c.limit); err != nil || !slices.Equal(got, c.want) {
			s.Errorf("List(%q, %q, %d) = %q, %v; want %q", c.prefix, c.after, c.limit, got, err, c.want)
		}
	}
}

func prune(s suite) {
	// Long past, so that a store that goes by its own clock fails.
	now := time.Date(2001, 1, 1, 0, 0, 0, 0, time.UTC)
	until := func(w program.Write, d time.Duration) program.Write {
		w.Expires = now.Add(d)
		return w
	}
	for _, key := range []string{"due", "extended", "made-lasting", "made-again"} {
		s.commit(until(write(key, "", "v"), -time.Second))
	}
	s.commit(write("lasting", "", "v"), until(write("not-yet", "", "v"), 0))
	s.commit(until(write("extended", "v", "v"), time.Hour), write("made-again", "v", ""), write("made-lasting", "v", "v"))
	s.commit(write("made-again", "", "v"))
	s.holds("due", "v")
	if err := s.store.Prune(s.Context(), now); err != nil {
		s.Fatal(err)
	}
	s.holds("due", "")
	for _, key := range []string{"extended", "made-lasting", "made-again", "lasting", "not-yet"} {
		s.holds(key, "v")
	}
}

func singleUse(s suite) {
	for round := range 5 {
		key := fmt.Sprint("nonce/", round)
		for _, w := range []program.Write{write(key, "", "spent"), write(key, "spent", "")} {
			var won atomic.Int32
			s.race(func(s suite, i int) {
				effect := fmt.Sprintf("effect/%d/%d/%s", round, i, w.New)
				ok := s.try(write(effect, "", "v"), w)
				if ok {
					won.Add(1)
				}
				s.holds(effect, map[bool]string{true: "v"}[ok])
			})
			if won.Load() != 1 {
				s.Fatalf("%d of %d racing writes won", won.Load(), racers)
			}
		}
	}
}

func noLostUpdate(s suite) {
	const each = 5
	s.race(func(s suite, _ int) {
		for done := 0; done < each && !s.Failed(); {
			before := s.get("count")
			if s.try(write("count", before, before+"+")) {
				done++
			}
		}
	})
	s.holds("count", strings.Repeat("+", racers*each))
}

// readsAreChecked has each racer change its own key on condition that all the others are unchanged.
func readsAreChecked(s suite) {
	for i := range racers {
		s.commit(write(strconv.Itoa(i), "", "old"))
	}
	var won atomic.Int32
	s.race(func(s suite, own int) {
		var writes []program.Write
		for i := range racers {
			writes = append(writes, write(strconv.Itoa(i), "old", "old"))
		}
		if writes[own].New = []byte("new"); s.try(writes...) {
			won.Add(1)
		}
	})
	if won.Load() != 1 {
		s.Errorf("%d racing commits won: a write that changes nothing has to be checked too", won.Load())
	}
}
