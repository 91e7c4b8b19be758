package oldca

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/crlcodec"
	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/sigcheck"
)

// crl is any product's CRL, of either version. crypto/x509 refuses the first, and needs a kilobyte for each entry.
type crl struct {
	source                 string
	signed                 sigcheck.Signed
	issuer, entries        cryptobyte.String
	thisUpdate, nextUpdate time.Time
	number                 *big.Int
	delta                  bool
	// scope is the issuing distribution point (RFC 5280, section 5.2.5), and the rest is read from it.
	scope                        string
	point                        cryptobyte.String
	onlyLeaves, onlyCAs, partial bool
}

// The extensions, in content octets.
const (
	oidNumber            = "\x55\x1d\x14"
	oidDelta             = "\x55\x1d\x1b"
	oidScope             = "\x55\x1d\x1c"
	oidCertificateIssuer = "\x55\x1d\x1d"
)

var errCRL = errors.New("the CRL is damaged, lists other CAs' certificates, or has a critical extension that is not known")

func parseCRL(raw []byte) (*crl, error) {
	l := &crl{number: new(big.Int)}
	outer, ok := der.Whole(raw, asn1.SEQUENCE)
	ok = ok && l.signed.Read(&outer)
	in, _ := der.Whole(l.signed.TBS, asn1.SEQUENCE)
	var wrapped cryptobyte.String
	ok = ok && in.SkipOptionalASN1(asn1.INTEGER) && in.SkipASN1(asn1.SEQUENCE) && in.ReadASN1Element(&l.issuer, asn1.SEQUENCE) &&
		der.ReadTime(&in, &l.thisUpdate) && (!der.PeekTime(in) || der.ReadTime(&in, &l.nextUpdate)) &&
		in.ReadOptionalASN1(&l.entries, nil, asn1.SEQUENCE) && in.ReadOptionalASN1(&wrapped, nil, der.Constructed(0)) && in.Empty()
	for extensions, _ := der.Whole(wrapped, asn1.SEQUENCE); ok && !extensions.Empty(); {
		var e der.Extension
		ok = e.Read(&extensions) && l.readExtension(e)
	}
	if !ok {
		return nil, errCRL
	}
	return l, nil
}

func (l *crl) readExtension(e der.Extension) bool {
	switch string(e.OID) {
	case oidNumber:
		return e.Value.ReadASN1Integer(l.number)
	case oidDelta:
		l.delta = true
		return true
	case oidScope:
		in, ok := der.Whole(e.Value, asn1.SEQUENCE)
		var flag cryptobyte.String
		ok = ok && in.ReadOptionalASN1(&l.point, nil, der.Constructed(0)) &&
			in.ReadOptionalASN1(&flag, &l.onlyLeaves, der.Primitive(1)) && in.ReadOptionalASN1(&flag, &l.onlyCAs, der.Primitive(2))
		l.scope, l.partial = string(e.Value), !in.Empty() // only some reasons, or not only this CA's certificates
		return ok
	}
	return !e.Critical
}

// covers reports whether the CRL would list the certificate if it were revoked.
func (l *crl) covers(c *certificate) bool {
	named := slices.ContainsFunc(c.points, func(url string) bool { return bytes.Contains(l.point, der.Element(der.Primitive(6), []byte(url))) })
	return !l.delta && !l.partial && (!l.onlyLeaves || !c.isCA) && (!l.onlyCAs || c.isCA) && (l.point.Empty() || named)
}

func (l *crl) compare(other *crl) int {
	return cmp.Or(l.thisUpdate.Compare(other.thisUpdate), l.number.Cmp(other.number))
}

// each visits the entries. No more is known of a certificate's life than that it ends with its CA's.
func (l *crl) each(ca *x509.Certificate, visit func(Entry)) error {
	names, _ := der.Whole(l.point, der.Constructed(0))
	url, _ := der.Whole(names, der.Primitive(6))
	point := string(url)
	for rest := l.entries; !rest.Empty(); {
		var listed crlcodec.Entry
		e := Entry{Source: l.source, NotAfter: ca.NotAfter, Point: point, Revoked: true}
		known := func(e der.Extension) bool { return !e.Critical && string(e.OID) != oidCertificateIssuer }
		if !listed.Read(&rest, known) || !der.ReadTime(&listed.Date, &e.RevokedAt) {
			return Refuse(l.source, "%v", errCRL)
		} else if listed.Serial[0] >= 0x80 {
			return Refuse(l.source, "it lists the negative serial %X, which no CRL of ours can", listed.Serial)
		}
		e.Serial, e.Reason = new(big.Int).SetBytes(listed.Serial), listed.Reason
		visit(e)
	}
	return nil
}
