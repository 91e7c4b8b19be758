package certpath

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

// site is a repository on loopback that counts what it is asked for.
type site struct {
	*httptest.Server
	mu    sync.Mutex
	pages map[string]http.HandlerFunc
	hits  map[string]int
}

func newSite(t *testing.T) *site {
	s := &site{pages: map[string]http.HandlerFunc{}, hits: map[string]int{}}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		s.hits[r.URL.Path]++
		s.hits[""]++
		page := s.pages[r.URL.Path]
		s.mu.Unlock()
		if page == nil {
			page = http.NotFound
		}
		page(w, r)
	}))
	t.Cleanup(s.Close)
	return s
}

func (s *site) handle(path string, page http.HandlerFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pages[path] = page
}

func (s *site) serve(path string, body []byte) {
	s.handle(path, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) })
}

// expectHits counts the requests for a path, or for "" all of them.
func (s *site) expectHits(t *testing.T, path string, want int) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hits[path] != want {
		t.Errorf("%d requests for %q, want %d", s.hits[path], path, want)
	}
}

func (s *site) host() string { return strings.TrimPrefix(s.URL, "http://") }
func (s *site) withCRL() ext {
	return point(fullName(uri("ldap://ca.example/"), uri(s.URL+"/crl")))
}
func (s *site) withOCSP() ext {
	return access(oidAuthorityAccess, oidOCSP, s.URL+"/ocsp")
}

// patient keeps a loaded machine from timing out.
func patient(c Config) Config {
	c.FetchTimeout = time.Minute
	return c
}

func TestOCSPThenCRL(t *testing.T) {
	s, root := newSite(t), newRoot()
	ee := root.issue("/CN=EE", s.withOCSP(), s.withCRL())
	v := trusting(root, patient(Config{MaxCacheAge: -1}))
	expect(t, v, "HTTP status 404", request(ee))
	s.serve("/crl", root.crl())
	for _, broken := range [][]byte{ocspcodec.TryLater, []byte("junk"), ee.answer(root, ee, ocspcodec.Good), root.answer(root, root, ocspcodec.Good)} {
		s.serve("/ocsp", broken)
		if result := expect(t, v, "valid", request(ee)); result.Path[0].Status != SourceCRL {
			t.Errorf("the status came from %s", result.Path[0].Status)
		}
	}
	s.serve("/ocsp", root.responder(noCheck).answer(root, ee, ocspcodec.Good))
	expect(t, v, "valid", request(ee))
	s.expectHits(t, "/crl", 5)
	s.serve("/ocsp", root.answer(root, ee, ocspcodec.Revoked))
	expect(t, v, isRevoked, request(ee, root.crl()))

	s.expectHits(t, "/ocsp", 7)
	expect(t, trusting(root, patient(Config{Revocation: CRLOnly})), "valid", request(ee))
	expect(t, trusting(root, Config{Revocation: NoRevocation}), "valid", request(ee))
	expect(t, trusting(root, Config{Offline: true}), unavailable, request(ee))
	s.expectHits(t, "/ocsp", 7)
	s.expectHits(t, "/crl", 6)
}

func TestNonces(t *testing.T) {
	s, root := newSite(t), newRoot()
	ee := root.issue("/CN=EE", s.withOCSP())
	v := trusting(root, patient(Config{OCSPNonce: true}))
	s.handle("/ocsp", func(w http.ResponseWriter, r *http.Request) {
		asked := must(ocspcodec.ParseRequest(must(io.ReadAll(r.Body))))
		answer := root.answer(root, ee, ocspcodec.Good, func(_ *ocspcodec.Single, req *ocspcodec.Request) { *req = asked })
		s.serve("/ocsp", answer) // replayed from now on
		_, _ = w.Write(answer)
	})
	expect(t, v, "valid", request(ee))
	expect(t, v, "nonce", request(ee))
}

