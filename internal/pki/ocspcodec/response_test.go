package ocspcodec

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"math/big"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func openssl(t *testing.T, args string) string {
	t.Helper()
	out, err := exec.Command("openssl", strings.Fields(args)...).CombinedOutput()
	if err != nil {
		t.Fatalf("openssl %s: %v\n%s", args, err, out)
	}
	return string(out)
}

func write(t *testing.T, name string, data []byte) {
	t.Helper()
	if err := os.WriteFile(name, data, 0o600); err != nil {
		t.Fatal(err)
	}
}

type party struct {
	key  crypto.Signer
	cert *x509.Certificate
}

// newParty makes a CA, or with an issuer its delegated responder.
func newParty(issuer *party, key crypto.Signer, edits ...func(*x509.Certificate)) *party {
	if key == nil {
		key = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	}
	c := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour)}
	if issuer == nil {
		c.Subject.CommonName, c.IsCA, c.BasicConstraintsValid = "CA", true, true
		issuer = &party{key, c}
	} else {
		c.Subject.CommonName, c.ExtKeyUsage = "responder", []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}
	}
	for _, edit := range edits {
		edit(c)
	}
	return &party{key, must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, c, issuer.cert, key.Public(), issuer.key))))}
}

func (p *party) save(t *testing.T, name string) {
	write(t, name, append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p.cert.Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(p.key))})...))
}

func (p *party) good(ca *party, req Request) []byte {
	now := time.Now()
	single := Single{CertID: NewCertID(crypto.SHA256, ca.cert, big.NewInt(1)), Status: Good, ThisUpdate: now, NextUpdate: now.Add(time.Hour)}
	return must(must(NewSigner(p.key, p.cert, p != ca)).Sign(req, now, []Single{single}))
}

func TestOpenSSLAcceptsOurResponses(t *testing.T) {
	t.Chdir(t.TempDir())
	ca := newParty(nil, nil)
	ca.save(t, "ca")
	const ask = "ocsp -issuer ca -serial 1 -sha256 -serial 0x80 -sha512 -serial 3"
	openssl(t, ask+" -signer ca -reqout req")
	req := must(ParseRequest(must(os.ReadFile("req"))))
	if want := NewCertID(crypto.SHA256, ca.cert, big.NewInt(0x80)); !bytes.Equal(req.CertIDs[1].Raw, want.Raw) {
		t.Errorf("OpenSSL's CertID is %x, ours %x", req.CertIDs[1].Raw, want.Raw)
	}
	now := time.Now()
	var singles []Single
	for i, status := range []Status{Good, Revoked, Unknown} {
		singles = append(singles, Single{req.CertIDs[i], status, now, 1, now, now.Add(time.Hour)})
	}
	for _, p := range []*party{
		ca, newParty(ca, nil), newParty(ca, must(rsa.GenerateKey(rand.Reader, 2048))),
		newParty(ca, must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))),
	} {
		write(t, "resp", must(must(NewSigner(p.key, p.cert, p != ca)).Sign(req, now, singles)))
		if out := openssl(t, "ocsp -CAfile ca -verify_other ca -reqin req -respin resp"); strings.TrimSpace(out) != "Response verify OK" {
			t.Errorf("with the nonce: %s", out)
		}
		out := openssl(t, ask+" -CAfile ca -no_nonce -respin resp")
		for _, want := range []string{"verify OK", "1: good", "0x80: revoked", "keyCompromise", "3: unknown"} {
			if !strings.Contains(out, want) {
				t.Errorf("no %q in %s", want, out)
			}
		}
	}
}

