// Package programs tests the program kit against a real CA: in one process with a clock that the test moves, and
// through the built binaries, Chromium and Node.
package programs

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/valyala/fasthttp/fasthttputil"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/crl"
	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/daemon/public"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	"github.com/epassca/epassca/ocsp"
)

func TestMain(m *testing.M) { e2e.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func lacks(t testing.TB, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%s holds %q", what, part)
		}
	}
}

func is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got the error %v, want %v", err, want)
	}
}

// world is a CA and some programs, joined by a network that exists in memory only.
type world struct {
	*epasstest.Fixture
	t      *testing.T
	crls   *crl.Publisher
	client *holder.Client
	status http.RoundTripper
	hosts  sync.Map // host → http.Handler

	ocspDown, crlDown atomic.Bool
	ocspAsked         atomic.Int32
	log               lockedBuffer
}

type lockedBuffer struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (l *lockedBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.Write(p)
}

func (l *lockedBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.b.String()
}

func newWorld(t *testing.T, edits ...func(*ca.Options)) *world {
	w := &world{Fixture: epasstest.New(t, edits...), t: t}
	quiet := slog.New(slog.DiscardHandler)
	w.crls = must(crl.New(t.Context(), w.CA, store.Restrict(w.Store), w.Config, quiet))
	server := public.NewServer(public.Backend{
		CA: w.CA, OCSP: ocsp.New(w.CA, store.Restrict(w.Store), w.Config.OCSP, quiet), CRLs: w.crls, Log: quiet, Counters: new(public.Counters),
	}, 256)
	listener := fasthttputil.NewInmemoryListener()
	var running sync.WaitGroup
	running.Go(func() { w.crls.Run(t.Context()) })
	running.Go(func() { _ = server.Serve(listener) }) // it ends when the listener closes
	t.Cleanup(func() {
		e2e.Must(t, listener.Close())
		running.Wait()
	})
	w.status = &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) { return listener.Dial() }}
	w.hosts.Store(w.Config.Epass.URL.Host, w.Service.Handler(http.NotFoundHandler()))
	w.client = must(holder.New(holder.Config{URL: w.Config.Epass.URL.String(), Roots: w.Roots(), Transport: w.from("192.0.2.1")}))
	return w
}

// link is the network as one client address sees it.
type link struct {
	*world
	address string
}

func (w *world) from(address string) link { return link{w, net.JoinHostPort(address, "1")} }

func (l link) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Host == l.Config.Public.URL.Host {
		if r.URL.Path == ca.OCSPPath {
			l.ocspAsked.Add(1)
		}
		if (r.URL.Path == ca.OCSPPath && l.ocspDown.Load()) || (strings.HasPrefix(r.URL.Path, ca.CRLPath) && l.crlDown.Load()) {
			return nil, errors.New("down for the test")
		}
		return l.status.RoundTrip(r)
	}
	handler, ok := l.hosts.Load(r.URL.Host)
	if !ok {
		return nil, fmt.Errorf("the test has no host %s", r.URL.Host)
	}
	served, recorder := httptest.NewRequestWithContext(r.Context(), r.Method, r.URL.String(), r.Body), httptest.NewRecorder()
	served.Header, served.RemoteAddr = r.Header.Clone(), l.address
	handler.(http.Handler).ServeHTTP(recorder, served)
	response := recorder.Result()
	response.Request = r
	return response, nil
}

// account is a holder's, made without the cost of stretching a password.
type account struct {
	*holder.Epass
	secrets epasstest.Holder
}

func (w *world) certify(request epasstest.Request, after epasstest.Holder) *account {
	w.t.Helper()
	return certifyAt(w.t, w.from("192.0.2.1"), w.Config.Epass.URL.String(), request, after)
}

func certifyAt(t *testing.T, transport http.RoundTripper, epassURL string, request epasstest.Request, after epasstest.Holder) *account {
	t.Helper()
	response, err := transport.RoundTrip(request.HTTP(epassURL))
	e2e.Must(t, err)
	defer response.Body.Close()
	var sent holderapi.Epass
	if err := json.NewDecoder(response.Body).Decode(&sent); err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s, %v", request.Path, response.Status, err)
	}
	e := &holder.Epass{MBUN: sent.MBUN, Key: after.Key, Certificate: must(x509.ParseCertificate(sent.Certificate))}
	for _, der := range sent.Chain {
		e.Chain = append(e.Chain, must(x509.ParseCertificate(der)))
	}
	return &account{e, after}
}

func (w *world) register(ticket string) *account {
	w.t.Helper()
	h := epasstest.NewHolder(rand.Text())
	return w.certify(h.Register(ticket), h)
}

func (w *world) renew(a *account) *account { return w.certify(a.secrets.Renew(a.Certificate.Raw)) }

func (w *world) recover(a *account, ticket string) *account {
	return w.certify(a.secrets.Recover(holderapi.ByCode, ticket))
}

// setStatus also waits for the CRL.
func (w *world) setStatus(a *account, reason string) {
	w.t.Helper()
	must(w.Service.SetStatus(w.t.Context(), a.MBUN, must(ca.ParseReason(reason))))
	e2e.Must(w.t, w.crls.Publish(w.t.Context(), strings.TrimSuffix(path.Base(a.Certificate.CRLDistributionPoints[0]), ".crl")))
}
