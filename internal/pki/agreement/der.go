package agreement

import (
	"crypto/x509"
	"encoding/asn1"

	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
)

// crypto/x509 writes none of these extensions in full.
var (
	oidNameConstraints   = asn1.ObjectIdentifier{2, 5, 29, 30}
	oidPolicies          = asn1.ObjectIdentifier{2, 5, 29, 32}
	oidPolicyMappings    = asn1.ObjectIdentifier{2, 5, 29, 33}
	oidPolicyConstraints = asn1.ObjectIdentifier{2, 5, 29, 36}
	oidInhibitAnyPolicy  = asn1.ObjectIdentifier{2, 5, 29, 54}
)

func encodeOID(oid x509.OID) []byte {
	content, _ := oid.MarshalBinary() // never fails
	return der.Element(tag.OBJECT_IDENTIFIER, content)
}

// optional returns content under the tag [n], or nothing if content is nil.
func optional(n tag.Tag, content []byte) []byte {
	if content == nil {
		return nil
	}
	return der.Element(der.Constructed(n), content)
}

// skipCerts returns a count of certificates under t, or nothing if there is no limit.
func skipCerts(t tag.Tag, count *int) []byte {
	if count == nil {
		return nil
	}
	return der.Uint(t, uint64(*count))
}

// Pair returns the CertificatePair of RFC 4523, section 2.3. Either certificate may be nil.
func Pair(issuedToUs, issuedByUs []byte) []byte {
	return der.Sequence(optional(0, issuedToUs), optional(1, issuedByUs))
}
