package epass_test

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/serve/problem"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

// tester is what *testing.T and *rapid.T share.
type tester interface {
	Helper()
	Fatalf(string, ...any)
}

// hookedStore lets a test come between a request's reads and its commit.
type hookedStore struct {
	store.Backend
	hook atomic.Pointer[func(*store.Change, func() error) error]
}

func (s *hookedStore) Commit(ctx context.Context, c *store.Change) error {
	commit := func() error { return s.Backend.Commit(ctx, c) }
	if hook := s.hook.Load(); hook != nil {
		return (*hook)(c, commit)
	}
	return commit()
}

// onAccountWrite has around carry out the next commit that writes an account.
func (s *hookedStore) onAccountWrite(around func(commit func() error) error) {
	hook := func(c *store.Change, commit func() error) error {
		if len(c.Accounts) == 0 {
			return commit()
		}
		s.hook.Store(nil)
		return around(commit)
	}
	s.hook.Store(&hook)
}

// beforeAccountWrite runs f just before the next commit that writes an account.
func (s *hookedStore) beforeAccountWrite(f func()) {
	s.onAccountWrite(func(commit func() error) error { f(); return commit() })
}

// rig is two nodes of one service.
type rig struct {
	*epasstest.Fixture
	db    *hookedStore
	nodes [2]http.Handler
	sent  atomic.Int64
}

func newRig(t testing.TB, edits ...func(*ca.Options)) *rig {
	t.Helper()
	r := &rig{}
	r.Fixture = epasstest.New(t, append([]func(*ca.Options){func(o *ca.Options) {
		r.db = &hookedStore{Backend: o.Store}
		o.Store, o.Config.Epass.RateLimit = r.db, 0
	}}, edits...)...)
	r.nodes = [2]http.Handler{r.Service.Handler(nil), r.Node(t).Handler(nil)}
	return r
}

// answer is a response, decoded as whatever it is.
type answer struct {
	*httptest.ResponseRecorder
	holderapi.Login
	// code is that of the problem, or "ok".
	code string
}

func serve(h http.Handler, req *http.Request) answer {
	a := answer{ResponseRecorder: httptest.NewRecorder(), code: "ok"}
	h.ServeHTTP(a.ResponseRecorder, req)
	if a.Code >= http.StatusBadRequest {
		var doc problem.Document
		_ = json.Unmarshal(a.Body.Bytes(), &doc) // an empty code fails the test
		a.code = strings.TrimPrefix(doc.Type, problem.TypePrefix)
	} else {
		_ = json.Unmarshal(a.Body.Bytes(), &a.Login) // not every answer has a body
	}
	return a
}

// send alternates between the nodes, so that every test shows that neither remembers anything.
func (r *rig) send(request epasstest.Request) answer {
	return serve(r.nodes[r.sent.Add(1)%2], request.HTTP(""))
}

func (r *rig) want(t tester, code string, request epasstest.Request) answer {
	t.Helper()
	a := r.send(request)
	if a.code != code {
		t.Fatalf("%s: got %d %s, want %s", request.Path, a.Code, a.Body, code)
	}
	return a
}

func (r *rig) register(t tester, username string) (epasstest.Holder, answer) {
	t.Helper()
	h := epasstest.NewHolder(username).WithAnswers()
	return h, r.want(t, "ok", h.Register(r.Ticket()))
}

// race sends the requests at once, and returns the answers in order and the count of each code.
func (r *rig) race(n int, request func(i int) epasstest.Request) ([]answer, map[string]int) {
	answers, start := make([]answer, n), make(chan struct{})
	var wg sync.WaitGroup
	for i := range answers {
		prepared := request(i)
		wg.Go(func() { <-start; answers[i] = r.send(prepared) })
	}
	close(start)
	wg.Wait()
	codes := map[string]int{}
	for _, a := range answers {
		codes[a.code]++
	}
	return answers, codes
}

func (r *rig) epasses(t tester, mbun string) (list []store.Certificate) {
	t.Helper()
	err := store.EachCertificate(context.Background(), r.Store, store.Query{Profile: ca.ProfileEpass, MBUN: mbun}, func(c store.Certificate) error {
		list = append(list, c)
		return nil
	})
	if err != nil {
		t.Fatalf("%v", err)
	}
	return list
}

// signIn logs in and checks that the wallet holds the certificate's key.
func (r *rig) signIn(t tester, h epasstest.Holder) answer {
	t.Helper()
	a := r.want(t, "ok", h.Login())
	key, err := h.Keys.Open(a.Wallet)
	cert, certErr := x509.ParseCertificate(a.Certificate)
	if err != nil || certErr != nil || !key.PublicKey.Equal(cert.PublicKey) || cert.Subject.CommonName != a.MBUN {
		t.Fatalf("the wallet does not go with the certificate: %v, %v", err, certErr)
	}
	return a
}

func (r *rig) setStatus(t testing.TB, mbun string, reason ca.Reason) {
	t.Helper()
	_, err := r.Service.SetStatus(t.Context(), mbun, reason)
	catest.Must(t, err)
}

func first[A, B any](a A, _ B) A { return a }

// someEntry lets a test write to the store behind the service's back.
var someEntry = []audit.Entry{{Action: "test"}}
