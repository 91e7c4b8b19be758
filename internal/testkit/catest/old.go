package catest

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"math/big"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
)

// OldRoot makes a root outside any appliance, with its key under id in the fixture's token. edit may be nil.
func (f *Fixture) OldRoot(t testing.TB, id []byte, edit func(*x509.Certificate)) (*x509.Certificate, crypto.Signer) {
	t.Helper()
	pub, err := f.Token.GenerateKey(id, "old", hsm.P256, hsm.Sign)
	Must(t, err)
	key, err := f.Token.Signer(id, pub)
	Must(t, err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{Organization: []string{"Test"}, CommonName: "Old"},
		NotBefore: time.Now().AddDate(-1, 0, 0), NotAfter: time.Now().AddDate(20, 0, 0), IsCA: true, BasicConstraintsValid: true, MaxPathLen: -1,
	}
	if edit != nil {
		edit(template)
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, pub, key)
	Must(t, err)
	cert, err := x509.ParseCertificate(der)
	Must(t, err)
	return cert, key
}

// Adopt gives a Blank fixture its CA.
func (f *Fixture) Adopt(t testing.TB, chain ...*x509.Certificate) error {
	setup, err := ca.Adopt(t.Context(), f.Options, f.Seed, chain)
	if err == nil {
		f.CA, err = setup(t.Context(), f.Options, f.Seed)
	}
	return err
}