func TestCachedStatusAges(t *testing.T) {
	s, root := newSite(t), newRoot()
	byCRL, byOCSP := root.issue("/CN=EE", s.withCRL()), root.issue("/CN=EE", s.withOCSP())
	s.serve("/crl", root.crl())
	s.serve("/ocsp", root.answer(root, byOCSP, ocspcodec.Good))
	now := epoch
	v := trusting(root, patient(Config{MaxCacheAge: 10 * time.Second, Now: func() time.Time { return now }}))
	both := func(want string) {
		var group sync.WaitGroup
		for range 8 {
			group.Go(func() { expect(t, v, want, request(byCRL)) })
			group.Go(func() { expect(t, v, want, request(byOCSP)) })
		}
		group.Wait()
	}
	both("valid")
	s.expectHits(t, "", 2)
	s.serve("/crl", root.crl(2, byCRL.as(1)))
	s.serve("/ocsp", root.answer(root, byOCSP, ocspcodec.Revoked))
	now = epoch.Add(10 * time.Second)
	both("valid")
	now = epoch.Add(11 * time.Second)
	both(isRevoked)
	s.expectHits(t, "", 4)
	now = epoch
	both(isRevoked)
	s.expectHits(t, "", 6)
}

func TestCacheIsBounded(t *testing.T) {
	c := newCache[int](3, 100)
	has := func(key string) bool {
		_, ok := c.get(key, epoch)
		return ok
	}
	for _, key := range []string{"a", "b", "c", "d"} {
		c.put(key, 0, 30, epoch, epoch)
		has("a")
	}
	c.put("huge", 0, 101, epoch, epoch)
	if !has("a") || has("b") || has("huge") {
		t.Error("the wrong entries were kept")
	}
	if c.put("e", 0, 70, epoch, epoch); len(c.entries) != 2 || c.bytes != 100 {
		t.Errorf("%d entries of %d bytes", len(c.entries), c.bytes)
	}
}

func TestFetchedDeltas(t *testing.T) {
	s, root := newSite(t), newRoot()
	ee := root.issue("/CN=EE", s.withCRL())
	freshest := is(oidFreshestCRL, seq(fullName(uri(s.URL+"/delta"))))
	v := trusting(root, patient(Config{MaxCacheAge: -1}))
	s.serve("/crl", newRoot().crl(freshest))
	expect(t, v, unavailable, request(ee))
	s.expectHits(t, "/delta", 0)

	s.serve("/crl", root.crl(3, freshest))
	expect(t, v, "no usable one", request(ee))
	for want, deltas := range map[string][]crlDER{
		"valid":     {root.crl(4, deltaOf(3)), root.crl(2, deltaOf(1))},
		isRevoked:   {root.crl(4, deltaOf(3), ee.as(1))},
		unavailable: {root.crl(4, deltaOf(3), lapsed), root.crl(5, deltaOf(4)), root.crl(3, freshest)},
	} {
		for _, delta := range deltas {
			s.serve("/delta", delta)
			expect(t, v, want, request(ee))
		}
	}

	// The delta has moved on to a complete CRL that is newer than the cached one.
	v = trusting(root, patient(Config{}))
	s.serve("/delta", root.crl(4, deltaOf(3)))
	expect(t, v, "valid", request(ee))
	v.downloads.forget("crl " + s.URL + "/delta")
	s.serve("/crl", root.crl(5, freshest))
	s.serve("/delta", root.crl(6, deltaOf(5)))
	expect(t, v, "valid", request(ee))
}

func TestNothingIsFetchedForAStranger(t *testing.T) {
	s, root := newSite(t), newRoot()
	addresses := []any{
		s.withCRL(), access(oidSubjectAccess, oidCARepository, s.URL+"/sia"),
		is(oidAuthorityAccess, seq(oid(oidOCSP), uri(s.URL+"/ocsp")), seq(oid(oidCAIssuers), uri(s.URL+"/aia"))),
	}
	v := trusting(root, patient(Config{AllowedHosts: []string{"127.0.0.1:1"}}))
	stranger, holder, gone := newRoot(addresses...), root.issue("/CN=Holder"), root.ca("/CN=Gone")
	expect(t, v, "no-path", request(stranger.issue("/CN=EE", addresses...), stranger))
	underHolder := holder.ca("/CN=CA", addresses...)
	expect(t, v, "not a CA", request(underHolder.issue("/CN=EE", addresses...), holder, underHolder))
	expect(t, v, isRevoked, request(gone.issue("/CN=EE", addresses...), gone, root.crl(gone.as(2))))
	s.expectHits(t, "", 0)
}

