package certpath

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/crc32"
	"math/big"
	"sort"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/pki/sigcheck"
)

// crl is a parsed CRL, not yet known to be authentic. It is shared between validations and never changed.
// Its entries stay in the DER: a million of them cost eight bytes each beyond that.
type crl struct {
	raw                    []byte
	id                     [sha256.Size]byte
	signed                 sigcheck.Signed
	issuer                 []byte
	issuerKey              string
	authorityKeyID         []byte
	thisUpdate, nextUpdate time.Time
	number, baseNumber     *big.Int // baseNumber is set for a delta CRL
	scope                  scope
	deltaPoints            []distributionPoint

	entries []byte
	index   []indexed
	// sections says where the certificateIssuer of an indirect CRL changes.
	sections []section
}

type indexed struct{ checksum, offset uint32 }

type section struct {
	offset uint32
	names  []generalName
}

type entry struct {
	serial  []byte
	date    cryptobyte.String // starts with the revocationDate
	reason  Reason
	issuers []generalName
}

func (l *crl) String() string {
	kind := "CRL"
	if l.baseNumber != nil {
		kind = "delta CRL"
	}
	if l.number == nil {
		return fmt.Sprintf("the %s of %s", kind, dn.Format(l.issuer))
	}
	return fmt.Sprintf("%s %d of %s", kind, l.number, dn.Format(l.issuer))
}

func parseCRL(der []byte) (*crl, error) {
	if len(der) > pkifile.MaxCRLSize {
		return nil, fmt.Errorf("it is larger than %d bytes", pkifile.MaxCRLSize)
	}
	l := &crl{raw: der, id: sha256.Sum256(der), scope: scope{reasons: allReasons}}
	outer, ok := whole(der, asn1.SEQUENCE)
	if !ok || !l.signed.Read(&outer) || !outer.Empty() {
		return nil, errEncoding
	}
	in, _ := whole(l.signed.TBS, asn1.SEQUENCE)
	var algorithm cryptobyte.String
	version := 0
	if !readCount(&in, asn1.INTEGER, &version) || version > 1 || !in.ReadASN1Element(&algorithm, asn1.SEQUENCE) ||
		!bytes.Equal(algorithm, l.signed.Algorithm) || !readName(&in, &l.issuer, &l.issuerKey) || !readTime(&in, &l.thisUpdate) ||
		(peekTime(in) && !readTime(&in, &l.nextUpdate)) || !in.ReadOptionalASN1((*cryptobyte.String)(&l.entries), nil, asn1.SEQUENCE) {
		return nil, errEncoding
	}
	unknown, err := readExtensions(in, constructed(0), l.readExtension)
	switch {
	case err != nil:
		return nil, err
	case unknown != "": // RFC 5280 section 5.2
		return nil, fmt.Errorf("it has the unknown critical extension %s", unknown)
	case l.baseNumber != nil && l.number == nil: // section 5.2.4
		return nil, errors.New("it is a delta CRL without a number")
	}
	for rest := cryptobyte.String(l.entries); !rest.Empty(); {
		offset := uint32(len(l.entries) - len(rest))
		e, err := readEntry(&rest)
		if err != nil {
			return nil, err
		}
		if e.issuers != nil {
			if !l.scope.indirect { // section 5.3.3
				return nil, errors.New("it names other issuers but is not an indirect CRL")
			}
			l.sections = append(l.sections, section{offset, e.issuers})
		}
		l.index = append(l.index, indexed{crc32.ChecksumIEEE(e.serial), offset})
	}
	return l, nil
}

func (l *crl) readExtension(e extension) (known, ok bool) {
	readNumber := func() (*big.Int, bool) {
		n := new(big.Int)
		return n, len(e.value) < 64 && e.value.ReadASN1Integer(n) && e.value.Empty() && n.Sign() >= 0
	}
	switch string(e.oid) {
	case oidCRLNumber:
		l.number, ok = readNumber()
	case oidDeltaIndicator:
		l.baseNumber, ok = readNumber()
	case oidIssuingPoint:
		ok = l.scope.read(e.value, l.issuer)
	case oidFreshestCRL:
		ok = readPoints(e.value, l.issuer, &l.deltaPoints)
	case oidAuthorityKeyID:
		l.authorityKeyID, ok = readAuthorityKeyID(e.value), true
	case oidIssuerAltName, oidAuthorityAccess:
		ok = true
	default:
		return false, true
	}
	return true, ok
}

