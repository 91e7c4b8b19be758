package bench

import (
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/epassca/epassca/internal/testkit/epasstest"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// BenchmarkRegistration holds durable registrations over TLS against a loop of only their cryptography, and
// against as many such loops as there are cores. It measures logins too.
func BenchmarkRegistration(b *testing.B) {
	const perRound = 4000
	a, s := start(b), samples{}
	cryptography := epasstest.RegistrationCryptography(b, softhsmtest.Open(b))
	for range rounds {
		holders, registrations := a.newHolders(perRound)
		var logins [][][]byte
		for _, h := range holders {
			logins = append(logins, a.login(h))
		}
		runtime.GC()
		loop := s.add("crypto-loop/s", loopRate(b, 1, perRound, cryptography))
		loops := s.add("parallel-loops/s", loopRate(b, runtime.GOMAXPROCS(0), perRound, cryptography))
		rate, bodies := a.drive(clients, registrations)
		s.add("x-crypto-loop", s.add("registrations/s", rate)/loop)
		s.add("x-parallel-loops", rate/loops)
		a.certificates(bodies)
		rate, bodies = a.drive(clients, logins)
		s.add("logins/s", rate)
		a.certificates(bodies)
	}
	s.report(b)
}

func loopRate(b *testing.B, loops int, n int64, work func() error) float64 {
	var done atomic.Int64
	var group errgroup.Group
	began := time.Now()
	for range loops {
		group.Go(func() (err error) {
			for err == nil && done.Add(1) <= n {
				err = work()
			}
			return err
		})
	}
	must(b, group.Wait())
	return float64(n) / time.Since(began).Seconds()
}

// BenchmarkIdle measures how soon a new appliance is ready, by its log, and its resident memory at rest.
func BenchmarkIdle(b *testing.B) {
	a, s := start(b), samples{}
	for range rounds {
		a.Stop()
		began := time.Now()
		a.Start()
		s.add("ms-to-ready", float64(time.Since(began).Milliseconds()))
		time.Sleep(2 * time.Second)
		s.add("idle-MB", a.megabytes("VmRSS"))
	}
	s.report(b)
}
