package ca_test

import (
	"errors"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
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

	// An officer could do the above, so it does not bind a partner or an operator. An administrator's act does.
	out, _, err := f.CA.IssueCross(t.Context(), crossOrder(request.CSR.Raw, ""))
	must(t, err)
	_, _, err = f.CA.SetStatus(t.Context(), store.SerialOf(parse(t, out.Certificate).SerialNumber), ca.CACompromise)
	must(t, err)
	_, _, err = f.CA.IssueCross(t.Context(), crossOrder(request.CSR.Raw, ""))
	refused(t, err, "compromised-key", "")
	_, err = f.CA.SignOperator(t.Context(), "someone", request.CSR.PublicKey)
	refused(t, err, "compromised-key", "")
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
