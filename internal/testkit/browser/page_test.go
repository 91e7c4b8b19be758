package browser_test

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/epassca/epassca/internal/protocol/programmsg"
	"github.com/epassca/epassca/internal/testkit/browser"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

func TestSharedVectors(t *testing.T) {
	t.Parallel()
	vectors, err := os.ReadFile(filepath.Join(e2e.Root(), "internal", "protocol", "holderapi", "testdata", "vectors.json"))
	e2e.Must(t, err)
	b := newWorld(t).open("")
	b.View("sign-in")
	checks := browser.Eval[[]struct{ What, Got, Want any }](b, `async (vectors) => {
		const [n, s, {decode}, {visit}] = await Promise.all(["normalize.js", "secrets.js", "bytes.js", "visit.js"].map(`+importModule+`));
		const checks = [];
		const check = async (what, want, run, refusal = () => null) => {
			const got = await Promise.resolve().then(run).catch(e => e.code ? refusal(e) : String(e));
			checks.push({what, got, want});
		};
		for (const v of vectors.usernames) await check(v, v.normal, () => n.normalizeUsername(v.typed));
		for (const v of vectors.passwords) await check(v, v.normal, () => n.normalizePassword(v.typed));
		for (const v of vectors.password_rules) {
			await check(v, v.refusal, () => n.checkNewPassword(v.username, v.password, visit.obvious) ?? "", e => e.code);
		}
		for (const v of vectors.codes) await check(v, v.proof, () => s.codeProof(v.typed));
		for (const v of vectors.answers) await check(v, v.proof, () => s.answersProof(v.answers, v.kdf));
		for (const v of vectors.accounts) {
			const keys = await s.passwordKeys(v.user, v.password, v.kdf);
			const key = await s.openWallet(keys, v.wallet);
			const pub = await crypto.subtle.importKey("raw", decode(v.public_key), s.ecdsa, false, ["verify"]);
			const signed = "epassca request v1\0" + v.path + "\0" + v.body;
			await check("user", v.user, () => s.userOf(v.username));
			await check("proof", v.proof, () => keys.proof);
			await check("their signature", true, () => s.verify(pub, signed, v.signature));
			await check("our signature", true, async () => s.verify(pub, signed, await s.sign(key, signed)));
			await check("extractable", false, async () => key.extractable || keys.walletKey.extractable || (await s.newKey(keys)).key.extractable);
		}
		await check("half a surrogate pair", null, () => n.normalizePassword("a\ud800b"));
		return checks;
	}`, json.RawMessage(vectors))
	equal(t, "enough vectors ran", len(checks) > 60, true)
	for _, c := range checks {
		equal(t, fmt.Sprintf("%+q", c.What), c.Got, c.Want)
	}
}

func TestOverTLSInFrench(t *testing.T) {
	t.Parallel()
	a := e2e.NewAppliance(t).Start()
	root, err := os.ReadFile(filepath.Join(a.Dir, "root.pem"))
	e2e.Must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(root)
	conn, err := tls.Dial("tcp", strings.TrimPrefix(a.EpassURL, "https://"), &tls.Config{RootCAs: roots})
	e2e.Must(t, err)
	pin := sha256.Sum256(conn.ConnectionState().PeerCertificates[0].RawSubjectPublicKeyInfo)
	e2e.Must(t, conn.Close())

	b := browser.Launch(t, browser.Languages("de,fr-CA,en"), chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(pin[:])))
	b.Go(a.EpassURL)
	b.View("sign-in")
	const language = `() => document.documentElement.lang + " " + document.title`
	equal(t, "language", browser.Eval[string](b, language), "fr Connectez-vous avec votre epass – epass")
	b.Fill("username", username)
	b.Press("language")
	equal(t, "language", browser.Eval[string](b, language), "en Sign in with your epass – epass")
	equal(t, "typed text", browser.Eval[string](b, `() => document.forms[0].username.value`), username)

	tax := addProgram(t, a, "tax", "Tax", "Impôt")
	enrol := tax.request(programmsg.PurposeEnrol, "M’inscrire")
	enrol.Lang, enrol.Ticket = "fr", tax.ticket("")
	tax.send(b, enrol)
	b.Register(username, password, nil)
	b.Says("Approuver et signer")
	b.Approve()
	tax.result(b, enrol)
}

func TestPolicyAndBranding(t *testing.T) {
	t.Parallel()
	a := browser.NewAppliance(t)
	logo := a.Write("logo.svg", []byte(`<svg xmlns="http://www.w3.org/2000/svg" width="90" height="30"><rect width="90" height="30" fill="teal"/>
		<script>document.documentElement.setAttribute("data-ran", "")</script></svg>`))
	const name = `Ministry of <b>"Examples"</b> & Samples`
	a.Configure("pages", "name_en = "+asJSON(t, name), `name_fr = "Ministère des Exemples"`, "logo = "+asJSON(t, logo))
	a.Start()
	b := browser.Open(t)
	b.Go(a.EpassURL)
	b.View("sign-in")
	equal(t, "name", b.Text("#site-name"), name)
	equal(t, "the logo's width", browser.Eval[int](b, `() => document.images[0].naturalWidth`), 90)
	b.Audit("branded")
	b.Press("language")
	b.Says("Ministère des Exemples")
	logoURL := browser.Eval[string](b, `() => document.images[0].src`)

	// The checks themselves can fail.
	browser.Eval[any](b, `() => document.querySelector("label").remove()`)
	contains(t, strings.Join(b.Findings(), "\n"), "label at #username")
	equal(t, "faults so far", len(b.TakeFaults()), 0)

	equal(t, "markup from a string", browser.Eval[string](b, `() => { try { document.body.innerHTML = "<p>" } catch (e) { return e.name } }`), "TypeError")

	// As if the script that handles the form had failed.
	b.Fill("current-password", password)
	browser.Eval[any](b, `() => new Promise(blocked => {
		document.addEventListener("securitypolicyviolation", e => e.effectiveDirective === "form-action" && blocked());
		document.forms[0].submit();
	})`)
	for _, r := range a.Traffic() {
		equal(t, "method", r.Method, http.MethodGet)
		equal(t, "a query", strings.Contains(r.Target, "?"), false)
	}

	b.Go(logoURL)
	equal(t, "the logo by itself", b.Has("rect"), true)
	equal(t, "the logo's script ran", b.Has("[data-ran]"), false)
	b.TakeFaults()

	framer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, "<!doctype html><iframe src=%q></iframe>", a.EpassURL)
	}))
	defer framer.Close()
	b.Go(framer.URL)
	e2e.Eventually(t, func() error { return says(strings.Join(b.TakeFaults(), "\n"), "frame-ancestors") })

	_, err := chromedp.Call(b.Context, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	e2e.Must(t, err)
	b.Go(a.EpassURL)
	b.Says("This page needs JavaScript", "Cette page exige JavaScript")
	equal(t, "a form without script", b.Has("form, input"), false)
}
