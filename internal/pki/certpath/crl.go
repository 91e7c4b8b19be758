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

	"github.com/epassca/epassca/internal/pki/crlcodec"
	"github.com/epassca/epassca/internal/pki/der"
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
	crlcodec.Entry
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

func parseCRL(raw []byte) (*crl, error) {
	if len(raw) > pkifile.MaxCRLSize {
		return nil, fmt.Errorf("it is larger than %d bytes", pkifile.MaxCRLSize)
	}
	l := &crl{raw: raw, id: sha256.Sum256(raw), scope: scope{reasons: allReasons}}
	outer, ok := der.Whole(raw, asn1.SEQUENCE)
	if !ok || !l.signed.Read(&outer) || !outer.Empty() {
		return nil, errEncoding
	}
	in, _ := der.Whole(l.signed.TBS, asn1.SEQUENCE)
	var algorithm cryptobyte.String
	version := 0
	if !readCount(&in, asn1.INTEGER, &version) || version > 1 || !in.ReadASN1Element(&algorithm, asn1.SEQUENCE) ||
		!bytes.Equal(algorithm, l.signed.Algorithm) || !readName(&in, &l.issuer, &l.issuerKey) || !der.ReadTime(&in, &l.thisUpdate) ||
		(der.PeekTime(in) && !der.ReadTime(&in, &l.nextUpdate)) || !in.ReadOptionalASN1((*cryptobyte.String)(&l.entries), nil, asn1.SEQUENCE) {
		return nil, errEncoding
	}
	unknown, err := readExtensions(in, der.Constructed(0), l.readExtension)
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
		l.index = append(l.index, indexed{crc32.ChecksumIEEE(e.Serial), offset})
	}
	return l, nil
}

func (l *crl) readExtension(e der.Extension) (known, ok bool) {
	readNumber := func() (*big.Int, bool) {
		n := new(big.Int)
		return n, len(e.Value) < 64 && e.Value.ReadASN1Integer(n) && e.Value.Empty() && n.Sign() >= 0
	}
	switch string(e.OID) {
	case oidCRLNumber:
		l.number, ok = readNumber()
	case oidDeltaIndicator:
		l.baseNumber, ok = readNumber()
	case oidIssuingPoint:
		ok = l.scope.read(e.Value, l.issuer)
	case oidFreshestCRL:
		ok = readPoints(e.Value, l.issuer, &l.deltaPoints)
	case oidAuthorityKeyID:
		l.authorityKeyID, ok = readAuthorityKeyID(e.Value), true
	case oidIssuerAltName, oidAuthorityAccess:
		ok = true
	default:
		return false, true
	}
	return true, ok
}

func readEntry(list *cryptobyte.String) (e entry, err error) {
	ok := e.Read(list, func(ext der.Extension) bool {
		switch string(ext.OID) {
		case oidCertificateIssuer:
			names, _ := der.Whole(ext.Value, asn1.SEQUENCE)
			return !names.Empty() && readGeneralNames(names, &e.issuers)
		case oidInvalidityDate, oidHoldInstruction:
			return true
		}
		if ext.Critical { // RFC 5280 section 5.3: it spoils the whole CRL
			err = fmt.Errorf("an entry has the unknown critical extension %s", oidText(string(ext.OID)))
		}
		return err == nil
	})
	if !ok && err == nil {
		err = errEncoding
	}
	return e, err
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
		reason := Reason(e.Reason)
		// An entry belongs to the last issuer named before it, and at first to the CRL's (RFC 5280 section 5.3.3).
		ours := l.issuerKey == c.issuerKey
		if n := sort.Search(len(l.sections), func(n int) bool { return l.sections[n].offset > i.offset }); n > 0 {
			ours = shareName(l.sections[n-1].names, c.issuerNames)
		}
		if !ours || !bytes.Equal(e.Serial, c.serial) || (found != nil && reason == reasonRemove) {
			continue
		}
		found = &listing{reason: reason}
		if !der.ReadTime(&e.Date, &found.at) {
			found.at = l.thisUpdate // an unreadable date must not hide the revocation
		}
		if reason != ReasonHold && reason != reasonRemove {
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
