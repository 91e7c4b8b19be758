package programs

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/daemon/demo/visitor"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/boltstore"
)

// site is a program on two nodes, which take requests in turn. A record's PID is "pid-" and its number, and its
// secret is "secret-" and its number.
type site struct {
	*world
	*program.AccessPoint
	config program.Config
	origin string

	guesses  atomic.Int32
	mu       sync.Mutex
	accepted []*program.Evidence
	notices  []program.Notice
	// failing makes Accept and Notify fail.
	failing error
}

func (w *world) site(name string, edits ...func(*program.Config)) *site {
	s := &site{world: w, origin: "https://" + name + ".example"}
	store := must(boltstore.Open(filepath.Join(w.t.TempDir(), "program.db")))
	w.t.Cleanup(func() { e2e.Must(w.t, store.Close()) })
	s.config = siteConfig(s)
	s.config.Keys = w.AddProgram(w.t, epass.ProgramSettings{Name: name, Origin: s.origin, RecoveryTickets: true})
	s.config.Trust.Roots, s.config.Store, s.config.Transport, s.config.Now = w.CA.Anchors(), store, w.from("192.0.2.2"), w.CA.Now
	s.config.Log = slog.New(slog.NewTextHandler(&w.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	s.restart(edits...)
	return s
}

func siteConfig(s *site) program.Config {
	return program.Config{
		Codes: true, RecoveryTickets: true,
		Questions: []program.Question{{Name: "number", Label: program.Text{English: "Number"}}, {Name: "secret", Label: program.Text{English: "Secret"}}},
		Identifier: program.IdentifierFunc(func(_ context.Context, answers map[string]string) (string, error) {
			if s.guesses.Add(1); answers["secret"] == "outage" {
				return "", fmt.Errorf("the records are away")
			} else if answers["secret"] != "secret-"+answers["number"] {
				return "", program.ErrNoMatch
			}
			return "pid-" + answers["number"], nil
		}),
		Accept: func(_ context.Context, e *program.Evidence) error { return note(s, &s.accepted, e) },
		Notify: func(_ context.Context, n program.Notice) error { return note(s, &s.notices, n) },
	}
}

func note[T any](s *site, list *[]T, v T) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failing == nil {
		*list = append(*list, v)
	}
	return s.failing
}

func (s *site) restart(edits ...func(*program.Config)) {
	for _, edit := range edits {
		edit(&s.config)
	}
	var nodes [2]http.Handler
	for i := range nodes {
		s.AccessPoint = must(program.New(s.t.Context(), s.config))
		nodes[i] = application(s.AccessPoint)
	}
	var turn atomic.Uint32
	s.hosts.Store(strings.TrimPrefix(s.origin, "https://"), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		nodes[turn.Add(1)%2].ServeHTTP(w, r)
	}))
}

// application has a route for each thing that the kit can ask a signature for. Any other shows who is signed in.
func application(ap *program.AccessPoint) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/epass/", ap)
	mux.Handle("/", ap.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		form := program.Form{Purpose: r.FormValue("purpose"), Title: "A form", Next: r.FormValue("next"),
			Fields: []program.Field{{Name: "text", Label: "Text", Value: r.FormValue("text")}}}
		var err error
		switch r.URL.Path {
		case "/sign":
			err = ap.Sign(w, r, form)
		case "/attest":
			err = ap.Attest(w, r, r.FormValue("pid"), form)
		case "/admit":
			err = ap.Admit(w, r, r.FormValue("business"), r.FormValue("name"), "/")
		case "/remove":
			err = ap.Remove(w, r, r.FormValue("business"), r.FormValue("member"), "/")
		default:
			s := program.SessionOf(r)
			fmt.Fprint(w, strings.Join(append([]string{s.PID}, s.Businesses...), " "))
		}
		if refusal, ok := err.(*program.Error); ok { //nolint:errorlint // the kit's refusals should come unwrapped
			w.Header().Set("Epass-Error", refusal.Code)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
		}
	})))
	return mux
}

func (s *site) evidenceOf(pid string) (all []*program.Evidence) {
	s.t.Helper()
	for e, err := range s.AllEvidence(s.t.Context(), pid) {
		e2e.Must(s.t, err)
		all = append(all, e)
	}
	return all
}

func (s *site) noticed(want ...program.NoticeKind) {
	s.t.Helper()
	var got []program.NoticeKind
	for _, n := range s.notices {
		got = append(got, n.Kind)
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("the notices are %v, not %v", got, want)
	}
}

