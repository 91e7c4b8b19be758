package programs

import (
	"crypto/x509"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/daemon/demo/walk"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
)

func TestOtherProfilesRefuseWhatWouldPassForAnEpassOrAProgram(t *testing.T) {
	text := strings.Replace(catest.ConfigText(t), "/OU=epass", "/OU=citizens", 1) + `
[profiles.plain]
validity = "1y"
key_types = ["ecdsa"]
key_usage = ["digitalSignature"]
names = ["uri"]
[profiles.mail]
validity = "1y"
key_types = ["ecdsa"]
key_usage = ["digitalSignature", "nonRepudiation"]
extended_key_usage = ["emailProtection"]
`
	f := catest.New(t, func(o *ca.Options) { o.Config.Profiles = must(config.Parse(t.TempDir(), text)).Profiles })
	const number = "/CN=0123456789abcdef0123456789abcdef"
	for _, c := range []struct{ profile, subject, uri, want string }{
		{"plain", "/O=Test/OU=epass." + number, "", "bad-name"},
		{"plain", "/O=Test./OU=epass" + number, "", "bad-name"},
		{"mail", "/O=Test/OU=epass." + number, "", "bad-name"},
		{"client", "/O=Test/OU=epass" + number, "", "bad-name"},
		{"plain", "/O=Test/OU=programs./CN=tax", "https://tax.example/", "bad-name"},
		{"client", "/O=Test/OU=devices" + number, "", ""},
		{"client", "/O=Test/OU=devices/CN=tax", "https://tax.example", ""},
		{"plain", number, "", ""},
		{"plain", "/O=Test/OU=devices/CN=tax", "spiffe://test.example/tax", ""},
	} {
		r := ca.Request{Profile: c.profile, Subject: must(dn.Parse(c.subject)), CSR: catest.Request(t, &x509.CertificateRequest{})}
		if c.uri != "" {
			r.Names = ca.Names{"uri": {c.uri}}
		}
		_, err := f.CA.Issue(t.Context(), r)
		equal(t, fmt.Sprint(c, err), (err == nil) == (c.want == "") && (err == nil || fault.Code(err) == c.want), true)
	}
}

func TestOnlyTheEpassProfileMayHaveDocumentSigning(t *testing.T) {
	text := strings.Replace(catest.ConfigText(t), `["clientAuth"]`, `["documentSigning"]`, 1)
	contains(t, fmt.Sprint(ca.CheckConfig(must(config.Parse(t.TempDir(), text)))), "for the epass profile alone")
}

func TestAnEpassIsNotForTLSMailOrTheAuditLog(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	a := w.register(w.Ticket())
	equal(t, "an audit key", ca.IsAuditCertificate(a.Certificate), false)
	for name, cert := range map[string]*x509.Certificate{"root": w.CA.Anchors()[0], "issuing": a.Chain[0], "epass": a.Certificate} {
		e2e.Must(t, os.WriteFile(filepath.Join(dir, name), pkifile.CertificatePEM(cert.Raw), 0o600))
	}
	for purpose, want := range map[string]bool{"any": true, "sslclient": false, "sslserver": false, "smimesign": false} {
		r := e2e.Exec(t, dir, nil, "openssl", "verify", "-purpose", purpose, "-CAfile", "root", "-untrusted", "issuing", "epass")
		equal(t, purpose, r.Status == 0, want)
	}
	contains(t, e2e.Exec(t, dir, nil, "sh", "-c", "cat epass issuing | certtool --verify --load-ca-certificate root").Output(), "The certificate is trusted")
}

// startFirstKit runs the sample service as first released.
func startFirstKit(t *testing.T, a *e2e.Appliance) (origin string) {
	build := exec.Command("go", "build", "-trimpath", "-o", a.Path("first-kit"), "./examples/addresschange")
	build.Dir = filepath.Dir(e2e.FirstRelease(t))
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	origin = addProgram(t, a, "moves")
	start(t, a, "1234-5678", a.Path("first-kit"), "--keys", "moves", "--ca", rootOf(a))
	return origin
}

func TestTheFirstReleaseAcceptsANewEpass(t *testing.T) {
	a := e2e.NewAppliance(t).Start()
	outcome := must(walk.Run(t.Context(), startFirstKit(t, a), clientOf(a), username, password, func(string) {}))
	equal(t, "extended key usages", len(outcome.Epass.Certificate.UnknownExtKeyUsage), 2)
	verify := []string{"evidence", "verify", "--anchor", rootOf(a), a.Write("receipt.jws", []byte(outcome.Evidence))}
	now := a.Run(verify...)
	a.Program = e2e.FirstRelease(t)
	equal(t, "the report", now, a.Run(verify...))
	secrets := a.Write("secrets.json", fmt.Appendf(nil, `{"password":%q}`, password))
	contains(t, a.Run("holder", "login", "--url", a.EpassURL, "--ca", rootOf(a), "--username", username, "--secrets", secrets), outcome.Epass.MBUN)
}

func TestEvidenceUnderAFirstReleaseConfigurationWithAnotherEpassName(t *testing.T) {
	a := e2e.Blank(t)
	a.Program = e2e.FirstRelease(t)
	a.Init("--softhsm", "--epass-url", "http://localhost:"+e2e.FreePort(t))
	a.MustTool("sed", "-i", "s#/OU=epass#/OU=citizens#", "ca/epassca.toml")
	a.Program = ""
	a.Start()
	const name = "/O=epassca/OU=citizens"
	var kept program.Config
	origin, ap := serve(t, a, "benefits", func(c *program.Config) { c.Trust.EpassName = name; kept = *c })
	g := newGuest(t, a)
	asked := must(g.Post(t.Context(), origin+"/epass/enrol", url.Values{"number": {"1"}, "secret": {"secret-1"}}))
	e := g.register(asked)
	equal(t, "enrolled", g.approve(asked, e).Body, "pid-1")
	equal(t, "extended key usages", len(e.Certificate.UnknownExtKeyUsage), 0)

	id := must(ap.Mappings(t.Context(), "pid-1"))[0].Evidence
	evidence := must(ap.Evidence(t.Context(), "pid-1", id))
	equal(t, "what the program assumes", len(evidence.Assumed), 0)
	verify := []string{"evidence", "verify", "--anchor", rootOf(a), a.Write("enrolment.jws", []byte(evidence.Signed))}
	contains(t, a.Run(verify...), "The evidence is valid.", e.MBUN, "Assumed: The signer is a holder only if")
	contains(t, a.Run(append(verify, "--json")...), `"assumed"`)
	lacks(t, "the report", a.Run(append(verify, "--epass-name", name)...), "Assumed")
	for _, flag := range []string{"--epass-name=/O=epassca/OU=epass", "--programs-name=" + name, "--policy=2.999.7"} {
		equal(t, flag, a.Try(append(verify, flag)...).Status, 1)
	}

	kept.Trust.EpassName = ""
	equal(t, "after a change of name", must(must(program.New(t.Context(), kept)).Evidence(t.Context(), "pid-1", id)).Subject, e.MBUN)
}
