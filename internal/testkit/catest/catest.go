// Package catest makes a CA on a real token and store, for tests that run in one process.
package catest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"sync/atomic"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/store/bolt"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// Fixture is a CA and its parts.
type Fixture struct {
	ca.Options
	CA   *ca.Authority
	Seed []byte
	skew atomic.Int64
}

// ConfigText returns the configuration that init would write.
func ConfigText(t testing.TB) string {
	t.Helper()
	text, err := config.Render(config.Choices{
		TokenURI:  "pkcs11:token=test",
		PublicURL: config.URL{Scheme: "http", Host: "127.0.0.1:1"}, EpassURL: config.URL{Scheme: "https", Host: "127.0.0.1:2"},
		BaseName: "/O=Test", Policies: []string{"2.999.1"},
		RootAlgorithm: hsm.P384, IssuingAlgorithm: hsm.P256, RootValidity: period.Years(25), IssuingValidity: period.Years(10),
	})
	Must(t, err)
	return text
}

// Config returns that configuration for a new directory.
func Config(t testing.TB) *config.Config {
	t.Helper()
	cfg, err := config.Parse(t.TempDir(), ConfigText(t))
	Must(t, err)
	return cfg
}

// New sets up a CA. Each of edits may first change the configuration, or put in a token of its own.
func New(t testing.TB, edits ...func(*ca.Options)) *Fixture {
	t.Helper()
	f := Blank(t, edits...)
	var err error
	f.CA, err = ca.Setup(t.Context(), f.Options, f.Seed)
	Must(t, err)
	return f
}

// Blank is New without the CA.
func Blank(t testing.TB, edits ...func(*ca.Options)) *Fixture {
	t.Helper()
	f := &Fixture{Seed: []byte(rand.Text())}
	f.Config = Config(t)
	f.Now = func() time.Time { return time.Now().Add(time.Duration(f.skew.Load())) }
	db, err := bolt.Create(f.Config.Path(f.Config.Database.Path))
	Must(t, err)
	t.Cleanup(func() { Must(t, db.Close()) })
	f.Store = db
	for _, edit := range edits {
		edit(&f.Options)
	}
	if f.Token == nil {
		f.Token = softhsmtest.Open(t)
	}
	return f
}

// Advance moves the CA's clock.
func (f *Fixture) Advance(d time.Duration) { f.skew.Add(int64(d)) }

// Reopen replaces the CA by one opened from the store, as the daemon would after a restart.
func (f *Fixture) Reopen(t testing.TB) {
	t.Helper()
	f.RootToken = nil
	var err error
	f.CA, err = ca.Open(t.Context(), f.Options)
	Must(t, err)
}

// Issue returns a new server certificate.
func (f *Fixture) Issue(t testing.TB) *x509.Certificate {
	t.Helper()
	signed, err := f.CA.Issue(t.Context(), ca.Request{Profile: "server", CSR: Request(t, &x509.CertificateRequest{
		Subject: pkix.Name{CommonName: "www.example.test"},
	})})
	Must(t, err)
	cert, err := x509.ParseCertificate(signed.DER)
	Must(t, err)
	return cert
}

// Request signs template with a new P-256 key.
func Request(t testing.TB, template *x509.CertificateRequest) *x509.CertificateRequest {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	der, err := x509.CreateCertificateRequest(rand.Reader, template, key)
	Must(t, err)
	csr, err := x509.ParseCertificateRequest(der)
	Must(t, err)
	return csr
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
