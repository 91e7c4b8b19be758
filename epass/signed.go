package epass

import (
	"context"
	"crypto/ecdsa"
	"crypto/x509"
	"fmt"
	"strconv"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
)

var (
	errKeyChanged = fault.New(fault.Conflict, "key-changed", "the request is not signed by the epass's current key, for the account as it is now").
			WithHint("it was changed or renewed meanwhile: sign in again")
	errClientTooOld = fault.New(fault.Denied, "client-too-old", "this account accepts only changes signed with its key, which this client does not send; nothing was changed").
			WithHint("use a newer epassca, or open the service's page again")
)

// stateOf returns what a change's signature has to cover. No state comes twice, so no signature works twice.
func (s *Service) stateOf(a *account) holderapi.Bytes {
	return s.repo.hash("state", strconv.AppendUint([]byte(a.epass().MBUN), a.Changes, 10))
}

// authorize lets the password's proof change the account only together with the current key, unless the account has
// never seen a client that signs. One signature marks the account, when it is next saved.
func (s *Service) authorize(session *session, sig signature) error {
	if sig.current == "" {
		if session.SignedOnly {
			return errClientTooOld
		}
		return nil
	}
	pub, err := s.keyOf(session)
	if err != nil {
		return err
	} else if !holderapi.Verify(pub, holderapi.ChangeDigest(s.stateOf(session.account), sig.digest), sig.current) {
		return errKeyChanged
	}
	session.SignedOnly = true
	return nil
}

// mark makes the account of a signed login accept only signed changes.
func (s *Service) mark(ctx context.Context, session *session, sig signature) error {
	if session.SignedOnly || sig.current == "" {
		return nil
	}
	if err := s.authorize(session, sig); err != nil {
		return err
	}
	session.digest = session.LastRequest // whose sender may still be waiting for its answer
	return s.save(ctx, session, new(store.Change), "account.require-signatures", audit.Detail{})
}

// holds refuses a certificate that is not the one which the account names. Anyone who can write the database can
// replace a certificate's record.
func (e *epassRecord) holds(c store.Certificate) error {
	cert, err := x509.ParseCertificate(c.DER)
	serial := store.Serial(e.Serial)
	if err != nil || store.SerialOf(cert.SerialNumber) != serial || cert.Subject.CommonName != e.MBUN ||
		c.Serial != serial || c.MBUN != e.MBUN || (e.Digest != nil && !same(e.Digest, verifier(c.DER))) {
		return fmt.Errorf("the stored certificate %s is not that of its account", serial)
	}
	return nil
}

// keyOf returns the account's current key. The session's certificate has passed holds, but so would one with the
// same serial and subject around another key.
func (s *Service) keyOf(session *session) (*ecdsa.PublicKey, error) {
	c := session.certificate
	cert, err := x509.ParseCertificate(c.DER)
	if err != nil {
		return nil, err
	}
	// A revoked issuer will do: renewing is how a holder leaves it.
	issuer := s.ca.Issuer(c.Issuer)
	pub, ok := cert.PublicKey.(*ecdsa.PublicKey)
	if !ok || issuer == nil || issuer.Certificate.CheckSignature(cert.SignatureAlgorithm, cert.RawTBSCertificate, cert.Signature) != nil {
		return nil, fmt.Errorf("the stored certificate %s is not an epass that its issuer signed", c.Serial)
	}
	return pub, nil
}
