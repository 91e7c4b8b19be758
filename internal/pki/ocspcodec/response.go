package ocspcodec

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/sigcheck"
)

// Limits on a response that a client reads.
const (
	MaxResponseSize = 256 << 10
	maxCertificates = 16
)

// ResponseError is an OCSPResponseStatus other than successful.
type ResponseError int

func (e ResponseError) Error() string {
	names := map[ResponseError]string{1: "malformedRequest", 2: "internalError", 3: "tryLater", 5: "sigRequired", 6: "unauthorized"}
	if name, ok := names[e]; ok {
		return "the OCSP responder said " + name
	}
	return fmt.Sprintf("the OCSP responder gave status %d", int(e))
}

// Response is a BasicOCSPResponse. Nothing in it can be believed before Verify.
type Response struct {
	Raw          []byte
	ProducedAt   time.Time
	Singles      []Single
	Nonce        []byte
	Certificates [][]byte

	signed        sigcheck.Signed
	responderName []byte // one of these two is set
	responderKey  []byte
}

// ParseResponse decodes an OCSPResponse. An unsuccessful one gives a ResponseError.
func ParseResponse(raw []byte) (*Response, error) {
	if len(raw) > MaxResponseSize {
		return nil, fmt.Errorf("the OCSP response is larger than %d bytes", MaxResponseSize)
	}
	var in, oid, certs cryptobyte.String
	var status int
	if !der.ReadWhole(raw, &in, asn1.SEQUENCE) || !in.ReadASN1Enum(&status) {
		return nil, errEncoding
	}
	if status != 0 {
		return nil, ResponseError(status)
	}
	if !der.ReadWhole(in, &in, explicit0) || !der.ReadWhole(in, &in, asn1.SEQUENCE) || !in.ReadASN1(&oid, asn1.OBJECT_IDENTIFIER) {
		return nil, errEncoding
	}
	if string(oid) != oidBasic {
		return nil, errors.New("the OCSP response is not of the basic type")
	}
	r := &Response{Raw: raw}
	if !der.ReadWhole(in, &in, asn1.OCTET_STRING) || !der.ReadWhole(in, &in, asn1.SEQUENCE) || !r.signed.Read(&in) ||
		(!in.Empty() && (!der.ReadWhole(in, &certs, explicit0) || !der.ReadWhole(certs, &certs, asn1.SEQUENCE))) {
		return nil, errEncoding
	}
	for !certs.Empty() {
		var cert cryptobyte.String
		if !certs.ReadASN1Element(&cert, asn1.SEQUENCE) {
			return nil, errEncoding
		}
		if r.Certificates = append(r.Certificates, cert); len(r.Certificates) > maxCertificates {
			return nil, fmt.Errorf("the OCSP response holds more than %d certificates", maxCertificates)
		}
	}
	if err := r.readData(); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Response) readData() error {
	var in, responder, list cryptobyte.String
	var tag asn1.Tag
	if !der.ReadWhole(r.signed.TBS, &in, asn1.SEQUENCE) || !readVersion(&in) || !in.ReadAnyASN1(&responder, &tag) ||
		!readTime(&in, &r.ProducedAt) || !in.ReadASN1(&list, asn1.SEQUENCE) {
		return errEncoding
	}
	if tag == explicit1 {
		r.responderName = responder
	} else if tag != explicit2 || !der.ReadWhole(responder, (*cryptobyte.String)(&r.responderKey), asn1.OCTET_STRING) {
		return errEncoding
	}
	for !list.Empty() {
		var s Single
		if err := s.read(&list); err != nil {
			return err
		}
		r.Singles = append(r.Singles, s)
	}
	err := readExtensions(&in, explicit1, func(oid, value []byte) (known bool, err error) {
		if string(oid) != oidNonce {
			return false, nil
		}
		if r.Nonce != nil {
			return true, errNonces
		}
		r.Nonce, _, err = readNonce(value)
		return true, err
	})
	if err == nil && !in.Empty() {
		return errEncoding
	}
	return err
}

func (s *Single) read(list *cryptobyte.String) error {
	var in, status, next cryptobyte.String
	var tag asn1.Tag
	if !list.ReadASN1(&in, asn1.SEQUENCE) || !s.CertID.read(&in) || !in.ReadAnyASN1(&status, &tag) || !readTime(&in, &s.ThisUpdate) ||
		(in.PeekASN1Tag(explicit0) && (!in.ReadASN1(&next, explicit0) || !readTime(&next, &s.NextUpdate) || !next.Empty())) {
		return errEncoding
	}
	switch {
	case tag == tagGood && status.Empty():
		s.Status = Good
	case tag == tagUnknown && status.Empty():
		s.Status = Unknown
	case tag == tagRevoked && readTime(&status, &s.RevokedAt) &&
		(status.Empty() || (der.ReadWhole(status, &status, explicit0) && status.ReadASN1Enum(&s.Reason))):
		s.Status = Revoked
	default:
		return errEncoding
	}
	err := readExtensions(&in, explicit1, func(_, _ []byte) (bool, error) { return false, nil })
	if err == nil && !in.Empty() {
		return errEncoding
	}
	return err
}

// readTime reads a GeneralizedTime, allowing the fractions of a second that some responders write.
func readTime(in *cryptobyte.String, out *time.Time) bool {
	var text cryptobyte.String
	if !in.ReadASN1(&text, asn1.GeneralizedTime) {
		return false
	}
	t, err := time.Parse("20060102150405Z", string(text))
	*out = t
	return err == nil
}