// stored returns everything in the store.
func (s *site) stored() string {
	var all strings.Builder
	for _, key := range must(s.config.Store.List(s.t.Context(), "", "", 1<<20)) {
		fmt.Fprintf(&all, "%s %s\n", key, must(s.config.Store.Get(s.t.Context(), key)))
	}
	return all.String()
}

// user is a browser at one site.
type user struct {
	*site
	*visitor.Visitor
}

func (s *site) user() *user { return s.userAt("192.0.2.3") }

func (s *site) userAt(address string) *user { return &user{s, visitor.New(s.from(address))} }

// at is the same browser at another site.
func (u *user) at(s *site) *user { return &user{s, u.Visitor} }

func (u *user) get(path string) *visitor.Page { return u.follow(u.origin + path) }

func (u *user) follow(link string) *visitor.Page { return must(u.Open(u.t.Context(), link)) }

// post takes names and values in turn.
func (u *user) post(path string, pairs ...string) *visitor.Page {
	form := url.Values{}
	for pair := range slices.Chunk(pairs, 2) {
		form.Add(pair[0], pair[1])
	}
	return must(u.Post(u.t.Context(), u.origin+path, form))
}

// request reads the request that a page redirects to.
func (u *user) request(p *visitor.Page) *holder.Request {
	u.t.Helper()
	e2e.Must(u.t, p.Err())
	r, err := u.client.ReadRequest(u.t.Context(), p.Link)
	e2e.Must(u.t, err)
	return r
}

// result is the link that comes of approving what a page asks.
func (u *user) result(p *visitor.Page, a *account) string {
	u.t.Helper()
	return must(u.request(p).Approve(a.Epass))
}

func (u *user) approve(p *visitor.Page, a *account) *visitor.Page {
	u.t.Helper()
	return u.follow(u.result(p, a))
}

func (u *user) identify(number string) *visitor.Page {
	return u.post("/epass/enrol", "number", number, "secret", "secret-"+number)
}

// enrolNew registers an epass with the ticket that a page gives, and enrols it.
func (u *user) enrolNew(p *visitor.Page) *account {
	u.t.Helper()
	a := u.register(u.request(p).RegistrationTicket)
	e2e.Must(u.t, u.approve(p, a).Err())
	return a
}

func (u *user) enrol(number string) *account {
	u.t.Helper()
	return u.enrolNew(u.identify(number))
}

func (u *user) signIn(a *account) *visitor.Page {
	u.t.Helper()
	return u.approve(u.get("/epass/sign-in"), a)
}

// isSeenAs checks the PID and businesses, or else the refusal, or "nobody".
func (u *user) isSeenAs(want string) {
	u.t.Helper()
	equal(u.t, "the session", u.seenAs(), want)
}

func (u *user) seenAs() string {
	p := u.get("/")
	if p.URL.Path == "/epass/" {
		return "nobody"
	}
	return cmp.Or(p.Refusal, p.Body)
}

func (u *user) refused(p *visitor.Page, code string) {
	u.t.Helper()
	if p.Refusal != code || p.Status < http.StatusBadRequest {
		u.t.Errorf("got %d %q, want the refusal %q", p.Status, p.Refusal, code)
	}
}

func (u *user) cookies() []*http.Cookie { return u.Client.Jar.Cookies(must(url.Parse(u.origin))) }

// copied is another browser that has been given this one's cookies.
func (u *user) copied() *user {
	other := u.user()
	other.Client.Jar.SetCookies(must(url.Parse(u.origin)), u.cookies())
	return other
}

var shownCode = regexp.MustCompile(`id="code"[^>]*>([^<]+)<`)

func (u *user) codeOn(p *visitor.Page) string {
	u.t.Helper()
	m := shownCode.FindStringSubmatch(p.Body)
	if m == nil {
		u.t.Fatalf("no code on the page: %v", p.Err())
	}
	return m[1]
}

// inParallel runs f n times at once, and counts what it returns.
func inParallel(n int, f func(i int) string) map[string]int {
	var group sync.WaitGroup
	outcomes, counts := make([]string, n), map[string]int{}
	for i := range n {
		group.Go(func() { outcomes[i] = f(i) })
	}
	group.Wait()
	for _, outcome := range outcomes {
		counts[outcome]++
	}
	return counts
}
