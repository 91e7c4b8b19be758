package ca_test

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/lint"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/token/seedkey"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestAdoptNamesWhyItRefuses(t *testing.T) {
	t.Parallel()
	f := catest.Blank(t)
	policy, err := x509.ParseOID("2.999.9")
	catest.Must(t, err)
	elsewhere, err := dn.Parse("/O=Elsewhere")
	catest.Must(t, err)
	refuses := func(want string, chain ...*x509.Certificate) {
		if _, err := ca.Adopt(t.Context(), f.Options, f.Seed, chain); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for want, edit := range map[string]func(*x509.Certificate){
		"CA:TRUE":                  func(c *x509.Certificate) { c.IsCA = false },
		"cRLSign":                  func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCertSign },
		"is valid only from":       func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Hour) },
		"Old does not have the po": func(c *x509.Certificate) { c.Policies = []x509.OID{policy} },
		"name constraints": func(c *x509.Certificate) {
			permitted := der.Element(der.Constructed(0), der.Sequence(der.Element(der.Constructed(4), elsewhere)))
			c.ExtraExtensions = []pkix.Extension{{Id: []int{2, 5, 29, 30}, Value: der.Sequence(permitted)}}
		},
	} {
		root, _ := f.OldRoot(t, []byte(want), edit)
		refuses(want, root)
	}
	replaceable, _ := f.OldRoot(t, seedkey.ID(f.Seed, "issuing-1"), nil)
	refuses("unfinished init", replaceable)
	one, _ := f.OldRoot(t, []byte("one"), nil)
	two, _ := f.OldRoot(t, []byte("two"), func(c *x509.Certificate) { c.Subject.CommonName = "Two" })
	refuses("the keys of 2 certificates", one, two)
}

// The root's name has a country in a UTF8String, which zlint refuses, and a BMPString.
func TestAnOddRootWithRoomForOneCA(t *testing.T) {
	t.Parallel()
	f := catest.Blank(t)
	name := der.Sequence([]byte("\x31\x0b\x30\x09\x06\x03\x55\x04\x06\x0c\x02CA\x31\x0d\x30\x0b\x06\x03\x55\x04\x03\x1e\x04\x00O\x00K"))
	root, _ := f.OldRoot(t, []byte("old"), func(c *x509.Certificate) { c.RawSubject, c.MaxPathLen = name, 1 })
	catest.Must(t, f.Adopt(t, root))
	f.Reopen(t)
	if !bytes.Equal(f.CA.Issuer("issuing-1").Certificate.RawIssuer, name) {
		t.Error("the name was encoded anew")
	}
	if lint.Certificate(f.CA.Issuer("issuing-1").Certificate.Raw) == nil {
		t.Error("the rules on the issuer's name are waived unasked")
	}
	out, err := f.CA.RollRoot(t.Context(), ca.RootRollover{}, nil)
	catest.Must(t, err)
	if links := f.CA.Links(); len(links) != 1 || !bytes.Equal(links[0].RawSubject, name) {
		t.Errorf("want only the new root's link to the old, got %d links", len(links))
	}
	if !slices.ContainsFunc(out.Notes, func(note string) bool { return strings.Contains(note, "path length") }) {
		t.Errorf("the notes are %q", out.Notes)
	}
	f.Token = softhsmtest.Open(t)
	_, err = ca.OpenStatusOnly(t.Context(), f.Options)
	catest.Must(t, err)
}

func TestASurvivingRootKeepsItsNumberAndItsCAsTheirNames(t *testing.T) {
	t.Parallel()
	lost := catest.New(t)
	_, err := lost.CA.RollRoot(t.Context(), ca.RootRollover{}, nil)
	catest.Must(t, err)
	f := catest.Blank(t, func(o *ca.Options) { o.RootToken = lost.Token })
	catest.Must(t, f.Adopt(t, lost.CA.Issuer("root-2").Certificate))
	issuing := f.CA.Issuer("issuing-1")
	if issuing.Parent != "root-2" || dn.Equal(issuing.Certificate.RawSubject, lost.CA.Issuer("issuing-1").Certificate.RawSubject) {
		t.Errorf("%s is under %s", dn.Format(issuing.Certificate.RawSubject), issuing.Parent)
	}
}

func TestNothingIsSignedOutsideTheChainsLimits(t *testing.T) {
	t.Parallel()
	f := catest.Blank(t)
	root, _ := f.OldRoot(t, []byte("old"), func(c *x509.Certificate) {
		c.PermittedDNSDomains, c.ExtKeyUsage = []string{"corp.example"}, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	})
	catest.Must(t, f.Adopt(t, root))
	f.Reopen(t)
	for _, c := range [][3]string{
		{"server", "www.corp.example", "<nil>"},
		{"server", "www.other.example", `"www.other.example" is not permitted by the name constraints of /O=Test/CN=Old`},
		{"client", "pc.corp.example", "clientAuth is not among the extended key usages of /O=Test/CN=Old"},
	} {
		csr := catest.Request(t, &x509.CertificateRequest{Subject: pkix.Name{CommonName: c[1]}, DNSNames: c[1:2]})
		if _, err := f.CA.Issue(t.Context(), ca.Request{Profile: c[0], CSR: csr}); !strings.Contains(fmt.Sprint(err), c[2]) {
			t.Errorf("got %v, want %s", err, c[2])
		}
	}
	key := catest.Request(t, &x509.CertificateRequest{}).PublicKey
	_, err := f.CA.SignAudit(t.Context(), key)
	catest.Must(t, err)
	listener, err := f.CA.IssueListener(t.Context(), key, ca.HostNames("ca.corp.example", "localhost"))
	if err != nil || bytes.Contains(listener.DER, []byte("localhost")) {
		t.Errorf("want a listener's certificate without localhost: %v", err)
	}
	if warnings, _ := f.CA.Warnings(t.Context()); !strings.Contains(fmt.Sprint(warnings), "[profiles.operator]") {
		t.Errorf("the warnings are %q", warnings)
	}
}
