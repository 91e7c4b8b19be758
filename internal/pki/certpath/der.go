package certpath

import (
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/dn"
)

var errEncoding = errors.New("it is not well-formed DER")

// Object identifiers are kept as their content octets.
const (
	idCE = "\x55\x1d"
	idPE = "\x2b\x06\x01\x05\x05\x07\x01"
	idAD = "\x2b\x06\x01\x05\x05\x07\x30"

	oidSubjectKeyID      = idCE + "\x0e"
	oidKeyUsage          = idCE + "\x0f"
	oidSubjectAltName    = idCE + "\x11"
	oidIssuerAltName     = idCE + "\x12"
	oidBasicConstraints  = idCE + "\x13"
	oidCRLNumber         = idCE + "\x14"
	oidReasonCode        = idCE + "\x15"
	oidHoldInstruction   = idCE + "\x17"
	oidInvalidityDate    = idCE + "\x18"
	oidDeltaIndicator    = idCE + "\x1b"
	oidIssuingPoint      = idCE + "\x1c"
	oidCertificateIssuer = idCE + "\x1d"
	oidNameConstraints   = idCE + "\x1e"
	oidCRLPoints         = idCE + "\x1f"
	oidPolicies          = idCE + "\x20"
	anyPolicy            = oidPolicies + "\x00"
	oidPolicyMappings    = idCE + "\x21"
	oidAuthorityKeyID    = idCE + "\x23"
	oidPolicyConstraints = idCE + "\x24"
	oidExtKeyUsage       = idCE + "\x25"
	oidFreshestCRL       = idCE + "\x2e"
	oidInhibitAnyPolicy  = idCE + "\x36"
	oidAuthorityAccess   = idPE + "\x01"
	oidSubjectAccess     = idPE + "\x0b"
	oidOCSP              = idAD + "\x01"
	oidOCSPNoCheck       = oidOCSP + "\x05"
	oidCAIssuers         = idAD + "\x02"
	oidCARepository      = idAD + "\x05"
	oidUTF8Mailbox       = "\x2b\x06\x01\x05\x05\x07\x08\x09"
)

func oidText(octets string) string {
	var oid x509.OID
	if oid.UnmarshalBinary([]byte(octets)) != nil {
		return fmt.Sprintf("%x", octets)
	}
	return oid.String()
}

func primitive(n asn1.Tag) asn1.Tag   { return n.ContextSpecific() }
func constructed(n asn1.Tag) asn1.Tag { return n.ContextSpecific().Constructed() }

// whole returns the content of in, which must be exactly one element.
func whole(in cryptobyte.String, tag asn1.Tag) (content cryptobyte.String, ok bool) {
	ok = in.ReadASN1(&content, tag) && in.Empty()
	return content, ok
}

// eachSequence reads a non-empty SEQUENCE OF SEQUENCE. read must use up each member.
func eachSequence(in cryptobyte.String, read func(member *cryptobyte.String) bool) bool {
	list, ok := whole(in, asn1.SEQUENCE)
	if !ok || list.Empty() {
		return false
	}
	for !list.Empty() {
		var member cryptobyte.String
		if !list.ReadASN1(&member, asn1.SEQUENCE) || !read(&member) || !member.Empty() {
			return false
		}
	}
	return true
}

func readOID(in *cryptobyte.String, out *string) bool {
	var octets cryptobyte.String
	ok := in.ReadASN1(&octets, asn1.OBJECT_IDENTIFIER) && len(octets) > 0 && len(octets) <= 128
	*out = string(octets)
	return ok
}

// readTime reads a Time. A UTCTime's year 50 is 1950 (RFC 5280 section 4.1.2.5.1).
func readTime(in *cryptobyte.String, out *time.Time) bool {
	if in.PeekASN1Tag(asn1.UTCTime) {
		return in.ReadASN1UTCTime(out)
	}
	return in.ReadASN1GeneralizedTime(out)
}

func peekTime(in cryptobyte.String) bool {
	return in.PeekASN1Tag(asn1.UTCTime) || in.PeekASN1Tag(asn1.GeneralizedTime)
}

