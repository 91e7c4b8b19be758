package ratelimit

import (
	"net/http"
	"net/netip"
	"testing"
	"time"
)

func TestClientAddress(t *testing.T) {
	proxies := Trust([]netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")})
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
		if got := proxies.Client(&http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": c.forwarded}}); got.String() != c.want {
			t.Errorf("%s %q: got %s, want %s", c.peer, c.forwarded, got, c.want)
		}
	}
}

func TestLimiterRefillsAndIsBounded(t *testing.T) {
	l, now, client := New(1, 2, nil), time.Now(), netip.MustParseAddr("192.0.2.1")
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

func TestInFlightKeepsNoAddressAfterItsLastRequest(t *testing.T) {
	f, r := NewInFlight(1, nil), &http.Request{RemoteAddr: "192.0.2.1:9"}
	leave, err := f.Enter(r)
	if _, second := f.Enter(r); err != nil || second == nil {
		t.Fatalf("got %v, and then %v", err, second)
	}
	if leave(); len(f.underWay) != 0 {
		t.Errorf("left %v", f.underWay)
	}
}
