package programs

import (
	"crypto"
	"crypto/ecdh"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/protocol/programmsg"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	"github.com/epassca/epassca/program"
)

// replaceKeys has the CA certify new keys, and restarts the site with them.
func (s *site) replaceKeys(signer crypto.Signer, decrypter ecdh.KeyExchanger, requests epass.ProgramKeys) {
	p := must(s.Service.ReplaceProgramKeys(s.t.Context(), s.config.Keys.Name, requests, false))
	keys := *s.config.Keys
	keys.Signer, keys.SigningCertificate = signer, must(x509.ParseCertificate(p.SigningCertificate))
	keys.Decrypter, keys.EncryptionCertificate = decrypter, must(x509.ParseCertificate(p.EncryptionCertificate))
	s.restart(func(c *program.Config) { c.Keys = &keys })
}

func TestEvidenceOutlivesEverything(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	a := u.enrol("1")
	u.approve(u.post("/sign", "text", "by OCSP\n<b>é</b>"), a)
	s.ocspDown.Store(true)
	arrived := u.approve(u.post("/sign", "text", "by CRL", "next", "/done?x=1"), a)
	equal(t, "the page after", arrived.URL.RequestURI(), "/done?evidence="+s.accepted[1].ID+"&x=1")
	s.ocspDown.Store(false)
	lacks(t, "the store", s.stored(), "by OCSP", s.accepted[0].Signed[:100])

	old, roots := s.config.Keys.Decrypter, s.CA.Anchors()
	signing, encryption, requests := epasstest.ProgramKeys()
	s.replaceKeys(signing, must(encryption.ECDH()), requests)
	u.isSeenAs("nobody")
	a = s.renew(a)
	u.signIn(a)
	u.approve(u.post("/sign", "text", "under new keys"), a)
	s.setStatus(a, "keyCompromise")
	s.ocspDown.Store(true)
	s.crlDown.Store(true)
	s.Advance(40 * 365 * 24 * time.Hour)

	_, err := s.Evidence(t.Context(), "pid-1", s.accepted[0].ID)
	is(t, err, program.ErrBadEvidence)
	_, err = s.Reseal(t.Context())
	is(t, err, program.ErrBadEvidence)
	s.restart(func(c *program.Config) { c.RetiredKeys = []ecdh.KeyExchanger{old} })
	equal(t, "with the retired key", len(s.evidenceOf("pid-1")), 4)
	equal(t, "resealed", must(s.Reseal(t.Context())), 3)
	equal(t, "resealed again", must(s.Reseal(t.Context())), 0)
	s.restart(func(c *program.Config) { c.RetiredKeys = nil })
	for i, e := range s.evidenceOf("pid-1")[1:] {
		equal(t, "the text", e.Value("text"), []string{"by OCSP\n<b>é</b>", "by CRL", "under new keys"}[i])
		equal(t, "for a third party", must(program.VerifyEvidence(t.Context(), e.Signed, roots)).Subject, a.MBUN)
	}
	for _, id := range []string{s.accepted[0].ID, "", "../" + s.accepted[0].ID} {
		_, err = s.Evidence(t.Context(), "pid-2", id)
		is(t, err, program.ErrNotFound)
	}
}

func TestAlteredEvidenceIsRefused(t *testing.T) {
	w := newWorld(t)
	s, other := w.site("moves"), w.site("benefits")
	u := s.user()
	a := u.enrol("1")
	s.user().enrol("2")
	genuine := s.evidenceOf("pid-1")[0]
	members := func(e *program.Evidence) (m map[string]any) {
		e2e.Must(t, json.Unmarshal(must(base64.RawURLEncoding.DecodeString(strings.Split(e.Signed, ".")[1])), &m))
		return m
	}
	// Not even the program, which has the key, can make it say something else.
	resigned := func(key crypto.Signer, cert *x509.Certificate, edit func(m, proof map[string]any)) error {
		m := members(genuine)
		edit(m, m["proof"].(map[string]any))
		_, err := program.VerifyEvidence(t.Context(), must(programmsg.Sign("epass-evidence+jwt", m, key, []*x509.Certificate{cert, a.Chain[0]})), w.CA.Anchors())
		return err
	}
	keys, unchanged := s.config.Keys, func(_, _ map[string]any) {}
	e2e.Must(t, resigned(keys.Signer, keys.SigningCertificate, unchanged))
	for want, edit := range map[string]func(m, proof map[string]any){
		"version 2": func(m, _ map[string]any) { m["v"] = 2 },
		"grounds":   func(m, _ map[string]any) { m["pid"] = "pid-2" },
		"holder signed": func(m, _ map[string]any) {
			m["grounds"] = strings.Replace(m["grounds"].(string), "secret-1", "other", 1)
		},
		"another certificate": func(m, _ map[string]any) { m["proof"] = members(s.evidenceOf("pid-2")[0])["proof"] },
		"no policy":           func(m, _ map[string]any) { m["policies"] = []string{} },
		"polic":               func(m, _ map[string]any) { m["policies"] = []string{"2.999.7"} },
		"signature": func(m, _ map[string]any) {
			m["approval"] = m["approval"].(string)[:len(m["approval"].(string))-8] + "AAAAAAAA"
		},
		"status": func(_, proof map[string]any) { delete(proof, "ocsp_responses") },
		"OCSP":   func(_, proof map[string]any) { proof["time"] = genuine.Time.AddDate(0, 1, 0) },
	} {
		err := resigned(keys.Signer, keys.SigningCertificate, edit)
		if !errors.Is(err, program.ErrBadEvidence) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a refusal about %q", err, want)
		}
	}

	key, _, _ := epasstest.ProgramKeys()
	lookalike := must(w.CA.Issue(t.Context(), ca.Request{Profile: "client", CommonName: "moves", CSR: must(x509.ParseCertificateRequest(
		must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{URIs: []*url.URL{must(url.Parse(s.origin))}}, key))))}))
	is(t, resigned(key, must(x509.ParseCertificate(lookalike.DER)), unchanged), program.ErrBadEvidence)
	is(t, resigned(other.config.Keys.Signer, other.config.Keys.SigningCertificate, unchanged), program.ErrBadEvidence)
	is(t, resigned(a.Key, a.Certificate, unchanged), program.ErrBadEvidence)
	is(t, resigned(a.Key, keys.SigningCertificate, unchanged), program.ErrBadEvidence)
	_, err := program.VerifyEvidence(t.Context(), genuine.Signed, newWorld(t).CA.Anchors())
	is(t, err, program.ErrBadEvidence)
}

func TestFormThatCannotBeCarriedOutIsKept(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	a := u.enrol("1")
	s.failing = errors.New("the legacy database is away")
	id := u.codeOn(u.approve(u.post("/sign", "text", "kept"), a))
	equal(t, "the form", must(s.Evidence(t.Context(), "pid-1", id)).Value("text"), "kept")
	contains(t, s.log.String(), id, "the legacy database is away")
}
