package program

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"io"
	"math/big"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/dn"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

const mbun = "0123456789abcdef0123456789abcdef"

var ourPolicy, theirPolicy = must(x509.ParseOID("2.999.1")), must(x509.ParseOID("2.999.50"))

// entity is a certificate in a PKI that makes mistakes which the appliance would not.
type entity struct {
	key   *ecdsa.PrivateKey
	chain []*x509.Certificate
}

// crls serves an empty CRL for each CA.
type crls map[string][]byte

func (c crls) RoundTrip(r *http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(string(c[r.URL.String()])))}, nil
}

func crlURL(key *ecdsa.PrivateKey) string {
	return "http://crl.invalid/" + digest(string(must(key.PublicKey.Bytes())))
}

func isCA(t *x509.Certificate) { t.IsCA, t.KeyUsage = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign }

func (c crls) issue(by *entity, subject string, edits ...func(*x509.Certificate)) *entity {
	e := &entity{key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	t := &x509.Certificate{
		RawSubject: must(dn.Parse(subject)), NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(day),
		KeyUsage: x509.KeyUsageDigitalSignature, BasicConstraintsValid: true, Policies: []x509.OID{ourPolicy},
	}
	for _, edit := range edits {
		edit(t)
	}
	parent, key := t, e.key
	if by != nil {
		parent, key, e.chain, t.CRLDistributionPoints = by.chain[0], by.key, by.chain, []string{crlURL(by.key)}
	}
	cert := must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, t, parent, e.key.Public(), key))))
	e.chain = append([]*x509.Certificate{cert}, e.chain...)
	if t.IsCA {
		list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: t.NotBefore, NextUpdate: t.NotAfter}
		c[crlURL(e.key)] = must(x509.CreateRevocationList(rand.Reader, list, cert, e.key))
	}
	return e
}

// testConfig lacks only a store.
func testConfig() (c Config, pki crls, root, issuing *entity) {
	pki = crls{}
	root = pki.issue(nil, "/O=Us/CN=Root CA 1", isCA)
	issuing = pki.issue(root, "/O=Us/CN=Issuing CA 1", isCA)
	signing, encryption := pki.issue(issuing, "/O=Us/OU=programs/CN=tax"), pki.issue(issuing, "/O=Us/OU=programs/CN=tax")
	return Config{Trust: Trust{Roots: root.chain}, Transport: pki, Keys: &Keys{
		Name: "tax", Origin: "https://tax.example", EpassURL: "https://epass.example",
		Signer: signing.key, SigningCertificate: signing.chain[0], Decrypter: must(encryption.key.ECDH()), EncryptionCertificate: encryption.chain[0],
	}}, pki, root, issuing
}

func TestSubjects(t *testing.T) {
	c, pki, root, issuing := testConfig()
	c.Trust.Partners, c.Now, c.Store = true, time.Now, mapStore{}
	ap := &AccessPoint{config: c}
	if err := ap.setUpTrust(); err != nil {
		t.Fatal(err)
	}
	subjectOf := func(e *entity) string {
		s, err := ap.acceptSigner(t.Context(), e.chain)
		if errors.Is(err, errUntrusted) {
			return "refused"
		}
		return must(s, err).subject
	}
	const epass = "/O=Us/OU=epass/CN=" + mbun
	if got := subjectOf(pki.issue(issuing, epass)); got != mbun {
		t.Fatalf("an epass is %s", got)
	}

	constrained := func(t *x509.Certificate) { t.ExcludedDNSDomains = []string{"us.example"} }
	// This bridge is not barred from our names.
	bridge := pki.issue(root, "/O=Bridge/CN=CA", isCA)
	north, south := pki.issue(bridge, "/O=North/CN=CA", isCA), pki.issue(bridge, "/O=South/CN=CA", isCA)
	for name, e := range map[string]*entity{
		"another unit":            pki.issue(issuing, "/O=Us/OU=operators/CN="+mbun),
		"a longer name":           pki.issue(issuing, "/O=Us/OU=epass/OU=x/CN="+mbun),
		"two common names":        pki.issue(issuing, epass+"/CN="+mbun),
		"more in the last RDN":    pki.issue(issuing, epass+"+OU=x"),
		"capitals":                pki.issue(issuing, "/O=Us/OU=epass/CN="+strings.ToUpper(mbun)),
		"a foreign name from us":  pki.issue(issuing, "/O=North/CN=Pat"),
		"a CA":                    pki.issue(issuing, epass, func(t *x509.Certificate) { t.IsCA, t.KeyUsage = true, t.KeyUsage|x509.KeyUsageCRLSign }),
		"a key for agreement":     pki.issue(issuing, epass, func(t *x509.Certificate) { t.KeyUsage = x509.KeyUsageKeyAgreement }),
		"no policy":               pki.issue(issuing, epass, func(t *x509.Certificate) { t.Policies = nil }),
		"expired":                 pki.issue(issuing, epass, func(t *x509.Certificate) { t.NotAfter = time.Now().Add(-time.Minute) }),
		"another root":            pki.issue(pki.issue(nil, "/O=Us/CN=Root CA 1", isCA), epass),
		"our name from a partner": pki.issue(north, epass),
		"our CA's name too":       pki.issue(pki.issue(north, "/O=Us/CN=Issuing CA 1", isCA), epass),
		"a disguised partner":     pki.issue(pki.issue(root, "/O=Us/CN=Issuing CA 2", isCA, constrained), epass),
		"an unmapped policy":      pki.issue(north, "/O=North/CN=Pat", theirs),
		"no name":                 pki.issue(north, "/", func(t *x509.Certificate) { t.EmailAddresses = []string{"pat@north.example"} }),
	} {
		if got := subjectOf(e); got != "refused" {
			t.Errorf("%s: accepted as %s", name, got)
		}
	}

	pat := pki.issue(north, "/O=North/CN=Pat")
	seen := map[string]bool{}
	for _, e := range []*entity{
		pat, pki.issue(north, "/O=North/CN="+mbun), pki.issue(south, "/O=North/CN=Pat"),
		pki.issue(pki.issue(south, "/O=North/CN=CA", isCA), "/O=North/CN=Pat"),
	} {
		subject := subjectOf(e)
		if !strings.HasPrefix(subject, partnerPrefix) || seen[subject] {
			t.Errorf("%s from %s is %s", e.chain[0].Subject, e.chain[0].Issuer, subject)
		}
		seen[subject] = true
	}
	if subjectOf(pki.issue(north, "/O=North/CN=Pat")) != subjectOf(pat) {
		t.Error("a partner's subject changes with its key")
	}
	if ap.config.Trust.Partners = false; subjectOf(pat) != "refused" {
		t.Error("a partner is accepted unasked")
	}
}

