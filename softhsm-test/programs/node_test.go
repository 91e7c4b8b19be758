package programs

import (
	"crypto/rand"
	"net/http"
	"path/filepath"
	"testing"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/daemon/demo/visitor"
	"github.com/epassca/epassca/internal/testkit/browser"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

// guest is a scripted browser among running servers.
type guest struct {
	*visitor.Visitor
	t *testing.T
	a *e2e.Appliance
}

func newGuest(t *testing.T, a *e2e.Appliance) guest { return guest{visitor.New(nil), t, a} }

func (g guest) open(link string) *visitor.Page { return must(g.Open(g.t.Context(), link)) }

func (g guest) request(p *visitor.Page) *holder.Request {
	g.t.Helper()
	r, err := clientOf(g.a).ReadRequest(g.t.Context(), p.Link)
	e2e.Must(g.t, err)
	return r
}

func (g guest) approve(p *visitor.Page, e *holder.Epass) *visitor.Page {
	g.t.Helper()
	e2e.Must(g.t, p.Err())
	return g.open(must(g.request(p).Approve(e)))
}

// register needs an appliance on plain HTTP.
func (g guest) register(p *visitor.Page) *holder.Epass {
	h := epasstest.NewHolder(rand.Text())
	return certifyAt(g.t, http.DefaultTransport, g.a.EpassURL, h.Register(g.request(p).RegistrationTicket), h).Epass
}

// nodeAccessPoint is answered by the appliance's page and by the Go holder.
func nodeAccessPoint(t *testing.T, a *e2e.Appliance) {
	origin := addProgram(t, a, "node")
	start(t, a, "listening", "node", filepath.Join(e2e.Root(), "softhsm-test", "programs", "node", "accesspoint.mjs"), "node", rootOf(a))
	b := browser.Open(t)
	b.Go(origin + "/enrol")
	b.Register("fifth heron", password, nil)
	contains(t, b.Approve(), "Première ligne\n<seconde> ✓")
	b.Wait(`() => document.body.innerText.startsWith("enrol pid-1 ")`)

	g := newGuest(t, a)
	asked := g.open(origin + "/enrol")
	e := g.register(asked)
	equal(t, "before enrolling", g.approve(g.open(origin+"/sign-in"), e).Body, "not enrolled")
	result := must(g.request(asked).Approve(e))
	equal(t, "in another browser", newGuest(t, a).open(result).Body, "stale")
	equal(t, "enrolling", g.open(result).Body, "enrol pid-2 "+e.MBUN)
	equal(t, "again", g.open(result).Body, "stale")
	equal(t, "a form", g.approve(g.open(origin+"/form"), e).Body, "form pid-2 "+e.MBUN)
	a.Run("cert", "revoke", e.Certificate.SerialNumber.Text(16), "--reason", "keyCompromise")
	equal(t, "after revocation", g.approve(g.open(origin+"/sign-in"), e).Body, "revoked")
}
