package ca_test

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"path/filepath"
	"strings"
	"testing"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

const terms = `name = "partner"
validity = "1y"
require_explicit_policy = 0
inhibit_any_policy = 0
%s
[[map]]
ours = "2.999.1"
theirs = "2.999.2"
`

func crossOrder(partner []byte, more string) ca.CrossOrder {
	return ca.CrossOrder{Agreement: strings.Replace(terms, "%s", more, 1), AgreementFile: "terms.toml", Partner: partner}
}

func criticality(c *x509.Certificate) map[string]bool {
	critical := map[string]bool{}
	for _, e := range c.Extensions {
		critical[e.Id.String()] = e.Critical
	}
	return critical
}

func TestCertifyingTheFederalPKI(t *testing.T) {
	t.Parallel()
	dir, f := e2e.SharedData(t, "fpki"), catest.New(t)
	partners, err := pkifile.ReadCertificates(filepath.Join(dir, "CACertificatesValidatingToFederalCommonPolicyG2.p7b"))
	must(t, err)
	bridge, err := pkifile.ReadCertificate(filepath.Join(dir, "federal_bridge_ca_g4.cer"))
	must(t, err)
	for _, partner := range append(partners[:30], bridge) {
		out, _, err := f.CA.IssueCross(t.Context(), crossOrder(partner.Raw, ""))
		must(t, err)
		cert := parse(t, out.Certificate)
		if !bytes.Equal(cert.RawSubject, partner.RawSubject) || !bytes.Equal(cert.SubjectKeyId, partner.SubjectKeyId) {
			t.Errorf("%s was not copied", partner.Subject)
		}
		for id, want := range criticality(bridge) {
			if got, present := criticality(cert)[id]; partner == bridge && (!present || got != want) {
				t.Errorf("extension %s: present %v, critical %v", id, present, got)
			}
		}
	}
}

func TestCrossIssue(t *testing.T) {
	t.Parallel()
	f := catest.New(t, func(o *ca.Options) {
		o.Config.Epass.URL.Host, o.Config.Public.URL.Host = "epass.example.gov", "192.0.2.7:81"
	})
	withID := catest.Request(t, &x509.CertificateRequest{
		Subject: pkix.Name{CommonName: "Partner"}, ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 14}, Value: []byte{4, 2, 0xab, 0xcd}}},
	}).Raw
	for text, o := range map[string]ca.CrossOrder{
		"under our own":          crossOrder(catest.Request(t, &x509.CertificateRequest{Subject: pkix.Name{Organization: []string{"TEST"}, CommonName: "x"}}).Raw, ""),
		"name is empty":          crossOrder(named(t, "").Raw, ""),
		"is not a CA":            crossOrder(f.Issue(t).Raw, ""),
		"not the partner's own,": crossOrder(withID, `key_id = "01"`),
	} {
		_, _, err := f.CA.IssueCross(t.Context(), o)
		refused(t, err, "bad-partner", text)
	}

	order := crossOrder(withID, `permitted = ["dn:/CN=Partner", "dns:gov", "email:.gov", "uri:.gov", "ip:2001:db8::/32", "upn:mil"]
excluded = ["dns:*"]
policies = ["2.999.1"]
critical = { name_constraints = false, policy_mappings = true }`)
	order.DryRun = true
	_, planned, err := f.CA.IssueCross(t.Context(), order)
	must(t, err)
	if crosses, _ := f.CA.Crosses(t.Context()); len(crosses) != 0 {
		t.Error("a dry run stored something")
	}
	for _, want := range []string{"identifier ABCD", "under 2.999.2 or 2.999.1 count as under 2.999.1", "within ip:2001:db8::/32", "within upn:@mil", "within dns:* or dn:/O=Test or dns:epass.example.gov or ip:192.0.2.7/32 is refused", "name constraints are not critical"} {
		if !strings.Contains(strings.Join(planned, "\n"), want) {
			t.Errorf("no %q in %q", want, planned)
		}
	}
	order.DryRun = false
	out, _, err := f.CA.IssueCross(t.Context(), order)
	must(t, err)
	cert := parse(t, out.Certificate)
	if c := criticality(cert); c["2.5.29.30"] || !c["2.5.29.33"] || cert.PermittedIPRanges[0].String() != "2001:db8::/32" || cert.PermittedURIDomains[0] != ".gov" {
		t.Errorf("criticality %v, certificate %+v", c, cert)
	}

	// Renewal ends the warning, a hold can be undone, and leaving revokes both certificates.
	f.Advance(200 * day)
	must(t, f.CA.Maintain(t.Context()))
	if got := warnings(t, f); !strings.Contains(got, "cross-certificate partner (issued) expires") {
		t.Errorf("warnings %q", got)
	}
	out, _, err = f.CA.IssueCross(t.Context(), order)
	must(t, err)
	if got := warnings(t, f); got != "" || !strings.Contains(strings.Join(out.Notes, ""), "stays in force") {
		t.Errorf("warnings %q, notes %q", got, out.Notes)
	}
	for _, step := range []struct {
		reason ca.Reason
		state  string
	}{{ca.CertificateHold, "on-hold"}, {ca.RemoveFromCRL, "active"}, {ca.CessationOfOperation, "revoked"}, {ca.RemoveFromCRL, "revoked"}} {
		_, err := f.CA.RevokeCross(t.Context(), "partner", step.reason)
		must(t, err)
		crosses, err := f.CA.Crosses(t.Context())
		must(t, err)
		if len(crosses) != 2 || crosses[0].State != step.state || crosses[1].State != step.state {
			t.Errorf("after %s: %v", step.reason, crosses)
		}
	}
	_, err = f.CA.RevokeCross(t.Context(), "stranger", ca.Unspecified)
	refused(t, err, "unknown-partner", "stranger")
}
