package ocspcodec

import (
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
)

const (
	// MaxCertIDs is the most certificates that one request may ask about.
	MaxCertIDs = 20
	// MaxNonceSize is from RFC 9654 section 2.1.
	MaxNonceSize = 128
	// MaxRequestSize leaves room for a signed request with its chain.
	MaxRequestSize = 32 << 10
)

var (
	errEncoding  = errors.New("the OCSP message is not well-formed DER")
	errCritical  = errors.New("the OCSP message has an unknown critical extension")
	errNonceSize = fmt.Errorf("the OCSP nonce is not 1 to %d bytes long", MaxNonceSize)
	errNonces    = errors.New("the OCSP message has two nonces")
	errCount     = fmt.Errorf("the OCSP request does not name 1 to %d certificates", MaxCertIDs)
	errSize      = fmt.Errorf("the OCSP request is larger than %d bytes", MaxRequestSize)
)

// Request is an OCSPRequest.
type Request struct {
	CertIDs []CertID
	Nonce   []byte // nil if there is none
	// BareNonce is set for clients of RFC 2560, which put the nonce in the extension without an OCTET STRING of its
	// own. They compare the extension's bytes, so the answer must do the same.
	BareNonce bool
}

// ParseRequest decodes a request. A signature and a requestor's name are passed over unchecked.
func ParseRequest(der []byte) (Request, error) { return ParseRequestInto(nil, der) }

// ParseRequestInto is ParseRequest with ids as the storage for CertIDs. Given room, it does not allocate.
func ParseRequestInto(ids []CertID, raw []byte) (Request, error) {
	if len(raw) > MaxRequestSize {
		return Request{}, errSize
	}
	var outer, tbs, list cryptobyte.String
	if !der.ReadWhole(raw, &outer, asn1.SEQUENCE) || !outer.ReadASN1(&tbs, asn1.SEQUENCE) ||
		!outer.SkipOptionalASN1(explicit0) || !outer.Empty() ||
		!readVersion(&tbs) || !tbs.SkipOptionalASN1(explicit1) || !tbs.ReadASN1(&list, asn1.SEQUENCE) {
		return Request{}, errEncoding
	}
	for ids = ids[:0]; !list.Empty(); {
		if len(ids) == MaxCertIDs {
			return Request{}, errCount
		}
		var one cryptobyte.String
		var id CertID
		if !list.ReadASN1(&one, asn1.SEQUENCE) || !id.read(&one) {
			return Request{}, errEncoding
		}
		err := readExtensions(&one, explicit0, func(oid, _ []byte) (bool, error) { return string(oid) == oidServiceLocator, nil })
		if err != nil {
			return Request{}, err
		}
		if !one.Empty() {
			return Request{}, errEncoding
		}
		ids = append(ids, id)
	}
	var nonce []byte
	var bare bool
	err := readExtensions(&tbs, explicit2, func(oid, value []byte) (known bool, err error) {
		switch string(oid) {
		case oidNonce:
			if nonce != nil {
				return true, errNonces
			}
			nonce, bare, err = readNonce(value)
			return true, err
		case oidAcceptable:
			return acceptsBasic(value), nil
		}
		return string(oid) == oidPreferredSignature, nil
	})
	switch {
	case err != nil:
		return Request{}, err
	case !tbs.Empty():
		return Request{}, errEncoding
	case len(ids) == 0:
		return Request{}, errCount
	}
	return Request{CertIDs: ids, Nonce: nonce, BareNonce: bare}, nil
}

func readNonce(value []byte) (nonce []byte, bare bool, err error) {
	var inner cryptobyte.String
	if bare = !der.ReadWhole(value, &inner, asn1.OCTET_STRING); bare {
		inner = value
	}
	if len(inner) == 0 || len(inner) > MaxNonceSize {
		return nil, false, errNonceSize
	}
	return inner, bare, nil
}

// acceptsBasic reads AcceptableResponses (RFC 6960 section 4.4.3).
func acceptsBasic(value []byte) bool {
	var list, oid cryptobyte.String
	if !der.ReadWhole(value, &list, asn1.SEQUENCE) {
		return false
	}
	for list.ReadASN1(&oid, asn1.OBJECT_IDENTIFIER) {
		if string(oid) == oidBasic {
			return true
		}
	}
	return false
}

// Marshal encodes the request, unsigned.
func (r Request) Marshal() []byte {
	w := make(der.Writer, 0, 256)
	outer, tbs, list := w.Open(asn1.SEQUENCE), w.Open(asn1.SEQUENCE), w.Open(asn1.SEQUENCE)
	for _, id := range r.CertIDs {
		der.Put(&w, asn1.SEQUENCE, id.Raw)
	}
	w.Close(list)
	putNonce(&w, explicit2, r)
	w.Close(tbs, outer)
	return w
}
