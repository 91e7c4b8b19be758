package ca_test

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"math/big"
	"path/filepath"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/pki/ceremony"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/bolt"
	"github.com/epassca/epassca/internal/testkit/catest"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestRevocationStateMachine(t *testing.T) {
	t.Parallel()
	f := catest.New(t)
	catest.Check(t, 25, func(rt *rapid.T) {
		serial := store.SerialOf(f.Issue(t).SerialNumber)
		// The model: good is RemoveFromCRL.
		state, since := ca.RemoveFromCRL, time.Time{}
		reasons := rapid.SampledFrom([]ca.Reason{ca.CertificateHold, ca.CertificateHold, ca.RemoveFromCRL, ca.RemoveFromCRL, ca.Unspecified, ca.Superseded, ca.KeyCompromise})
		for _, reason := range rapid.SliceOfN(reasons, 1, 8).Draw(rt, "reasons") {
			f.Advance(time.Minute)
			before, err := f.Store.Counts(t.Context())
			must(t, err)
			_, changed, err := f.CA.SetStatus(t.Context(), serial, reason)
			allowed := reason == state || state == ca.RemoveFromCRL || state == ca.CertificateHold || reason == ca.KeyCompromise
			if allowed != (err == nil) || (err != nil && !errors.Is(err, ca.ErrRevoked)) || changed != (allowed && reason != state) {
				rt.Fatalf("%s after %s: changed %v, %v", reason, state, changed, err)
			}
			status, err := f.Store.Status(t.Context(), serial)
			must(t, err)
			if changed {
				if state == ca.RemoveFromCRL || reason == ca.RemoveFromCRL {
					since = status.Revocation.At
				}
				state = reason
			}
			after, err := f.Store.Counts(t.Context())
			must(t, err)
			if status.Revoked() != (state != ca.RemoveFromCRL) || (status.Revoked() && ca.Reason(status.Revocation.Reason) != state) ||
				!status.Revocation.At.Equal(since) || changed != (after.AuditEntries == before.AuditEntries+1) {
				rt.Fatalf("stored %+v, want %s since %s", status.Revocation, state, since)
			}
		}
	})
}

func TestRevokingTheCAsOwnCertificates(t *testing.T) {
	t.Parallel()
	f := catest.New(t)
	revoke := func(serial store.Serial, reason ca.Reason) error {
		_, _, err := f.CA.SetStatus(t.Context(), serial, reason)
		return err
	}
	issuing := f.CA.Issuer("issuing-1")
	refused(t, revoke(store.SerialOf(f.Issue(t).SerialNumber), ca.CACompromise), "bad-reason", "CA certificates")
	refused(t, revoke("\x01", ca.Unspecified), "unknown-certificate", "01")
	refused(t, revoke(store.SerialOf(f.CA.Anchors()[0].SerialNumber), ca.CACompromise), "root-not-revocable", "root")

	must(t, revoke(store.SerialOf(issuing.Responder.SerialNumber), ca.KeyCompromise))
	if cert, _ := f.CA.OCSPSigner(f.CA.Issuer("issuing-1")); cert.Equal(issuing.Responder) {
		t.Error("a revoked responder still signs")
	}
	must(t, f.CA.Maintain(t.Context()))
	if next := f.CA.Issuer("issuing-1").Responder; next == nil || string(next.SubjectKeyId) == string(issuing.Responder.SubjectKeyId) {
		t.Error("the revoked responder's key was not replaced")
	}

	must(t, revoke(store.SerialOf(issuing.Certificate.SerialNumber), ca.CACompromise))
	_, err := f.CA.SignEpass(t.Context(), "00", named(t, "a").PublicKey)
	refused(t, err, "no-issuer", "revoked")
}

func TestCompromisedKeyIsNeverCertifiedAgain(t *testing.T) {
	t.Parallel()
	f := catest.New(t)
	request := ca.Request{Profile: "client", CSR: named(t, "a")}
	var change store.Change
	for range 2 {
		signed, err := f.CA.Issue(t.Context(), request)
		must(t, err)
		_, err = f.CA.Revoke(t.Context(), &change, signed.Certificate, ca.KeyCompromise)
		must(t, err)
	}
	must(t, f.CA.Commit(t.Context(), &change))
	_, err := f.CA.Issue(t.Context(), request)
	refused(t, err, "compromised-key", change.Statuses[0].Serial.String())

	_, err = f.CA.SignEpass(t.Context(), "00", request.CSR.PublicKey)
	refused(t, err, "compromised-key", "")
	_, err = f.CA.Sign(t.Context(), ca.Request{Profile: ca.ProfileProgramSigning, CSR: request.CSR})
	refused(t, err, "compromised-key", "")
	spki := request.CSR.RawSubjectPublicKeyInfo
	_, err = f.CA.RollRoot(t.Context(), ca.RootRollover{Key: &ceremony.Key{ID: []byte{1}, Public: spki}, Ceremony: true}, noCRLs)
	refused(t, err, "compromised-key", "")
	_, _, err = f.CA.IssueCross(t.Context(), crossOrder(request.CSR.Raw, ""))
	refused(t, err, "compromised-key", "")
	_, err = f.CA.SignOperator(t.Context(), "someone", request.CSR.PublicKey)
	refused(t, err, "compromised-key", "")
}

func noCRLs(context.Context, *ca.Issuer) ([]ca.CRLDraft, error) { return nil, nil }

// compromise has a leaf issued for a request, and revokes it for keyCompromise.
func compromise(t *testing.T, a *ca.Authority, request []byte) string {
	t.Helper()
	csr, err := x509.ParseCertificateRequest(request)
	must(t, err)
	signed, err := a.Issue(t.Context(), ca.Request{Profile: "operator", CSR: csr, CommonName: "someone"})
	must(t, err)
	_, _, err = a.SetStatus(t.Context(), signed.Serial, ca.KeyCompromise)
	must(t, err)
	return signed.Serial.String()
}

