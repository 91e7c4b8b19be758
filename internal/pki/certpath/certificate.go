package certpath

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/sigcheck"
)

const (
	maxCertificateSize = 128 << 10
	maxPolicies        = 512 // and as many mappings, in one certificate

	usageCertSign = 1 << 5
	usageCRLSign  = 1 << 6
	anyUsage      = 0xffff // there is no keyUsage
)

// Certificate is what validation reads from a certificate. It is shared and must not be changed.
//
// It is not an x509.Certificate because crypto/x509 refuses certificates that a partner may validly send, such as
// those with a negative serial or a relative distribution point, and drops directory names from constraints.
type Certificate struct {
	Raw                 []byte
	Subject, Issuer     []byte // DER
	Serial              *big.Int
	NotBefore, NotAfter time.Time

	id                    [sha256.Size]byte
	signed                sigcheck.Signed
	version               int
	serial                []byte
	subjectKey, issuerKey string // from dn.Key
	publicKey             []byte // the SubjectPublicKeyInfo
	entity                string // the subject and public key together
	keyID, authorityKeyID []byte
	unknownCritical       string

	isCA        bool
	maxPathLen  int
	usage       uint16
	names       []generalName // every name that constraints apply to
	issuerNames []generalName // the issuer and its alternative names
	constraints *nameConstraints
	purposes    cryptobyte.String // the extended key usages

	policies                                    []string
	mappings                                    map[string][]string
	requireExplicit, inhibitMapping, inhibitAny int

	points, deltaPoints                  []distributionPoint
	ocspURLs, issuerURLs, repositoryURLs []string
}

// String names the certificate in messages.
func (c *Certificate) String() string {
	return fmt.Sprintf("%.500s (serial %.80s)", dn.Format(c.Subject), fmt.Sprintf("%X", c.Serial))
}

func (c *Certificate) selfIssued() bool { return c.subjectKey == c.issuerKey }