func TestWeAcceptOpenSSLsResponses(t *testing.T) {
	t.Chdir(t.TempDir())
	ca := newParty(nil, nil)
	ca.save(t, "ca")
	newParty(ca, nil).save(t, "delegate")
	write(t, "index", []byte("R\t491231000000Z\t200102030405Z,superseded\t80\tunknown\t/CN=x\n"))
	q := Query{Issuer: ca.cert, Serial: big.NewInt(0x80), Now: time.Now(), Nonce: []byte("nonce")}
	write(t, "req", Request{CertIDs: []CertID{NewCertID(crypto.SHA1, ca.cert, q.Serial)}, Nonce: q.Nonce}.Marshal())
	for _, signer := range []string{"ca", "ca -resp_no_certs -resp_key_id", "delegate -ndays 1", "delegate -resp_key_id"} {
		openssl(t, "ocsp -index index -CA ca -reqin req -respout resp -rsigner "+signer)
		q.Now = time.Now()
		a, err := must(ParseResponse(must(os.ReadFile("resp")))).Verify(q)
		if err != nil || a.Status != Revoked || a.Reason != 4 || a.RevokedAt.Year() != 2020 || a.CheckResponder != (signer[0] == 'd') {
			t.Errorf("%s: %+v, %v", signer, a, err)
		}
	}
}

func TestVerifyRefuses(t *testing.T) {
	ca, twin := newParty(nil, nil), newParty(nil, nil)
	delegate := func(edit func(*x509.Certificate)) []byte { return newParty(ca, nil, edit).good(ca, Request{}) }
	good := ca.good(ca, Request{Nonce: []byte("a")})
	for _, c := range []struct {
		want string
		der  []byte
		edit func(*Query)
	}{
		{"another certificate", good, func(q *Query) { q.Serial = big.NewInt(2) }},
		{"another certificate", good, func(q *Query) { q.Issuer = twin.cert }},
		{"nonce", good, func(q *Query) { q.Nonce = []byte("b") }},
		{"lapsed", good, func(q *Query) { q.Now = q.Now.Add(2 * time.Hour) }},
		{"starts at", good, func(q *Query) { q.Now = q.Now.Add(-time.Hour) }},
		{"signature is wrong", bytes.Replace(good, []byte("\x04\x03\x04\x01a"), []byte("\x04\x03\x04\x01b"), 1), nil},
		{"signature is wrong", newParty(twin, nil).good(ca, Request{}), nil},
		{"not for OCSP", twin.good(ca, Request{}), nil},
		{"not for OCSP", delegate(func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageAny} }), nil},
		{"expired", delegate(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }), nil},
		{"critical", delegate(func(c *x509.Certificate) { c.ExtraExtensions = []pkix.Extension{{Id: []int{2, 999}, Critical: true}} }), nil},
	} {
		q := Query{Issuer: ca.cert, Serial: big.NewInt(1), Now: time.Now()}
		if c.edit != nil {
			c.edit(&q)
		}
		if _, err := must(ParseResponse(c.der)).Verify(q); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
	for name, der := range map[string][]byte{"malformedRequest": MalformedRequest, "internalError": InternalError, "tryLater": TryLater, "unauthorized": Unauthorized} {
		_, err := ParseResponse(der)
		if _, ok := errors.AsType[ResponseError](err); !ok || !strings.HasSuffix(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := NewSigner(twin.key, ca.cert, false); err == nil {
		t.Error("a signer was made with another's certificate")
	}
}

func TestABareNonceIsEchoedBare(t *testing.T) {
	ca := newParty(nil, nil)
	if der := ca.good(ca, Request{Nonce: []byte("old"), BareNonce: true}); !bytes.Contains(der, []byte(extension(oidNonce, false, "old"))) {
		t.Errorf("got %x", der)
	}
}

func FuzzResponse(f *testing.F) {
	ca := newParty(nil, nil)
	f.Add(ca.good(ca, Request{Nonce: []byte("nonce")}))
	f.Add(newParty(ca, nil).good(ca, Request{}))
	f.Fuzz(func(t *testing.T, der []byte) {
		r, err := ParseResponse(der)
		if err != nil {
			return
		}
		for serial := range int64(3) {
			a, err := r.Verify(Query{Issuer: ca.cert, Serial: big.NewInt(serial), Now: time.Now()})
			if err == nil && (serial != 1 || a.Status != Good) {
				t.Fatalf("an answer that was never signed passed: %+v", a)
			}
		}
	})
}