func TestDiscovery(t *testing.T) {
	s := newSite(t)
	repository := func(path string) ext { return access(oidSubjectAccess, oidCARepository, s.URL+path) }
	issuers := func(path string) ext { return access(oidAuthorityAccess, oidCAIssuers, s.URL+path) }
	root := newRoot(repository("/from-root"))
	bridge := root.ca("/CN=Bridge", repository("/from-bridge"))
	ca := bridge.ca("/CN=CA", issuers("/bridge"))
	ee := ca.issue("/CN=EE", issuers("/ca"))
	s.serve("/ca", must(pkifile.CertsOnly(ca.der)))
	s.serve("/bridge", bridge.der)

	v := trusting(root, patient(unchecked))
	expect(t, v, "/from-root: HTTP status 404", request(ee))
	expect(t, v, "no-path", request(ee))
	s.expectHits(t, "", 1)
	expect(t, trusting(root, patient(Config{Revocation: NoRevocation, AllowedHosts: []string{s.host()}})), "valid", request(ee))
	s.expectHits(t, "", 3)

	s.serve("/from-root", must(pkifile.CertsOnly(bridge.der, newRoot(repository("/stranger")).der)))
	s.serve("/from-bridge", must(pkifile.CertsOnly(ca.der, bridge.ca("/CN=Root", keyOf(root), repository("/from-root")).der)))
	v = trusting(root, patient(unchecked))
	expect(t, v, "valid", request(ee))
	expect(t, v, "no-path", request(newRoot().issue("/CN=EE")))
	s.expectHits(t, "", 5)
}

func TestRedirects(t *testing.T) {
	s, elsewhere, root := newSite(t), newSite(t), newRoot()
	ee := root.issue("/CN=EE", s.withCRL())
	s.serve("/moved", root.crl())
	elsewhere.serve("/crl", root.crl())
	// The caller's client would follow anything.
	v := trusting(root, patient(Config{MaxCacheAge: -1, HTTPClient: s.Client()}))
	for to, want := range map[string]string{"/moved": "valid", "/crl": "more than 3 redirects", elsewhere.URL + "/crl": "not an allowed host"} {
		s.handle("/crl", http.RedirectHandler(to, http.StatusFound).ServeHTTP)
		expect(t, v, want, request(ee))
	}
	elsewhere.expectHits(t, "", 0)
	s.handle("/crl", http.RedirectHandler(elsewhere.URL+"/crl", http.StatusFound).ServeHTTP)
	expect(t, trusting(root, patient(Config{AllowedHosts: []string{elsewhere.host()}})), "valid", request(ee))
}

func TestFetchingIsBounded(t *testing.T) {
	s, root := newSite(t), newRoot()
	var ocsp, sia [][]byte
	for i := range 100 {
		address := uri(fmt.Sprint(s.URL, "/", i))
		ocsp, sia = append(ocsp, seq(oid(oidOCSP), address)), append(sia, seq(oid(oidCARepository), address))
	}
	expect(t, trusting(root, patient(Config{})), unavailable, request(root.issue("/CN=EE", is(oidAuthorityAccess, ocsp...))))
	s.expectHits(t, "", maxFetches)
	expect(t, trusting(newRoot(is(oidSubjectAccess, sia...)), patient(Config{})), "no-path", request(root))
	s.expectHits(t, "", maxFetches+maxBundleFetches)

	ee := root.issue("/CN=EE", s.withOCSP())
	s.serve("/ocsp", make([]byte, 2*ocspcodec.MaxResponseSize))
	expect(t, trusting(root, patient(Config{})), "larger than", request(ee))

	ctx, cancel := context.WithCancel(t.Context())
	s.handle("/ocsp", func(_ http.ResponseWriter, r *http.Request) {
		cancel()
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
	if _, err := trusting(root, patient(Config{MaxCacheAge: -1})).Validate(ctx, request(ee)); !errors.Is(err, context.Canceled) {
		t.Errorf("after the caller gave up: %v", err)
	}
	expect(t, trusting(root, Config{FetchTimeout: 50 * time.Millisecond}), " time", request(ee))
}