// readSerial returns an INTEGER's octets without needless padding, so that equal numbers have equal octets.
func readSerial(in *cryptobyte.String) ([]byte, bool) {
	var n cryptobyte.String
	if !in.ReadASN1(&n, asn1.INTEGER) || n.Empty() {
		return nil, false
	}
	for len(n) > 1 && ((n[0] == 0 && n[1] < 0x80) || (n[0] == 0xff && n[1] >= 0x80)) {
		n = n[1:]
	}
	return n, true
}

// unlimited stands for an absent count of certificates.
const unlimited = 1 << 30

// readCount reads an optional number of certificates.
func readCount(in *cryptobyte.String, tag asn1.Tag, out *int) bool {
	if !in.PeekASN1Tag(tag) {
		return true
	}
	var n int64
	ok := in.ReadASN1Int64WithTag(&n, tag) && n >= 0
	*out = int(min(n, unlimited))
	return ok
}

// readFlag reads an optional BOOLEAN that defaults to false.
func readFlag(in *cryptobyte.String, tag asn1.Tag, out *bool) bool {
	if !in.PeekASN1Tag(tag) {
		return true
	}
	var value cryptobyte.String
	ok := in.ReadASN1(&value, tag) && len(value) == 1
	*out = ok && value[0] != 0
	return ok
}

// readBits reads an optional BIT STRING of named bits. Bit n becomes 1<<n.
func readBits(in *cryptobyte.String, tag asn1.Tag, out *uint16) bool {
	if !in.PeekASN1Tag(tag) {
		return true
	}
	var value cryptobyte.String
	if !in.ReadASN1(&value, tag) || value.Empty() || value[0] > 7 {
		return false
	}
	*out = 0
	for n := range min(16, 8*(len(value)-1)-int(value[0])) {
		if value[1+n/8]&(0x80>>(n%8)) != 0 {
			*out |= 1 << n
		}
	}
	return true
}

// readName reads a Name and returns its DER and its key for matching.
func readName(in *cryptobyte.String, der *[]byte, key *string) (ok bool) {
	if in.ReadASN1Element((*cryptobyte.String)(der), asn1.SEQUENCE) {
		*key, ok = dn.Key(*der)
	}
	return ok
}

type extension struct {
	oid, value cryptobyte.String
	critical   bool
}

func (e *extension) read(list *cryptobyte.String) bool {
	var in cryptobyte.String
	return list.ReadASN1(&in, asn1.SEQUENCE) && in.ReadASN1(&e.oid, asn1.OBJECT_IDENTIFIER) &&
		readFlag(&in, asn1.BOOLEAN, &e.critical) && in.ReadASN1(&e.value, asn1.OCTET_STRING) && in.Empty()
}

// readExtensions reads the Extensions that may end a certificate or CRL, under tag. It returns the first critical
// one that read does not know.
func readExtensions(in cryptobyte.String, tag asn1.Tag, read func(extension) (known, ok bool)) (unknown string, err error) {
	if in.Empty() {
		return "", nil
	}
	wrapped, _ := whole(in, tag)
	list, ok := whole(wrapped, asn1.SEQUENCE)
	if !ok {
		return "", errEncoding
	}
	seen := map[string]bool{}
	for !list.Empty() {
		var e extension
		if !e.read(&list) {
			return "", errEncoding
		}
		oid := string(e.oid)
		if seen[oid] { // RFC 5280 section 4.2
			return "", fmt.Errorf("it has the extension %s twice", oidText(oid))
		}
		seen[oid] = true
		switch known, ok := read(e); {
		case !ok:
			return "", fmt.Errorf("its extension %s is malformed or too long", oidText(oid))
		case !known && e.critical && unknown == "":
			unknown = oidText(oid)
		}
	}
	return unknown, nil
}

// readAuthorityKeyID takes the keyIdentifier. It is a hint, so a malformed one counts as absent.
func readAuthorityKeyID(value cryptobyte.String) (id []byte) {
	in, _ := whole(value, asn1.SEQUENCE)
	if !in.ReadASN1Bytes(&id, primitive(0)) {
		return nil
	}
	return id
}
