package epass_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

const clients = 32

// spread does n jobs with all the clients, and reports their rate.
func spread(b *testing.B, n int, job func(i int) error) {
	var next atomic.Int64
	var wg sync.WaitGroup
	b.ResetTimer()
	for range clients {
		wg.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				if err := job(i); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	b.ReportMetric(float64(n)/b.Elapsed().Seconds(), "op/s")
}

// overTLS serves the rig on loopback, and returns a function that sends it a request.
func overTLS(b *testing.B, r *rig) func(epasstest.Request) error {
	server := httptest.NewTLSServer(r.nodes[0])
	b.Cleanup(server.Close)
	client := server.Client()
	transport := client.Transport.(*http.Transport)
	transport.MaxIdleConnsPerHost, transport.TLSClientConfig.MinVersion = clients, tls.VersionTLS13
	return func(request epasstest.Request) error {
		resp, err := client.Do(request.HTTP(server.URL))
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if _, err := io.Copy(io.Discard, resp.Body); err != nil || resp.StatusCode == http.StatusOK {
			return err
		}
		return fmt.Errorf("%s: %s", request.Path, resp.Status)
	}
}

func BenchmarkRegistrationCryptography(b *testing.B) {
	once := epasstest.RegistrationCryptography(b, softhsmtest.Open(b))
	b.Run("alone", func(b *testing.B) {
		for b.Loop() {
			catest.Must(b, once())
		}
		b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "op/s")
	})
	b.Run("clients", func(b *testing.B) { spread(b, b.N, func(int) error { return once() }) })
}

func BenchmarkRegistration(b *testing.B) {
	r := newRig(b)
	send, requests := overTLS(b, r), make([]epasstest.Request, b.N)
	for i := range requests {
		requests[i] = epasstest.NewHolder(fmt.Sprint(i)).Register(r.Ticket())
	}
	spread(b, b.N, func(i int) error { return send(requests[i]) })
}

// BenchmarkLogin counts both requests of a login as one.
func BenchmarkLogin(b *testing.B) {
	r := newRig(b)
	send, requests := overTLS(b, r), make([][2]epasstest.Request, 8*clients)
	for i := range requests {
		h, _ := r.register(b, fmt.Sprint(i))
		requests[i] = [2]epasstest.Request{h.LoginParameters(), h.Login()}
	}
	spread(b, b.N, func(i int) error {
		pair := requests[i%len(requests)]
		return errors.Join(send(pair[0]), send(pair[1]))
	})
}
