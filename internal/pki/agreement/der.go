package agreement

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"
)

// crypto/x509 writes none of these extensions in full.
var (
	oidNameConstraints   = asn1.ObjectIdentifier{2, 5, 29, 30}
	oidPolicies          = asn1.ObjectIdentifier{2, 5, 29, 32}
	oidPolicyMappings    = asn1.ObjectIdentifier{2, 5, 29, 33}
	oidPolicyConstraints = asn1.ObjectIdentifier{2, 5, 29, 36}
	oidInhibitAnyPolicy  = asn1.ObjectIdentifier{2, 5, 29, 54}
)

type builder = cryptobyte.Builder

func primitive(n int) tag.Tag   { return tag.Tag(n).ContextSpecific() }
func constructed(n int) tag.Tag { return primitive(n).Constructed() }

func sequence(f func(*builder)) func(*builder) {
	return func(b *builder) { b.AddASN1(tag.SEQUENCE, f) }
}

func addElement(b *builder, t tag.Tag, content []byte) {
	b.AddASN1(t, func(b *builder) { b.AddBytes(content) })
}

func addOID(b *builder, oid x509.OID) {
	content, _ := oid.MarshalBinary() // never fails
	addElement(b, tag.OBJECT_IDENTIFIER, content)
}

func encode(f func(*builder)) []byte {
	var b builder
	f(&b)
	return b.BytesOrPanic()
}

func extension(id asn1.ObjectIdentifier, critical bool, value func(*builder)) pkix.Extension {
	return pkix.Extension{Id: id, Critical: critical, Value: encode(value)}
}

// Pair returns the CertificatePair of RFC 4523, section 2.3. Either certificate may be nil.
func Pair(issuedToUs, issuedByUs []byte) []byte {
	return encode(sequence(func(b *builder) {
		for n, der := range [][]byte{issuedToUs, issuedByUs} {
			if der != nil {
				addElement(b, constructed(n), der)
			}
		}
	}))
}