func TestOnlyALeafsRevocationCanBeOverruled(t *testing.T) {
	t.Parallel()
	f := catest.New(t)
	order := crossOrder(named(t, "a").Raw, "")
	order.Overrule = compromise(t, f.CA, order.Partner)
	out, _, err := f.CA.IssueCross(t.Context(), order)
	must(t, err)
	cross := store.SerialOf(parse(t, out.Certificate).SerialNumber)
	_, _, err = f.CA.SetStatus(t.Context(), cross, ca.CACompromise)
	must(t, err)
	for _, order.Overrule = range []string{order.Overrule, cross.String()} {
		_, _, err = f.CA.IssueCross(t.Context(), order)
		refused(t, err, "compromised-key", cross.String())
	}
}

func TestCeremonyIsRefusedIfItsKeyWasCompromisedMeanwhile(t *testing.T) {
	t.Parallel()
	safe := softhsmtest.Open(t)
	f := catest.New(t, func(o *ca.Options) { o.RootToken = safe })
	f.Reopen(t)
	order := crossOrder(named(t, "a").Raw, "")
	order.Ceremony = true
	out, _, err := f.CA.IssueCross(t.Context(), order)
	must(t, err)
	result, err := ceremony.Sign(safe, *out.Ceremony)
	must(t, err)
	compromise(t, f.CA, order.Partner)
	_, err = f.CA.ImportCeremony(t.Context(), result)
	refused(t, err, "compromised-key", "")
}

func TestOnlyALinksRevocationKeepsARootFromBeingLinked(t *testing.T) {
	t.Parallel()
	f := catest.New(t)
	out, err := f.CA.RequestCross(t.Context(), "", false)
	must(t, err)
	compromise(t, f.CA, out.Request)
	_, err = f.CA.RollRoot(t.Context(), ca.RootRollover{}, noCRLs)
	must(t, err)
	for _, link := range f.CA.Links() {
		_, _, err = f.CA.SetStatus(t.Context(), store.SerialOf(link.SerialNumber), ca.CACompromise)
		must(t, err)
	}
	_, err = f.CA.RollRoot(t.Context(), ca.RootRollover{}, noCRLs)
	refused(t, err, "compromised-key", "")
	_, err = f.CA.RollRoot(t.Context(), ca.RootRollover{NoLinks: true}, noCRLs)
	must(t, err)
}

func TestCompromisedSubordinateKeyIsRefusedAndReplaced(t *testing.T) {
	t.Parallel()
	db, err := bolt.Create(filepath.Join(t.TempDir(), "db"))
	must(t, err)
	defer db.Close()
	a, err := ca.SetupSubordinate(t.Context(), ca.Options{Config: catest.Config(t), Store: db, Token: softhsmtest.Open(t)}, []byte("seed"))
	must(t, err)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	certify := func(serial int64, subject []byte, pub any, parent *x509.Certificate) *x509.Certificate {
		template := &x509.Certificate{
			SerialNumber: big.NewInt(serial), RawSubject: subject, NotBefore: time.Now().Add(-2 * day), NotAfter: time.Now().Add(3000 * day),
			IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		}
		der, err := x509.CreateCertificate(rand.Reader, template, cmp.Or(parent, template), pub, key)
		must(t, err)
		return parse(t, der)
	}
	root := certify(1, named(t, "outside").RawSubject, key.Public(), nil)
	answer := func() error {
		csr, err := x509.ParseCertificateRequest(a.Awaited())
		must(t, err)
		_, err = a.ImportIssuing(t.Context(), []*x509.Certificate{certify(2, csr.RawSubject, csr.PublicKey, root), root})
		return err
	}
	must(t, answer())
	_, err = a.RollIssuing(t.Context(), false)
	must(t, err)
	compromise(t, a, a.Awaited())
	refused(t, answer(), "compromised-key", "")
	_, err = a.RollIssuing(t.Context(), false)
	must(t, err)
	must(t, answer())
}

func TestResponderKeyIsDroppedIfAnEarlierCertificateWasCompromised(t *testing.T) {
	t.Parallel()
	f := catest.New(t)
	first := f.CA.Issuer("issuing-1").Responder
	f.Advance(16 * day)
	must(t, f.CA.Maintain(t.Context()))
	_, _, err := f.CA.SetStatus(t.Context(), store.SerialOf(first.SerialNumber), ca.KeyCompromise)
	must(t, err)
	f.Advance(16 * day)
	must(t, f.CA.Maintain(t.Context()))
	if string(f.CA.Issuer("issuing-1").Responder.SubjectKeyId) == string(first.SubjectKeyId) {
		t.Error("the key was certified again")
	}
}

func TestResponderRenewsAtHalfLife(t *testing.T) {
	t.Parallel()
	f := catest.New(t)
	first := f.CA.Issuer("issuing-1").Responder
	for _, renewed := range []bool{false, true} {
		f.Advance(14 * day)
		must(t, f.CA.Maintain(t.Context()))
		if now := f.CA.Issuer("issuing-1").Responder; now.Equal(first) == renewed || string(now.SubjectKeyId) != string(first.SubjectKeyId) {
			t.Errorf("renewed is not %v, or the key changed", renewed)
		}
	}
}

func TestParseReason(t *testing.T) {
	for text, want := range map[string]ca.Reason{"keyCompromise": 1, "key-compromise": 1, "CACOMPROMISE": 2, "hold": 6, "9": 9, "7": -1, "": -1, "lost": -1} {
		if got, err := ca.ParseReason(text); (err != nil) != (want < 0) || (err == nil && got != want) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}
