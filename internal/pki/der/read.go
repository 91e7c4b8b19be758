// Package der reads and writes the pieces of DER that certificates, CRLs, names and OCSP messages have in common.
// It reads with cryptobyte, and what it reads points into the caller's bytes.
package der

import (
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Primitive returns the context-specific tag [n] of an element that holds a value.
func Primitive(n asn1.Tag) asn1.Tag { return n.ContextSpecific() }

// Constructed returns the context-specific tag [n] of an element that holds other elements.
func Constructed(n asn1.Tag) asn1.Tag { return n.ContextSpecific().Constructed() }

// ReadWhole sets out to the content of in, which must be exactly one element.
func ReadWhole(in cryptobyte.String, out *cryptobyte.String, tag asn1.Tag) bool {
	return in.ReadASN1(out, tag) && in.Empty()
}

// Whole is ReadWhole for a caller that has no variable for the content yet.
func Whole(in cryptobyte.String, tag asn1.Tag) (content cryptobyte.String, ok bool) {
	ok = ReadWhole(in, &content, tag)
	return content, ok
}

// PeekTime reports whether in starts with a Time.
func PeekTime(in cryptobyte.String) bool {
	return in.PeekASN1Tag(asn1.UTCTime) || in.PeekASN1Tag(asn1.GeneralizedTime)
}

// ReadTime reads a Time. A UTCTime's year 50 is 1950 (RFC 5280 section 4.1.2.5.1).
func ReadTime(in *cryptobyte.String, out *time.Time) bool {
	if in.PeekASN1Tag(asn1.UTCTime) {
		return in.ReadASN1UTCTime(out)
	}
	return in.ReadASN1GeneralizedTime(out)
}

// ReadSerial returns an INTEGER's octets without needless padding, so that equal numbers have equal octets.
func ReadSerial(in *cryptobyte.String) ([]byte, bool) {
	var n cryptobyte.String
	if !in.ReadASN1(&n, asn1.INTEGER) || n.Empty() {
		return nil, false
	}
	for len(n) > 1 && ((n[0] == 0 && n[1] < 0x80) || (n[0] == 0xff && n[1] >= 0x80)) {
		n = n[1:]
	}
	return n, true
}

// KeyBits returns the subjectPublicKey of a SubjectPublicKeyInfo, which is what key identifiers hash, or nil.
func KeyBits(spki []byte) (bits []byte) {
	info, ok := Whole(spki, asn1.SEQUENCE)
	if !ok || !info.SkipASN1(asn1.SEQUENCE) || !info.ReadASN1BitStringAsBytes(&bits) {
		return nil
	}
	return bits
}

// Extension is an Extension of RFC 5280 section 4.1. Its fields hold content octets.
type Extension struct {
	OID, Value cryptobyte.String
	Critical   bool
	// Loose means that Critical is written as BER allows and DER does not: with an octet other than 0xff.
	Loose bool
}

// Read takes the next extension from list.
func (e *Extension) Read(list *cryptobyte.String) bool {
	var in, flag cryptobyte.String
	var flagged bool
	if !list.ReadASN1(&in, asn1.SEQUENCE) || !in.ReadASN1(&e.OID, asn1.OBJECT_IDENTIFIER) ||
		!in.ReadOptionalASN1(&flag, &flagged, asn1.BOOLEAN) || (flagged && len(flag) != 1) {
		return false
	}
	e.Critical = flagged && flag[0] != 0
	e.Loose = e.Critical && flag[0] != 0xff
	return ReadWhole(in, &e.Value, asn1.OCTET_STRING)
}
