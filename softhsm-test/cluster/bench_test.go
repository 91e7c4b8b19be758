package cluster

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/pgtest"
)

func report(b *testing.B, times []time.Duration) {
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times[len(times)/2].Seconds()*1000, "median-ms")
	b.ReportMetric(times[len(times)-1].Seconds()*1000, "worst-ms")
}

// timeUntil asks every millisecond or so.
func timeUntil(b *testing.B, done func() bool) time.Duration {
	began := time.Now()
	for ; !done(); time.Sleep(time.Millisecond) {
		must(b, unless(time.Since(began) < e2e.Patience, "it never happened"))
	}
	return time.Since(began)
}

// BenchmarkClusterRevocation measures from one node's acknowledgement to "revoked" from another, which had cached "good".
func BenchmarkClusterRevocation(b *testing.B) {
	r := newRig(b, pgtest.Start(b, pgtest.Durable), 2, ownToken)
	here, there := r.nodes[0], r.nodes[1]
	for _, mode := range []string{"notified", "notifications-lost"} {
		b.Run(mode, func(b *testing.B) {
			there.link.deaf.Store(mode != "notified")
			var times []time.Duration
			for range 30 * b.N {
				cert := here.mustIssue()
				there.awaitStatus(cert, "good")
				time.Sleep(rand.N(200 * time.Millisecond)) // or each revocation would follow a poll
				must(b, here.revoke(b.Context(), cert))
				times = append(times, timeUntil(b, func() bool { return there.status(cert) == "revoked" }))
			}
			report(b, times)
		})
	}
}

// BenchmarkClusterTakeover measures from the loss of the publisher to a CRL that lists a revocation made just after it.
func BenchmarkClusterTakeover(b *testing.B) {
	r := newRig(b, pgtest.Start(b, pgtest.Durable), 2, ownToken)
	for _, mishap := range mishaps[:3] {
		b.Run(mishap.name, func(b *testing.B) {
			var times []time.Duration
			for range 3 * b.N {
				old := r.awaitPublisher()
				next := r.nodes[1-old.index]
				cert := next.mustIssue()
				time.Sleep(time.Second + rand.N(time.Second)) // a CRL is issued at most once a second
				mishap.cause(old, func() {
					began := time.Now()
					must(b, next.revoke(b.Context(), cert))
					timeUntil(b, func() bool {
						list, err := next.crl(b.Context(), "issuing-1-p0")
						return err == nil && entries(list)[serial(cert)]
					})
					times = append(times, time.Since(began))
				})
				old.awaitReady()
			}
			report(b, times)
		})
	}
}