func parseCertificate(raw []byte) (*Certificate, error) {
	if len(raw) > maxCertificateSize {
		return nil, fmt.Errorf("it is larger than %d bytes", maxCertificateSize)
	}
	c := &Certificate{
		Raw: raw, id: sha256.Sum256(raw), usage: anyUsage,
		maxPathLen: unlimited, requireExplicit: unlimited, inhibitMapping: unlimited, inhibitAny: unlimited,
	}
	outer, ok := der.Whole(raw, asn1.SEQUENCE)
	if !ok || !c.signed.Read(&outer) || !outer.Empty() {
		return nil, errEncoding
	}
	in, _ := der.Whole(c.signed.TBS, asn1.SEQUENCE)
	if !in.ReadOptionalASN1Integer(&c.version, der.Constructed(0), 0) || c.version < 0 || c.version > 2 {
		return nil, errEncoding
	}
	c.version++
	var algorithm, validity cryptobyte.String
	if c.serial, ok = der.ReadSerial(&in); !ok || !in.ReadASN1Element(&algorithm, asn1.SEQUENCE) ||
		!readName(&in, &c.Issuer, &c.issuerKey) || !in.ReadASN1(&validity, asn1.SEQUENCE) ||
		!der.ReadTime(&validity, &c.NotBefore) || !der.ReadTime(&validity, &c.NotAfter) || !validity.Empty() ||
		!readName(&in, &c.Subject, &c.subjectKey) || !in.ReadASN1Element((*cryptobyte.String)(&c.publicKey), asn1.SEQUENCE) ||
		!in.SkipOptionalASN1(der.Primitive(1)) || !in.SkipOptionalASN1(der.Primitive(2)) { // the unique identifiers
		return nil, errEncoding
	}
	switch {
	case !bytes.Equal(algorithm, c.signed.Algorithm): // RFC 5280 section 4.1.1.2
		return nil, errors.New("it names two different signature algorithms")
	case c.issuerKey == "": // section 4.1.2.4
		return nil, errors.New("its issuer is empty")
	case c.version < 3 && !in.Empty(): // section 4.1.2.9
		return nil, errors.New("it has extensions but is not of version 3")
	}
	c.Serial = new(big.Int).SetBytes(c.serial)
	if c.serial[0] >= 0x80 {
		c.Serial.Sub(c.Serial, new(big.Int).Lsh(big.NewInt(1), uint(8*len(c.serial))))
	}
	c.entity = string(c.publicKey) + c.subjectKey
	c.issuerNames = []generalName{{formDirectory, c.issuerKey, c.Issuer}}
	if c.subjectKey != "" {
		c.names = []generalName{{formDirectory, c.subjectKey, c.Subject}}
	}
	for _, address := range dn.Values(c.Subject, "emailAddress") { // section 4.2.1.10
		c.names = append(c.names, generalName{form: formEmail, value: address})
	}
	var err error
	if c.unknownCritical, err = readExtensions(in, der.Constructed(3), c.readExtension); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Certificate) readExtension(e der.Extension) (known, ok bool) {
	in := e.Value
	fields, isSequence := der.Whole(in, asn1.SEQUENCE)
	switch string(e.OID) {
	case oidBasicConstraints:
		ok = isSequence && readFlag(&fields, asn1.BOOLEAN, &c.isCA) && readCount(&fields, asn1.INTEGER, &c.maxPathLen) && fields.Empty()
	case oidKeyUsage:
		ok = !in.Empty() && readBits(&in, asn1.BIT_STRING, &c.usage) && in.Empty()
	case oidSubjectKeyID:
		c.keyID, ok = der.Whole(in, asn1.OCTET_STRING)
	case oidAuthorityKeyID:
		c.authorityKeyID, ok = readAuthorityKeyID(in), true
	case oidSubjectAltName:
		ok = isSequence && readGeneralNames(fields, &c.names)
	case oidIssuerAltName:
		ok = isSequence && readGeneralNames(fields, &c.issuerNames)
	case oidNameConstraints:
		c.constraints = new(nameConstraints)
		ok = isSequence && c.constraints.read(fields)
	case oidPolicies:
		ok = eachSequence(in, func(info *cryptobyte.String) bool {
			c.policies = append(c.policies, "")
			// Qualifiers are notices for people and take no part in validation.
			return len(c.policies) <= maxPolicies && readOID(info, &c.policies[len(c.policies)-1]) && info.SkipOptionalASN1(asn1.SEQUENCE)
		})
	case oidPolicyMappings:
		c.mappings = map[string][]string{}
		count := 0
		ok = eachSequence(in, func(pair *cryptobyte.String) bool {
			var from, to string
			if count++; count > maxPolicies || !readOID(pair, &from) || !readOID(pair, &to) {
				return false
			}
			c.mappings[from] = append(c.mappings[from], to)
			return true
		})
	case oidPolicyConstraints:
		ok = isSequence && readCount(&fields, der.Primitive(0), &c.requireExplicit) && readCount(&fields, der.Primitive(1), &c.inhibitMapping) && fields.Empty()
	case oidInhibitAnyPolicy:
		ok = !in.Empty() && readCount(&in, asn1.INTEGER, &c.inhibitAny) && in.Empty()
	case oidCRLPoints:
		ok = readPoints(in, c.Issuer, &c.points)
	case oidFreshestCRL:
		ok = readPoints(in, c.Issuer, &c.deltaPoints)
	case oidAuthorityAccess:
		ok = readAccess(in, map[string]*[]string{oidOCSP: &c.ocspURLs, oidCAIssuers: &c.issuerURLs})
	case oidSubjectAccess:
		ok = readAccess(in, map[string]*[]string{oidCARepository: &c.repositoryURLs})
	case oidExtKeyUsage: // what a key may be used for is the caller's question
		c.purposes, ok = fields, true
	case oidOCSPNoCheck:
		ok = true
	default:
		return false, true
	}
	return true, ok
}

// readAccess adds the web addresses of an information access extension to the list for their method.
func readAccess(in cryptobyte.String, lists map[string]*[]string) bool {
	return eachSequence(in, func(description *cryptobyte.String) bool {
		var method string
		var location generalName
		if !readOID(description, &method) || !location.read(description) {
			return false
		}
		if list := lists[method]; list != nil && location.isWeb() {
			*list = append(*list, location.value)
		}
		return true
	})
}

// Leaf returns the index of the one certificate in a chain that issued none of the others. The order is no guide:
// a PKCS#7 bundle has none.
func Leaf(chain [][]byte) (index int, ok bool) {
	if len(chain) == 1 {
		return 0, true
	}
	certs := make([]*Certificate, len(chain))
	for i, der := range chain {
		var err error
		if certs[i], err = parseCertificate(der); err != nil {
			return 0, false
		}
	}
	for i, c := range certs {
		if slices.ContainsFunc(certs, func(other *Certificate) bool {
			return other.id != c.id && other.issuerKey == c.subjectKey && (c.isCA || c.version < 3)
		}) {
			continue
		}
		if ok && c.id != certs[index].id {
			return 0, false
		}
		index, ok = i, true
	}
	return index, ok
}
