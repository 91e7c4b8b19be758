// Package crlcodec reads the entries of a CRL in place (RFC 5280 section 5.1). crypto/x509 needs about a kilobyte of
// memory for each.
package crlcodec

import (
	stdasn1 "encoding/asn1"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
)

// The extensions that say which of an issuer's CRLs this is (RFC 5280 sections 5.2.4 and 5.2.5).
var (
	OIDDeltaIndicator           = stdasn1.ObjectIdentifier{2, 5, 29, 27}
	OIDIssuingDistributionPoint = stdasn1.ObjectIdentifier{2, 5, 29, 28}
)

// oidReasonCode is in content octets.
const oidReasonCode = "\x55\x1d\x15"

// Entry is a member of revokedCertificates.
type Entry struct {
	Serial []byte // as der.ReadSerial gives it
	// Date starts with the revocationDate. Decoding it is slow, and left to der.ReadTime for the entries that matter.
	Date   cryptobyte.String
	Reason int
}

// Read takes the next entry from list, which may be any CA's. It passes each extension but the reasonCode to
// accept, and fails if that returns false.
func (e *Entry) Read(list *cryptobyte.String, accept func(der.Extension) bool) (ok bool) {
	var in, extensions cryptobyte.String
	if list.ReadASN1(&in, asn1.SEQUENCE) {
		e.Serial, ok = der.ReadSerial(&in)
	}
	e.Date, e.Reason = in, 0
	ok = ok && der.PeekTime(in) && skip(&in) && in.ReadOptionalASN1(&extensions, nil, asn1.SEQUENCE) && in.Empty()
	for ok && !extensions.Empty() {
		var ext der.Extension
		switch {
		case !ext.Read(&extensions):
			return false
		case string(ext.OID) == oidReasonCode:
			ok = ext.Value.ReadASN1Enum(&e.Reason)
		default:
			ok = accept(ext)
		}
	}
	return ok
}

func skip(in *cryptobyte.String) bool { return in.ReadAnyASN1(new(cryptobyte.String), new(asn1.Tag)) }

// Own is a CRL of ours, taken apart. Ours always have a version and a nextUpdate, which other CAs may leave out.
type Own struct {
	TBS     cryptobyte.String // what was signed, with its tag and length
	Entries cryptobyte.String // the content of revokedCertificates
	Trailer cryptobyte.String // what follows TBS: the algorithm and the signature

	before, after []byte // the fields of TBS on either side of the entries
}

// Read takes a CRL from the start of in. It looks inside none of the fields.
func (c *Own) Read(in *cryptobyte.String) bool {
	if !in.ReadASN1(&c.Trailer, asn1.SEQUENCE) || !c.Trailer.ReadASN1Element(&c.TBS, asn1.SEQUENCE) {
		return false
	}
	all, ok := der.Whole(c.TBS, asn1.SEQUENCE)
	rest := all
	for range 5 { // version, algorithm, issuer and the two times
		ok = ok && skip(&rest)
	}
	c.before = all[:len(all)-len(rest)]
	ok = ok && rest.ReadOptionalASN1(&c.Entries, nil, asn1.SEQUENCE)
	c.after = rest
	return ok
}

// Count returns the number of entries, and whether the list holds nothing else.
func (c *Own) Count() (n int, ok bool) {
	rest := c.Entries
	for rest.SkipASN1(asn1.SEQUENCE) {
		n++
	}
	return n, rest.Empty()
}

// WithoutEntries returns a copy of the CRL that is small enough for crypto/x509. The signature does not fit it.
func (c *Own) WithoutEntries() []byte {
	return der.Sequence(der.Sequence(c.before, c.after), c.Trailer)
}
