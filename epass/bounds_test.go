package epass

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/bolt"
	"github.com/epassca/epassca/internal/testkit/catest"
)

func TestStrangersShareBoundedRecords(t *testing.T) {
	db, err := bolt.Create(t.TempDir() + "/db")
	catest.Must(t, err)
	defer db.Close()
	boxes, err := chacha20poly1305.NewX(holderapi.Random(32))
	catest.Must(t, err)
	s := &Service{store: db, repo: &repository{hashKey: holderapi.Random(32), boxes: boxes}}

	g, err := s.strangerGuard(t.Context(), name{key: []byte("anyone")})
	if err != nil || string(g.record.Key[2:]) != "stranger" {
		t.Fatalf("a stranger's record is %q, of which there may be more than 65,536: %v", g.record.Key, err)
	}
	load := func(i int) *guard {
		g, err := s.loadGuard(t.Context(), g.record.Key, fmt.Append(nil, i))
		catest.Must(t, err)
		return g
	}
	const names = 20
	for i := range names {
		g := load(i)
		g.WrongAnswers = i + 1
		catest.Must(t, db.Commit(t.Context(), &store.Change{Guards: s.written(g)}))
	}
	for i := range names {
		if got, want := load(i).WrongAnswers, map[bool]int{true: i + 1}[i >= names-strangersPerRecord]; got != want {
			t.Errorf("name %d has %d failures, want %d", i, got, want)
		}
	}
}

func TestTurnsLeaveNothingBehind(t *testing.T) {
	var turns turns
	release, err := turns.take(t.Context(), "a")
	catest.Must(t, err)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := turns.take(gone, "a"); err == nil {
		t.Error("two requests have the turn")
	}
	if release(); len(turns.waiting) != 0 {
		t.Errorf("left %v", turns.waiting)
	}
}

func TestClientAddress(t *testing.T) {
	var proxies config.Network
	catest.Must(t, proxies.UnmarshalText([]byte("10.0.0.0/8")))
	l := newLimiter(config.Epass{TrustedProxies: []config.Network{proxies}})
	for _, c := range []struct {
		peer      string
		forwarded []string
		want      string
	}{
		{"192.0.2.1:9", []string{"198.51.100.1"}, "192.0.2.1"},
		{"10.0.0.1:9", nil, "10.0.0.1"},
		{"10.0.0.1:9", []string{"203.0.113.9, 198.51.100.1, 10.0.0.2"}, "198.51.100.1"},
		{"[::ffff:10.0.0.1]:9", []string{"203.0.113.9", "198.51.100.1:4711"}, "198.51.100.1"},
		{"10.0.0.1:9", []string{"203.0.113.9, unknown"}, "10.0.0.1"},
		{"[2001:db8:1:2:3:4:5:6]:9", nil, "2001:db8:1:2::"},
	} {
		if got := l.client(&http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": c.forwarded}}); got.String() != c.want {
			t.Errorf("%s %q: got %s, want %s", c.peer, c.forwarded, got, c.want)
		}
	}
}

func TestLimiterRefillsAndIsBounded(t *testing.T) {
	l, now, client := newLimiter(config.Epass{RateLimit: 1, RateBurst: 2}), time.Now(), netip.MustParseAddr("192.0.2.1")
	for i, want := range []bool{true, true, false} {
		if l.allow(client, now) != want {
			t.Errorf("request %d", i)
		}
	}
	other := netip.MustParseAddr("10.0.0.0")
	for i := range 2*clientsPerGeneration + 10 {
		if other = other.Next(); !l.allow(other, now) || (i%10_000 == 0 && l.allow(client, now)) {
			t.Fatalf("clients affect each other after %d", i)
		}
	}
	if held := len(l.recent) + len(l.older); held > 2*clientsPerGeneration || !l.allow(client, now.Add(time.Second)) {
		t.Errorf("%d clients are held, or the allowance does not refill", held)
	}
}
