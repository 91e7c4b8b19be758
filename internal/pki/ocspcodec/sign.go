package ocspcodec

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
)

// The whole of each unsigned response (RFC 6960 section 4.2.1). Callers must not change them.
var (
	MalformedRequest = []byte{0x30, 3, 0x0a, 1, 1}
	InternalError    = []byte{0x30, 3, 0x0a, 1, 2}
	TryLater         = []byte{0x30, 3, 0x0a, 1, 3}
	Unauthorized     = []byte{0x30, 3, 0x0a, 1, 6}
)

// Status is a CertStatus. The zero value is Unknown, so that nothing is good by omission.
type Status int

// The statuses.
const (
	Unknown Status = iota
	Good
	Revoked
)

func (s Status) String() string {
	switch s {
	case Good:
		return "good"
	case Revoked:
		return "revoked"
	}
	return "unknown"
}

const (
	tagGood    = asn1.Tag(0x80)
	tagRevoked = explicit1
	tagUnknown = asn1.Tag(0x82)
)

// Single is the answer about one certificate. Times are encoded in whole seconds, rounded down.
type Single struct {
	CertID     CertID
	Status     Status
	RevokedAt  time.Time
	Reason     int // a CRLReason; 0, unspecified, is left out
	ThisUpdate time.Time
	NextUpdate time.Time // left out if zero
}

// Signer makes responses. It is safe for concurrent use if its key is.
type Signer struct {
	key       crypto.Signer
	hash      crypto.Hash
	algorithm string // the content of the AlgorithmIdentifier
	keyHash   []byte
	cert      []byte // nil if it is not included
}

// NewSigner returns a signer that is identified by its key's hash, as RFC 5019 section 2.2.2 prefers. A delegated
// responder sets includeCert; a CA that signs for itself need not.
func NewSigner(key crypto.Signer, cert *x509.Certificate, includeCert bool) (*Signer, error) {
	const ecdsaWithSHA2 = "\x06\x08\x2a\x86\x48\xce\x3d\x04\x03"
	s := &Signer{key: key, keyHash: sum(crypto.SHA1, keyBits(cert))}
	var matches bool
	switch public := cert.PublicKey.(type) {
	case *rsa.PublicKey:
		matches = public.Equal(key.Public())
		s.hash, s.algorithm = crypto.SHA256, "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0b\x05\x00"
	case *ecdsa.PublicKey:
		matches = public.Equal(key.Public())
		switch bits := public.Params().BitSize; {
		case bits <= 256:
			s.hash, s.algorithm = crypto.SHA256, ecdsaWithSHA2+"\x02"
		case bits <= 384:
			s.hash, s.algorithm = crypto.SHA384, ecdsaWithSHA2+"\x03"
		default:
			s.hash, s.algorithm = crypto.SHA512, ecdsaWithSHA2+"\x04"
		}
	default:
		return nil, fmt.Errorf("an OCSP responder's key must be RSA or ECDSA, not %v", cert.PublicKeyAlgorithm)
	}
	if !matches {
		return nil, errors.New("the OCSP responder's certificate is for another key")
	}
	if includeCert {
		s.cert = cert.Raw
	}
	return s, nil
}

// Sign returns a whole OCSPResponse that gives singles and echoes req's nonce. It shares no memory with its
// arguments. An error from the key is wrapped.
func (s *Signer) Sign(req Request, producedAt time.Time, singles []Single) ([]byte, error) {
	if len(singles) == 0 {
		return nil, errors.New("an OCSP response needs at least one answer")
	}
	// Responses are cached, so the buffer is sized closely.
	size := 220 + len(s.cert) + len(req.Nonce)
	for i := range singles {
		size += 70 + len(singles[i].CertID.Raw)
	}
	w := make(der.Writer, 0, size)
	response := w.Open(asn1.SEQUENCE)
	der.Put(&w, asn1.ENUM, "\x00")
	wrapper, typed := w.Open(explicit0), w.Open(asn1.SEQUENCE)
	der.Put(&w, asn1.OBJECT_IDENTIFIER, oidBasic)
	octets, basic := w.Open(asn1.OCTET_STRING), w.Open(asn1.SEQUENCE)

	data, responder := w.Open(asn1.SEQUENCE), w.Open(explicit2)
	der.Put(&w, asn1.OCTET_STRING, s.keyHash)
	w.Close(responder)
	w.GeneralizedTime(producedAt)
	list := w.Open(asn1.SEQUENCE)
	for i := range singles {
		if err := putSingle(&w, &singles[i]); err != nil {
			return nil, err
		}
	}
	w.Close(list)
	putNonce(&w, explicit1, req)
	w.Close(data)

	signature, err := s.key.Sign(rand.Reader, sum(s.hash, w[basic:]), s.hash)
	if err != nil {
		return nil, fmt.Errorf("signing an OCSP response: %w", err)
	}
	der.Put(&w, asn1.SEQUENCE, s.algorithm)
	bits := w.Open(asn1.BIT_STRING)
	w = append(append(w, 0), signature...)
	w.Close(bits)
	if s.cert != nil {
		certs := w.Open(explicit0)
		der.Put(&w, asn1.SEQUENCE, s.cert)
		w.Close(certs)
	}
	w.Close(basic, octets, typed, wrapper, response)
	return w, nil
}

func putSingle(w *der.Writer, s *Single) error {
	if len(s.CertID.Raw) == 0 || s.ThisUpdate.IsZero() || (!s.NextUpdate.IsZero() && s.NextUpdate.Before(s.ThisUpdate)) {
		return errors.New("an OCSP answer needs a CertID, and a thisUpdate that is not after its nextUpdate")
	}
	whole := w.Open(asn1.SEQUENCE)
	*w = append(*w, s.CertID.Raw...)
	switch s.Status {
	case Good:
		der.Put(w, tagGood, "")
	case Revoked:
		if s.RevokedAt.IsZero() || s.Reason < 0 || s.Reason == 7 || s.Reason > 10 { // RFC 5280 section 5.3.1
			return errors.New("an OCSP revocation needs a time and a defined reason")
		}
		info := w.Open(tagRevoked)
		w.GeneralizedTime(s.RevokedAt)
		if s.Reason != 0 {
			*w = append(*w, byte(explicit0), 3, byte(asn1.ENUM), 1, byte(s.Reason))
		}
		w.Close(info)
	default:
		der.Put(w, tagUnknown, "")
	}
	w.GeneralizedTime(s.ThisUpdate)
	if !s.NextUpdate.IsZero() {
		next := w.Open(explicit0)
		w.GeneralizedTime(s.NextUpdate)
		w.Close(next)
	}
	w.Close(whole)
	return nil
}
