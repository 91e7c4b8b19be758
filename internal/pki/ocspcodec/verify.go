package ocspcodec

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/sigcheck"
)

const (
	// ClockSkew is how far a responder's clock may be ahead of the client's.
	ClockSkew = 5 * time.Minute
	// openEndedLife is how long an answer without nextUpdate is believed.
	openEndedLife = time.Hour
)

var oidNoCheck = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 5}

var (
	// ErrNotCovered means that the response says nothing about the certificate.
	ErrNotCovered = errors.New("the OCSP response is about another certificate")
	// ErrNotCurrent means that the answer is authentic but does not hold at the time asked about.
	ErrNotCurrent = errors.New("the OCSP response is not current")
)

// Query is what a client expects of a response.
type Query struct {
	// Issuer issued the certificate. Only RawSubject and RawSubjectPublicKeyInfo are used.
	Issuer *x509.Certificate
	Serial *big.Int
	Now    time.Time
	// Nonce, if set, must be echoed.
	Nonce []byte
	// Legacy allows signatures with SHA-1 or with RSA keys under 2048 bits.
	Legacy bool
}

// Answer is an authentic Single.
type Answer struct {
	Single
	// Responder is the delegate that signed, or nil if the issuer did.
	Responder *x509.Certificate
	// CheckResponder is set if the delegate lacks id-pkix-ocsp-nocheck, so that its own status is the caller's to
	// check (RFC 6960 section 4.2.2.2.1).
	CheckResponder bool
}

// Verify applies RFC 6960 section 3.2 and returns the answer about q's certificate. With ErrNotCurrent it returns
// the answer too, because a revocation does not lapse.
func (r *Response) Verify(q Query) (Answer, error) {
	single := r.find(q)
	if single == nil {
		return Answer{}, ErrNotCovered
	}
	responder, err := r.authenticate(q)
	if err != nil {
		return Answer{}, err
	}
	if q.Nonce != nil && !bytes.Equal(q.Nonce, r.Nonce) {
		return Answer{}, errors.New("the OCSP response does not echo the nonce")
	}
	a := Answer{Single: *single, Responder: responder, CheckResponder: responder != nil}
	if responder != nil {
		for _, ext := range responder.Extensions {
			a.CheckResponder = a.CheckResponder && !ext.Id.Equal(oidNoCheck)
		}
	}
	switch {
	case a.ThisUpdate.After(q.Now.Add(ClockSkew)):
		return a, fmt.Errorf("%w: it starts at %s", ErrNotCurrent, a.ThisUpdate.Format(time.RFC3339))
	case q.Now.After(a.Expiry()):
		return a, fmt.Errorf("%w: it lapsed at %s", ErrNotCurrent, a.Expiry().Format(time.RFC3339))
	}
	return a, nil
}

// Expiry is the last moment at which the answer is current.
func (s Single) Expiry() time.Time {
	if s.NextUpdate.IsZero() {
		return s.ThisUpdate.Add(openEndedLife)
	}
	return s.NextUpdate
}

// find returns the answer about q's certificate; of several, the worst.
func (r *Response) find(q Query) (found *Single) {
	serial := SerialOctets(q.Serial)
	for i := range r.Singles {
		s := &r.Singles[i]
		if id := s.CertID; id.Hash != 0 && bytes.Equal(id.Serial, serial) &&
			bytes.Equal(id.NameHash, sum(id.Hash, q.Issuer.RawSubject)) && bytes.Equal(id.KeyHash, sum(id.Hash, keyBits(q.Issuer))) &&
			(found == nil || found.Status == Good || s.Status == Revoked) {
			found = s
		}
	}
	return found
}

func (r *Response) names(cert *x509.Certificate) bool {
	if r.responderName != nil {
		return dn.Equal(r.responderName, cert.RawSubject)
	}
	return bytes.Equal(r.responderKey, sum(crypto.SHA1, keyBits(cert)))
}

// authenticate checks that the issuer or its delegate signed (RFC 6960 section 4.2.2.2), and returns the delegate.
func (r *Response) authenticate(q Query) (*x509.Certificate, error) {
	err := errors.New("its signer is neither the issuer nor a certificate that it includes")
	if r.names(q.Issuer) {
		if err = r.signed.Verify(q.Issuer.RawSubjectPublicKeyInfo, q.Legacy); err == nil {
			return nil, nil
		}
	}
	for _, raw := range r.Certificates {
		cert, parseErr := x509.ParseCertificate(raw)
		if parseErr != nil || !r.names(cert) || bytes.Equal(keyBits(cert), keyBits(q.Issuer)) {
			continue
		}
		if err = checkDelegate(cert, q); err != nil {
			continue
		}
		if err = r.signed.Verify(cert.RawSubjectPublicKeyInfo, q.Legacy); err == nil {
			return cert, nil
		}
	}
	return nil, fmt.Errorf("the OCSP response is not authentic: %w", err)
}

func checkDelegate(cert *x509.Certificate, q Query) error {
	var in cryptobyte.String
	var signed sigcheck.Signed
	switch {
	case !der.ReadWhole(cert.Raw, &in, cbasn1.SEQUENCE) || !signed.Read(&in), !dn.Equal(cert.RawIssuer, q.Issuer.RawSubject):
		return errors.New("the responder's certificate is from another issuer")
	case !slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning),
		cert.KeyUsage != 0 && cert.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) == 0:
		return errors.New("the responder's certificate is not for OCSP signing")
	case q.Now.Add(ClockSkew).Before(cert.NotBefore), q.Now.After(cert.NotAfter):
		return errors.New("the responder's certificate has expired or is not yet valid")
	case slices.ContainsFunc(cert.UnhandledCriticalExtensions, func(oid asn1.ObjectIdentifier) bool { return !oid.Equal(oidNoCheck) }):
		return errors.New("the responder's certificate has an unknown critical extension")
	}
	if err := signed.Verify(q.Issuer.RawSubjectPublicKeyInfo, q.Legacy); err != nil {
		return fmt.Errorf("on the responder's certificate, %w", err)
	}
	return nil
}