func readEntry(list *cryptobyte.String) (e entry, err error) {
	var in, extensions, skipped cryptobyte.String
	var tag asn1.Tag
	var ok bool
	if list.ReadASN1(&in, asn1.SEQUENCE) {
		e.serial, ok = readSerial(&in)
	}
	e.date = in
	if !ok || !peekTime(in) || !in.ReadAnyASN1(&skipped, &tag) || !in.ReadOptionalASN1(&extensions, nil, asn1.SEQUENCE) || !in.Empty() {
		return e, errEncoding
	}
	for !extensions.Empty() {
		var ext extension
		if !ext.read(&extensions) {
			return e, errEncoding
		}
		switch string(ext.oid) {
		case oidReasonCode:
			ok = ext.value.ReadASN1Enum((*int)(&e.reason))
		case oidCertificateIssuer:
			names, _ := whole(ext.value, asn1.SEQUENCE)
			ok = !names.Empty() && readGeneralNames(names, &e.issuers)
		case oidInvalidityDate, oidHoldInstruction:
		default:
			if ext.critical { // RFC 5280 section 5.3: it spoils the whole CRL
				return e, fmt.Errorf("an entry has the unknown critical extension %s", oidText(string(ext.oid)))
			}
		}
		if !ok {
			return e, errEncoding
		}
	}
	return e, nil
}

// listing is what a CRL says of one certificate.
type listing struct {
	at     time.Time
	reason Reason
}

// find returns c's entry, or nil. Of several it returns the gravest.
func (l *crl) find(c *Certificate) (found *listing) {
	checksum := crc32.ChecksumIEEE(c.serial)
	for _, i := range l.index {
		if i.checksum != checksum {
			continue
		}
		rest := cryptobyte.String(l.entries[i.offset:])
		e, _ := readEntry(&rest) // parseCRL has read it
		// An entry belongs to the last issuer named before it, and at first to the CRL's (RFC 5280 section 5.3.3).
		ours := l.issuerKey == c.issuerKey
		if n := sort.Search(len(l.sections), func(n int) bool { return l.sections[n].offset > i.offset }); n > 0 {
			ours = shareName(l.sections[n-1].names, c.issuerNames)
		}
		if !ours || !bytes.Equal(e.serial, c.serial) || (found != nil && e.reason == reasonRemove) {
			continue
		}
		found = &listing{reason: e.reason}
		if !readTime(&e.date, &found.at) {
			found.at = l.thisUpdate // an unreadable date must not hide the revocation
		}
		if e.reason != ReasonHold && e.reason != reasonRemove {
			break
		}
	}
	return found
}

// issuedBy reports whether l existed at now, allowing for its issuer's clock.
func (l *crl) issuedBy(now time.Time) bool { return !l.thisUpdate.After(now.Add(ocspcodec.ClockSkew)) }

// currentAt is false for a CRL without nextUpdate, which RFC 5280 section 5.1.2.5 requires.
func (l *crl) currentAt(now time.Time) bool { return l.issuedBy(now) && !now.After(l.nextUpdate) }

// sameSeries reports whether two CRLs have one issuer and scope, and so share a sequence of numbers.
func (l *crl) sameSeries(other *crl) bool {
	return l.issuerKey == other.issuerKey && l.scope.raw == other.scope.raw && bytes.Equal(l.authorityKeyID, other.authorityKeyID)
}

func (l *crl) newerThan(other *crl) bool {
	if l.number != nil && other.number != nil {
		return l.number.Cmp(other.number) > 0
	}
	return l.thisUpdate.After(other.thisUpdate)
}

// updates reports whether l is a delta that can be applied to base (RFC 5280 section 5.2.4).
func (l *crl) updates(base *crl) bool {
	return l.baseNumber != nil && base.baseNumber == nil && base.number != nil && l.sameSeries(base) &&
		base.number.Cmp(l.baseNumber) >= 0 && l.newerThan(base)
}
