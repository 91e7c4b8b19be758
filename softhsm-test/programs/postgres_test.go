package programs

import (
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/epassca/epassca/examples/addresschange/service"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/pgtest"
	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/pgstore"
)

func TestPostgreSQL(t *testing.T) {
	server := pgtest.Start(t)
	t.Setenv("PGPASSWORD", server.Password)
	database := server.NewDatabase(t)
	t.Run("two nodes", func(t *testing.T) { twoNodes(t, database) })
	t.Run("example", func(t *testing.T) { exampleOn(t, database) })
}

// siteOn is a site whose two nodes have their own connections, and a schema of its name.
func (w *world) siteOn(database, name string) *site {
	s := w.site(name)
	var nodes [2]http.Handler
	for i := range nodes {
		store := must(pgstore.Open(w.t.Context(), database, name))
		w.t.Cleanup(func() { e2e.Must(w.t, store.Close()) })
		s.config.Store = store
		s.AccessPoint = must(program.New(w.t.Context(), s.config))
		nodes[i] = application(s.AccessPoint)
	}
	var turn atomic.Uint32
	s.hosts.Store(strings.TrimPrefix(s.origin, "https://"), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		nodes[turn.Add(1)%2].ServeHTTP(w, r)
	}))
	return s
}

func twoNodes(t *testing.T, database string) {
	w := newWorld(t)
	s := w.siteOn(database, "moves")
	u := s.user()
	a := u.enrol("1")
	u.isSeenAs("pid-1")
	u.isSeenAs("pid-1") // at the other node
	u.refused(w.siteOn(database, "grants").user().signIn(a), "not-enrolled")

	result := u.result(u.post("/sign", "purpose", "move", "text", "once"), a)
	var browsers []*user
	for range 6 {
		browsers = append(browsers, u.copied())
	}
	outcomes := inParallel(len(browsers), func(i int) string { return browsers[i].follow(result).Refusal })
	equal(t, "the replays that were accepted", outcomes[""], 1)
	equal(t, "the evidence", len(s.evidenceOf("pid-1")), 2)

	e2e.Must(t, u.post("/epass/sign-out").Err())
	browsers[0].isSeenAs("nobody")
	browsers[1].isSeenAs("nobody")
}

func exampleOn(t *testing.T, database string) {
	a := e2e.NewAppliance(t, "--epass-url", "http://localhost:"+e2e.FreePort(t)).Start()
	origin := addProgram(t, a, "tax")
	example := startExample(t, a, "tax", "--database", database)
	g := newGuest(t, a)
	answers := url.Values{}
	for _, answer := range service.Sample() {
		answers.Set(answer.Name, answer.Value)
	}
	asked := must(g.Post(t.Context(), origin+"/epass/enrol", answers))
	e2e.Must(t, g.approve(asked, g.register(asked)).Err())
	e2e.Must(t, example.Stop())
	store := must(pgstore.Open(t.Context(), database, "addresschange"))
	defer store.Close()
	equal(t, "the stored evidence", len(must(store.List(t.Context(), "evidence/", "", 9))), 1)

	for _, bad := range []string{strings.Replace(database, "@", ":hush@", 1), "postgres:///d?host=" + a.Work + "&password=hush", "host=" + a.Work + " password=hush"} {
		r := e2e.Exec(t, a.Work, nil, e2e.Build(t, "./examples/addresschange"), "--keys", "tax", "--ca", rootOf(a), "--database", bad)
		equal(t, "the status", r.Status, 2)
		contains(t, r.Stderr, "--database must")
		lacks(t, "the refusal", r.Output(), "hush")
	}
}

func TestOnlyPgstoreLinksPgx(t *testing.T) {
	const driver = "jackc/pgx"
	deps := func(packages ...string) string {
		r := e2e.Exec(t, e2e.Root(), nil, "go", append([]string{"list", "-deps"}, packages...)...)
		equal(t, "go list", r.Status, 0)
		return r.Stdout
	}
	contains(t, deps("./program/pgstore"), driver)
	lacks(t, "the kit", deps("./program", "./program/boltstore", "./program/storetest"), driver)
}
