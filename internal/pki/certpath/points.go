package certpath

import (
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/dn"
)

const (
	// allReasons is every ReasonFlags bit but the unused first.
	allReasons uint16 = 0x1fe
	// maxPointNames bounds the points of an extension and the names in each, which are compared pair by pair.
	maxPointNames = 32
)

// distributionPoint is from RFC 5280 section 4.2.1.13.
type distributionPoint struct {
	names   []generalName
	reasons uint16
	issuers []generalName // cRLIssuer; empty if the certificate's issuer signs the CRL
}

func readPoints(in cryptobyte.String, issuer []byte, out *[]distributionPoint) bool {
	return eachSequence(in, func(fields *cryptobyte.String) bool {
		p := distributionPoint{reasons: allReasons}
		var name, issuers cryptobyte.String
		if !fields.ReadOptionalASN1(&name, nil, der.Constructed(0)) || !readBits(fields, der.Primitive(1), &p.reasons) ||
			!fields.ReadOptionalASN1(&issuers, nil, der.Constructed(2)) || !readGeneralNames(issuers, &p.issuers) {
			return false
		}
		base := issuer
		if i := slices.IndexFunc(p.issuers, func(n generalName) bool { return n.form == formDirectory }); i >= 0 {
			base = p.issuers[i].der
		}
		ok := name.Empty() || readPointName(name, base, &p.names)
		*out = append(*out, p)
		return ok && len(*out) <= maxPointNames && len(p.issuers) <= maxPointNames
	})
}

// readPointName reads a DistributionPointName. A nameRelativeToCRLIssuer is put under base.
func readPointName(in cryptobyte.String, base []byte, out *[]generalName) bool {
	if full, ok := der.Whole(in, der.Constructed(0)); ok {
		return !full.Empty() && readGeneralNames(full, out) && len(*out) <= maxPointNames
	}
	rdn, _ := der.Whole(in, der.Constructed(1))
	name := dn.AppendRDN(base, rdn)
	key, ok := dn.Key(name)
	*out = []generalName{{formDirectory, key, name}}
	return ok
}

func webAddresses(points []distributionPoint) (urls []string) {
	for _, p := range points {
		for _, name := range p.names {
			if name.isWeb() && !slices.Contains(urls, name.value) {
				urls = append(urls, name.value)
			}
		}
	}
	return urls
}

// scope is an issuingDistributionPoint (RFC 5280 section 5.2.5).
type scope struct {
	raw                                         string
	names                                       []generalName
	reasons                                     uint16
	onlyUsers, onlyCAs, onlyAttribute, indirect bool
}

func (s *scope) read(value cryptobyte.String, issuer []byte) bool {
	s.raw = string(value)
	in, ok := der.Whole(value, asn1.SEQUENCE)
	var name cryptobyte.String
	var named bool
	return ok && in.ReadOptionalASN1(&name, &named, der.Constructed(0)) && (!named || readPointName(name, issuer, &s.names)) &&
		readFlag(&in, der.Primitive(1), &s.onlyUsers) && readFlag(&in, der.Primitive(2), &s.onlyCAs) &&
		readBits(&in, der.Primitive(3), &s.reasons) && readFlag(&in, der.Primitive(4), &s.indirect) &&
		readFlag(&in, der.Primitive(5), &s.onlyAttribute) && in.Empty()
}

// covers returns the reasons for which l gives c's status: RFC 5280 section 6.3.3 (b) and (d).
func (l *crl) covers(c *Certificate) (reasons uint16) {
	s := &l.scope
	if s.onlyAttribute || (s.onlyUsers && c.isCA) || (s.onlyCAs && !c.isCA) {
		return 0
	}
	// After the points that a certificate lists comes its issuer's own name (the end of section 6.3.3).
	for _, p := range append(slices.Clip(c.points), distributionPoint{names: c.issuerNames, reasons: allReasons}) {
		rightIssuer := l.issuerKey == c.issuerKey
		if p.issuers != nil {
			rightIssuer = s.indirect && hasDirectoryName(p.issuers, l.issuerKey)
		}
		names := p.names
		if names == nil {
			names = p.issuers
		}
		if rightIssuer && (s.names == nil || shareName(s.names, names)) {
			reasons |= p.reasons & s.reasons & allReasons
		}
	}
	return reasons
}

// delegatesTo reports whether c's issuer named this subject as a signer of c's CRL.
func (c *Certificate) delegatesTo(subjectKey string) bool {
	return slices.ContainsFunc(c.points, func(p distributionPoint) bool { return hasDirectoryName(p.issuers, subjectKey) })
}
