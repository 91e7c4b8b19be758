package programs

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/daemon/demo/visitor"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
)

const agreement = `name = "province"
validity = "1y"
require_explicit_policy = 0
permitted = ["dn:/O=Province"]

[[map]]
ours = "2.999.1"
theirs = "2.999.50"
`

// newPartner makes an RSA PKI with OpenSSL in the appliance's working directory, and serves its CRL.
func newPartner(t *testing.T, a *e2e.Appliance) (issue func(subject, policy string) *holder.Epass) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write(must(pkifile.ReadCRLs(a.Path("partner.crl")))[0]) // the kit will say if it is cut short
	}))
	t.Cleanup(server.Close)
	a.MustTool("openssl", "req", "-x509", "-newkey", "rsa:2048", "-noenc", "-keyout", "partner.key", "-out", "partner.pem",
		"-subj", "/O=Province/CN=CA", "-addext", "keyUsage=critical,keyCertSign,cRLSign")
	a.Write("index.txt", nil)
	a.Write("crlnumber", []byte("01\n"))
	a.Write("partner.cnf", []byte("[partner]\ndatabase=index.txt\ncrlnumber=crlnumber\ndefault_md=sha256\n"))
	a.MustTool("openssl", "ca", "-config", "partner.cnf", "-name", "partner", "-gencrl", "-crldays", "1", "-cert", "partner.pem", "-keyfile", "partner.key", "-out", "partner.crl")
	a.MustTool("openssl", "genpkey", "-algorithm", "RSA", "-out", "person.key")
	return func(subject, policy string) *holder.Epass {
		a.MustTool("openssl", "req", "-x509", "-key", "person.key", "-CA", "partner.pem", "-CAkey", "partner.key", "-subj", subject, "-out", "person.pem",
			"-addext", "basicConstraints=CA:FALSE", "-addext", "keyUsage=digitalSignature", "-addext", "certificatePolicies="+policy,
			"-addext", "crlDistributionPoints=URI:"+server.URL)
		return &holder.Epass{Key: must(pkifile.ReadPrivateKey(a.Path("person.key"))), Certificate: must(pkifile.ReadCertificate(a.Path("person.pem")))}
	}
}

func TestPartnersAndRollover(t *testing.T) {
	a := e2e.NewAppliance(t, "--epass-url", "http://localhost:"+e2e.FreePort(t)).Start()
	issue := newPartner(t, a)
	a.Run("cross", "issue", "--agreement", a.Write("province.toml", []byte(agreement)), "--partner", "partner.pem", "--out", "cross.pem")
	welcoming, ap := serve(t, a, "benefits", func(c *program.Config) { c.Trust.Partners, c.StatusMaxAge = true, 1 })
	closed, _ := serve(t, a, "passports", func(*program.Config) {})
	roots := must(program.ReadCertificates(rootOf(a)))
	identify := func(g guest, origin, number string) *visitor.Page {
		return must(g.Post(t.Context(), origin+"/epass/enrol", url.Values{"number": {number}, "secret": {"secret-" + number}}))
	}

	ours, theirs, other := newGuest(t, a), newGuest(t, a), newGuest(t, a)
	asked := identify(ours, welcoming, "1")
	epass := ours.register(asked)
	equal(t, "a holder", ours.approve(asked, epass).Body, "pid-1")

	// The partner's person brings no chain: the kit finds the cross-certificate.
	namesake := issue("/O=Province/CN="+epass.MBUN, "2.999.50")
	equal(t, "a namesake", theirs.approve(theirs.open(welcoming+"/epass/sign-in"), namesake).Refusal, "not-enrolled")
	equal(t, "where partners are off", theirs.approve(identify(theirs, closed, "2"), namesake).Refusal, "untrusted")
	equal(t, "enrolled", theirs.approve(identify(theirs, welcoming, "2"), namesake).Body, "pid-2")
	form := theirs.approve(theirs.open(welcoming+"/sign?text=partner"), namesake).URL.Query().Get("evidence")
	impostor := issue(dn.Format(epass.Certificate.RawSubject), "2.999.50")
	for _, e := range []*holder.Epass{impostor, issue("/O=Province/CN=Low", "2.999.51"), issue("/O=Elsewhere/CN=Pat", "2.999.50")} {
		equal(t, e.Certificate.Subject.String(), other.approve(other.open(welcoming+"/epass/sign-in"), e).Refusal, "untrusted")
	}

	a.Run("cross", "revoke", "province")
	equal(t, "after the agreement", theirs.open(welcoming).Refusal, "revoked")
	kept := must(program.VerifyEvidence(t.Context(), must(ap.Evidence(t.Context(), "pid-2", form)).Signed, roots))
	equal(t, "the partner's evidence", strings.HasPrefix(kept.Subject, "partner:") && kept.Value("text") == "partner", true)
	contains(t, a.Run("evidence", "verify", "--anchor", rootOf(a), a.Write("partner.jws", []byte(kept.Signed))), "The signer is not a holder")

	// The program goes on trusting the first root only.
	a.Run("ca", "rollover", "root")
	a.Run("ca", "rollover", "issuing")
	asked = identify(other, welcoming, "3")
	later := other.register(asked)
	equal(t, "another issuer", later.Certificate.Issuer.String() != epass.Certificate.Issuer.String(), true)
	equal(t, "under the new CAs", other.approve(asked, later).Body, "pid-3")
	equal(t, "under the old", ours.approve(ours.open(welcoming+"/sign"), epass).Body, "pid-1")
}

// TestUnderAnOutsideRoot has the outside root rename the appliance's CA, as such roots do.
func TestUnderAnOutsideRoot(t *testing.T) {
	a := e2e.NewAppliance(t, "--subordinate", "--epass-url", "http://localhost:"+e2e.FreePort(t))
	a.MustTool("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-keyout", "outside.key",
		"-out", "outside.pem", "-subj", "/O=Outside/CN=Root", "-days", "9000", "-addext", "keyUsage=critical,keyCertSign,cRLSign")
	a.MustTool("openssl", "x509", "-req", "-in", "ca/issuing.csr", "-CA", "outside.pem", "-CAkey", "outside.key", "-days", "4000",
		"-copy_extensions", "copy", "-subj", "/O=Outside/OU=Members/CN=Epass CA", "-out", "signed.pem")
	a.Run("ca", "import", "signed.pem", "outside.pem")
	a.Start()
	origin, ap := serve(t, a, "benefits", func(c *program.Config) {
		_, err := program.New(t.Context(), *c)
		contains(t, fmt.Sprint(err), "issuing.pem")
		c.Trust.Roots = append(c.Trust.Roots, must(program.ReadCertificates(a.Path("ca/issuing.pem")))...)
	})
	g := newGuest(t, a)
	asked := must(g.Post(t.Context(), origin+"/epass/enrol", url.Values{"number": {"1"}, "secret": {"secret-1"}}))
	e := g.register(asked)
	equal(t, "enrolled", g.approve(asked, e).Body, "pid-1")
	signed := must(ap.Evidence(t.Context(), "pid-1", must(ap.Mappings(t.Context(), "pid-1"))[0].Evidence)).Signed
	contains(t, a.Run("evidence", "verify", "--anchor", "ca/issuing.pem", a.Write("enrolment.jws", []byte(signed))), e.MBUN)
}
