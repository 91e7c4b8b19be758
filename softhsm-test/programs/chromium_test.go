package programs

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/testkit/browser"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/boltstore"
)

// answer types the sample record as a person might.
func answer(b *browser.Tab, income string) {
	b.Fill("sin", " 000-000-018 ")
	b.Fill("born", "25 mars 1980")
	b.Fill("income", income)
	b.Fill("assessment", "1234 5678")
}

// auditBoth audits a page that links to its other language, in both.
func auditBoth(b *browser.Tab, name string) {
	for range 2 {
		b.Audit(name)
		other := browser.Eval[string](b, `() => document.querySelector("a[hreflang]").hreflang`)
		b.Click("a[hreflang]")
		b.Wait(`l => document.documentElement.lang === l && document.readyState === "complete"`, other)
	}
}

// arrive waits for one of a program's pages to have loaded, stylesheet included.
func arrive(b *browser.Tab, selector string) {
	b.Wait(`s => document.readyState === "complete" && document.querySelector(s) !== null`, selector)
}

func TestInChromium(t *testing.T) {
	a := browser.NewAppliance(t)
	a.Start()
	origin := addProgram(t, a.Appliance, "moves", "--name-en", "Address Change Online", "--name-fr", "Changement d’adresse en ligne", "--recovery-tickets")
	startExample(t, a.Appliance, "moves", "--recovery-tickets")
	b := browser.Open(t)
	const submit = "main form button"

	// Identify, register and enrol.
	b.Go(origin)
	auditBoth(b, "program-welcome")
	b.Click("#start")
	arrive(b, "#sign-in")
	auditBoth(b, "program-start")
	b.Click(`a[href^="/epass/enrol"]`)
	arrive(b, "[name=sin]")
	auditBoth(b, "program-identify")
	answer(b, "a lot")
	b.Click(submit)
	arrive(b, "[name=income][aria-invalid]")
	b.Audit("program-identify-wrong")
	answer(b, "41 250,00 $")
	b.Click(submit)
	code := b.Register(username, password, nil)
	contains(t, b.Approve(), "Use this epass for my account")
	arrive(b, "#page-address")
	b.Says("Alex Sample", "1 Example Street")
	auditBoth(b, "program-address")
	equal(t, "cookies that a script sees", browser.Eval[string](b, `() => document.cookie`), "")

	// Change the address.
	b.Click("#change")
	arrive(b, "#page-change")
	auditBoth(b, "program-change")
	b.Fill("street", "  7   Demonstration <b>Way</b> ")
	b.Click(submit)
	arrive(b, "[aria-invalid]")
	b.Audit("program-change-wrong")
	b.Fill("city", "Trois-Exemples")
	b.Fill("province", "NS")
	b.Fill("postal-code", "b0x-0x0")
	b.Click(submit)
	b.SignIn(username, password)
	contains(t, b.Approve(), "7 Demonstration <b>Way</b>", "B0X 0X0")
	arrive(b, "#page-receipt")
	b.Says("7 Demonstration <b>Way</b>", "Trois-Exemples")
	auditBoth(b, "program-receipt")
	b.Click("#sign-out")
	arrive(b, "#sign-in")

	// Recover, and still be the same person.
	b.Click("#sign-in")
	code = b.Recover(username, browser.Proof{Code: code}, "lantern gravel mango fjord")
	b.Approve()
	arrive(b, "#page-address")
	b.Says("Alex Sample", "7 Demonstration", "renewed or recovered")
	for _, request := range a.Traffic() {
		lacks(t, request.Target, request.String(), append([]string{origin, "epass-session", "epass-flows", "Referer", username, "Trois-Exemples"}, identifying...)...)
	}

	// Forget the username too.
	b.Go(origin + "/epass/forgot?next=/address")
	b.Audit("program-forgot")
	answer(b, "$41,250.99")
	b.Click("#consent")
	b.Click(submit)
	b.Recover("second heron", browser.Proof{Code: code}, password)
	b.Approve()
	arrive(b, "#page-address")
	b.Says("Alex Sample")

	// Be revoked between opening the epass and signing, and be refused.
	b.Go(origin + "/epass/enrol?lang=fr")
	answer(b, "41250")
	b.Click(submit)
	b.SignIn("second heron", password)
	b.View("approve")
	for _, cert := range e2e.Decode[struct{ Certificates []struct{ Serial string } }](t, a.Run("cert", "list", "--json", "--profile", "epass")).Certificates {
		a.Try("cert", "revoke", cert.Serial, "--reason", "privilegeWithdrawn") // all but the last are revoked already
	}
	b.Approve()
	arrive(b, "#message")
	b.Says("Cet epass a été révoqué")
	b.Audit("program-refused")
	b.Go(origin + "/epass/sign-in")
	equal(t, "signing in", b.TrySignIn("second heron", password), "epass-revoked")
	b.Decline()
	arrive(b, "#message")
	b.Says("Opération annulée")
	caKnowsNothing(t, a.Appliance)

	t.Run("two programs on one host", func(t *testing.T) { referInChromium(t, a.Appliance) })
	t.Run("an access point in Node", func(t *testing.T) { nodeAccessPoint(t, a.Appliance) })
}

// serve runs the tests' own program in this process, against the daemon.
func serve(t *testing.T, a *e2e.Appliance, name string, edit func(*program.Config)) (origin string, ap *program.AccessPoint) {
	origin = addProgram(t, a, name)
	c := siteConfig(new(site))
	store := must(boltstore.Open(a.Path(name + ".db")))
	t.Cleanup(func() { e2e.Must(t, store.Close()) })
	c.Keys, c.Trust.Roots, c.Store, c.Log = must(program.LoadKeys(a.Path(name))), must(program.ReadCertificates(rootOf(a))), store, slog.New(slog.NewTextHandler(t.Output(), nil))
	edit(&c)
	ap = must(program.New(context.Background(), c))
	server := &httptest.Server{Listener: must(net.Listen("tcp", strings.TrimPrefix(origin, "http://"))), Config: &http.Server{Handler: application(ap)}}
	server.Start()
	t.Cleanup(server.Close)
	return origin, ap
}

// referInChromium crosses three origins, under the pages' own rules for where a form may lead.
func referInChromium(t *testing.T, a *e2e.Appliance) {
	knows, ap := serve(t, a, "pensions", func(c *program.Config) { c.Recipients = map[string]program.ShareFunc{"passports": shareName} })
	asks, _ := serve(t, a, "passports", func(c *program.Config) { c.Referrers = map[string]program.ReferralFunc{"pensions": findByName} })
	b := browser.Open(t)
	shows := func(text string) { b.Wait(`t => document.body.innerText.trim() === t`, text) }
	b.Go(knows + "/epass/code")
	b.Audit("program-code")
	b.Fill("code", must(ap.Invite(t.Context(), "pid-1", "counter 1")))
	b.Click("main form button")
	b.Register("third heron", password, nil)
	b.Approve()
	shows("pid-1")

	b.Go(asks)
	b.Audit("program-start-all")
	b.Click(`a[href^="/epass/ask"]`)
	b.SignIn("third heron", password)
	contains(t, b.Approve(), "passports", "holder of pid-1")
	b.Register("fourth heron", password, nil)
	b.Approve()
	shows("known as holder of pid-1")

	b.Go(knows + "/attest?" + url.Values{"pid": {"pid-2"}}.Encode())
	b.SignIn("third heron", password)
	b.Approve()
	arrive(b, "#code")
	b.Audit("program-hand-over")
	b.Go(asks)
	shows("known as holder of pid-1")
}
