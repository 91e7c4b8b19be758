package hsm_test

import (
	"crypto"
	"crypto/ecdh"
	"crypto/rand"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// measure shares b.N operations among the callers. Processor time is the steadier figure on a busy machine.
func measure(b *testing.B, callers int, operation func() error) {
	var taken atomic.Int64
	var group sync.WaitGroup
	b.ResetTimer()
	before := cpuTime(b)
	for range callers {
		group.Go(func() {
			for taken.Add(1) <= int64(b.N) {
				if err := operation(); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	group.Wait()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "ops/s")
	b.ReportMetric(float64((cpuTime(b)-before).Microseconds())/float64(b.N), "cpu-µs/op")
}

func signing(signer crypto.Signer) func() error {
	digest := []byte("thirty-two bytes, as of a digest")
	return func() error {
		_, err := signer.Sign(nil, digest, crypto.SHA256)
		return err
	}
}

func agreeing(b *testing.B, exchanger ecdh.KeyExchanger) func() error {
	peer, err := exchanger.Curve().GenerateKey(rand.Reader)
	check(b, err)
	return func() error {
		_, err := exchanger.ECDH(peer.PublicKey())
		return err
	}
}

func BenchmarkRawToken(b *testing.B) {
	for _, callers := range []int{1, 2, 8} {
		b.Run(fmt.Sprintf("callers=%d", callers), func(b *testing.B) {
			b.ReportMetric(softhsmtest.RawSignRate(b, hsm.P256, callers, time.Second), "ops/s")
			b.ReportMetric(0, "ns/op")
		})
	}
}

func BenchmarkDefaults(b *testing.B) {
	token := softhsmtest.Open(b)
	run := func(name string, operation func() error) {
		for _, callers := range []int{1, 32} {
			b.Run(fmt.Sprintf("%s/callers=%d", name, callers), func(b *testing.B) { measure(b, callers, operation) })
		}
	}
	for _, alg := range []hsm.Algorithm{hsm.P256, hsm.P384, hsm.RSA3072} {
		run(string(alg), signing(newSigner(b, token, string(alg), alg)))
	}
	run("ecdh-p256", agreeing(b, newExchanger(b, token, "x", hsm.P256)))
}

func BenchmarkPoolSize(b *testing.B) {
	for _, sessions := range []int{1, 2, 4, 8} {
		c := softhsmtest.NewToken(b)
		c.MaxSessions = sessions
		token := softhsmtest.OpenConfig(b, c)
		sign, agree := signing(newSigner(b, token, "s", hsm.P256)), agreeing(b, newExchanger(b, token, "x", hsm.P256))
		b.Run(fmt.Sprintf("ecdsa-p256/sessions=%d", sessions), func(b *testing.B) { measure(b, 32, sign) })
		b.Run(fmt.Sprintf("ecdh-p256/sessions=%d", sessions), func(b *testing.B) { measure(b, 32, agree) })
		check(b, token.Close())
	}
}
