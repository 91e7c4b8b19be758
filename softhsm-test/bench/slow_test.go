package bench

import (
	"bufio"
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/priority"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/testkit/e2e"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// BenchmarkSlowToken measures what a flood of nonces leaves of a slow token to sign-ins and CRLs, and what they leave to it.
func BenchmarkSlowToken(b *testing.B) {
	b.Run("2ms-32-sessions", func(b *testing.B) { slowToken(b, 2*time.Millisecond, 32, false, map[int]int{1: 100, 16: 400}) })
	b.Run("75ms-one-at-a-time", func(b *testing.B) { slowToken(b, 75*time.Millisecond, 8, true, map[int]int{1: 12, 16: 24}) })
	b.Run("softhsm-alone", yieldingAlone)
}

// yieldingAlone holds OCSP's kind of signature against the ordinary kind on an idle SoftHSM, with as many callers as the
// responder has.
func yieldingAlone(b *testing.B) {
	token, s, id := softhsmtest.Open(b), samples{}, []byte("key")
	public, err := token.GenerateKey(id, "key", hsm.P256, hsm.Sign)
	must(b, err)
	key, err := token.Signer(id, public)
	must(b, err)
	rate := func(key crypto.Signer) float64 {
		return loopRate(b, 2*runtime.GOMAXPROCS(0), 500, func() error {
			_, err := key.Sign(nil, make([]byte, 32), crypto.SHA256)
			return err
		})
	}
	for range 15 {
		s.add("x-ordinary", s.add("yielding/s", rate(priority.Low(key)))/rate(key))
	}
	s.report(b)
}

// slowToken takes, for each number of holders who sign in at once, the sign-ins of a round.
func slowToken(b *testing.B, call time.Duration, sessions int, serial bool, signIns map[int]int) {
	a, s, shim := start(b), samples{}, softhsmtest.NewShim(b)
	holders, registrations := a.newHolders(64)
	_, bodies := a.drive(clients, registrations)
	certs := a.certificates(bodies)
	a.Stop()
	a.Env = append(a.Env, "EPASSCA_SOFTHSM_MODULE="+shim.Path)
	a.Configure("token", fmt.Sprint("max_sessions = ", sessions))
	a.Start()
	shim.Slow(call, 0, serial)

	signIn := func(atOnce int) float64 {
		var jobs [][][]byte
		for i := range signIns[atOnce] {
			jobs = append(jobs, a.login(holders[i%32]))
		}
		rate, bodies := a.drive(atOnce, jobs)
		a.certificates(bodies)
		return rate
	}
	var slowest time.Duration
	for round := range 3 {
		calm := map[int]float64{1: signIn(1), 16: signIn(16)}
		signed, stop := a.flood(certs[0])
		beside := func(work func()) float64 {
			before, began := signed.Load(), time.Now()
			work()
			return float64(signed.Load()-before) / time.Since(began).Seconds()
		}
		alone := s.add("fresh/s", beside(func() { time.Sleep(time.Second) }))
		for _, n := range []int{1, 16} {
			s.add(fmt.Sprint("x-fresh-beside-", n), beside(func() {
				s.add(fmt.Sprint("x-calm-sign-ins-", n), signIn(n)/s.add(fmt.Sprintf("calm-sign-ins-%d/s", n), calm[n]))
			})/alone)
		}
		time.Sleep(4 * call) // the flood takes the token back
		slowest = max(slowest, a.revocationToCRL(certs[32+round]))
		stop()
	}
	s.add("slowest-ms-to-CRL", float64(slowest.Milliseconds()))
	s.report(b)
	if log := a.Daemon.Log(); strings.Contains(log, "did not answer") {
		b.Errorf("the busy token was taken for one that hangs:\n%s", log)
	}
}

// flood asks with a nonce on 128 connections, until stop or for a minute, and counts the signed answers.
func (a *appliance) flood(cert *x509.Certificate) (signed *atomic.Int64, stop func()) {
	q, _ := a.question(cert.SerialNumber, []byte(rand.Text()))
	request := []byte("GET /ocsp" + q.path + " HTTP/1.1\r\nHost: ca\r\n\r\n")
	signed = new(atomic.Int64)
	var stopped atomic.Bool
	var wg sync.WaitGroup
	for range 128 {
		conn, err := net.Dial("tcp", strings.TrimPrefix(a.PublicURL, "http://"))
		must(a.b, err)
		must(a.b, conn.SetDeadline(time.Now().Add(time.Minute)))
		wg.Go(func() {
			defer conn.Close()
			for in := bufio.NewReader(conn); !stopped.Load(); {
				if der, err := exchange(conn, in, request); err == nil && bytes.Contains(der, q.nonce) {
					signed.Add(1)
				} else if !bytes.Equal(der, ocspcodec.TryLater) {
					a.b.Errorf("the flood got %x, %v", der, err)
					return
				}
			}
		})
	}
	stop = func() {
		stopped.Store(true)
		wg.Wait()
	}
	a.b.Cleanup(stop)
	return signed, stop
}

// revocationToCRL revokes a certificate, and returns how long it took until its CRL had it.
func (a *appliance) revocationToCRL(cert *x509.Certificate) time.Duration {
	began := time.Now()
	a.Run("cert", "revoke", cert.SerialNumber.Text(16))
	e2e.Eventually(a.b, func() error {
		if der, err := e2e.Get(cert.CRLDistributionPoints[0]); err != nil || !bytes.Contains(der, cert.SerialNumber.Bytes()) {
			return errors.Join(errors.New("not listed"), err)
		}
		return nil
	})
	return time.Since(began)
}