func TestAnAdoptedCAWithACommonNameAloneAndItsSuccessorAreOurs(t *testing.T) {
	c, pki, _, _ := testConfig()
	outside := pki.issue(nil, "/CN=Outside", isCA)
	adopted, next, sibling := pki.issue(outside, "/CN=Sub", isCA), pki.issue(outside, "/CN=Sub/CN=Issuing CA 2", isCA), pki.issue(outside, "/CN=Other", isCA)
	for _, certifier := range []*entity{adopted, next} {
		c.Keys.SigningCertificate = pki.issue(certifier, "/O=Us/OU=programs/CN=tax").chain[0]
		c.Trust.Roots, c.Now, c.Store = []*x509.Certificate{adopted.chain[0], next.chain[0], outside.chain[0]}, time.Now, mapStore{}
		ap := &AccessPoint{config: c}
		must(0, ap.setUpTrust())
		for issuer, ours := range map[*entity]bool{adopted: true, next: true, sibling: false, outside: false} {
			if _, err := ap.acceptSigner(t.Context(), pki.issue(issuer, "/O=Us/OU=epass/CN="+mbun).chain); (err == nil) != ours {
				t.Errorf("an epass from %s: %v", issuer.chain[0].Subject, err)
			}
		}
	}
}

func TestAParentThatIsNamedLikeUsIsNoAnchor(t *testing.T) {
	c, pki, root, _ := testConfig()
	parent := pki.issue(root, "/O=Us/CN=Policy CA", isCA)
	ours, sibling := pki.issue(parent, "/O=Us/CN=Sub A", isCA), pki.issue(parent, "/O=Us/CN=Sub B", isCA)
	c.Keys.SigningCertificate = pki.issue(ours, "/O=Us/OU=programs/CN=tax").chain[0]
	c.Trust.Roots, c.Now, c.Store = ours.chain, time.Now, mapStore{}
	ap := &AccessPoint{config: c}
	must(0, ap.setUpTrust())
	for issuer, want := range map[*entity]bool{ours: true, sibling: false, parent: false, root: false} {
		if _, err := ap.acceptSigner(t.Context(), pki.issue(issuer, "/O=Us/OU=epass/CN="+mbun).chain); (err == nil) != want {
			t.Errorf("an epass from %s: %v", issuer.chain[0].Subject, err)
		}
	}
	if got := (verifier{c.Trust, ap.names}).anchors(); len(got) != 1 {
		t.Errorf("evidence verifies under %d anchors", len(got))
	}
	own := pki.issue(root, "/O=Us/CN=Issuing CA 2", isCA).chain
	if own[0].CRLDistributionPoints = []string{"http://ca.example/crl/root-1-arl.crl"}; above(own[1], own) {
		t.Error("our own root is dropped when issuing.pem is given too")
	}
}
