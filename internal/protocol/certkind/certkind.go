// Package certkind tells an epass and a program's certificate from the others of the same CA, by what the CA signed.
// Verifiers accept by these rules, and the CA refuses by them under its other profiles. The caller sees to it that the
// issuer is the appliance's own.
package certkind

import (
	"crypto/x509"
	"encoding/asn1"
	"slices"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// EpassPurposes returns the extended key usages that only an epass is given: id-kp-documentSigning (RFC 9336) and
// Microsoft's older identifier of the same meaning. The first must never stand alone: that marks the key of the audit
// log, so auditors would take any holder's signature for the log's.
func EpassPurposes() []asn1.ObjectIdentifier {
	return []asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 36}, {1, 3, 6, 1, 4, 1, 311, 10, 3, 12}}
}

// IsEpass reports whether c is an epass. base is the epass base name, or nil if that is not known.
func IsEpass(c, issuer *x509.Certificate, base []byte) bool {
	// Other certificates start five minutes before they were issued. None starts before its issuer.
	wholeDay := c.NotBefore.Equal(c.NotBefore.Truncate(24*time.Hour)) || c.NotBefore.Equal(issuer.NotBefore)
	if base == nil {
		return LikeEpass(c, issuer) && (marked(c) || wholeDay)
	}
	// The name alone is not enough: other profiles may use it once the operator has given epasses another.
	return mbunAlone(c) && dn.Equal(dn.Parent(c.RawSubject), base) && (personal(c) || wholeDay)
}

// LikeEpass reports whether c, which may be a template, could pass IsEpass with no base name, were its dates right.
func LikeEpass(c, issuer *x509.Certificate) bool {
	return mbunAlone(c) && (personal(c) || hasDefaultName(c, issuer.RawSubject))
}

// PlainlyEpass reports whether an epass leaves no doubt about its base name: the CA marked it, or it is as init
// used to configure it.
func PlainlyEpass(c *x509.Certificate) bool {
	return marked(c) || (hasDefaultName(c, c.RawIssuer) && personal(c))
}

// LikeProgram reports whether c, which may be a template, has the form of a program's signing certificate.
func LikeProgram(c *x509.Certificate) bool {
	return holderapi.IsProgramName(commonName(c)) && anyPurpose(c) && len(Origins(c)) > 0
}

// Origins returns those of c's URI names that are origins.
func Origins(c *x509.Certificate) (origins []string) {
	for _, uri := range c.URIs {
		if _, err := holderapi.ParseOrigin(uri.String()); err == nil {
			origins = append(origins, strings.TrimSuffix(uri.String(), "/"))
		}
	}
	return origins
}

// Family returns what the names of an appliance's CAs have in common, given one of them: all but the last RDN. An
// adopted CA may have a common name alone, and then later CAs are named under that.
func Family(ca []byte) []byte {
	if parent := dn.Parent(ca); parent != nil || len(dn.Values(ca, "CN")) == 0 {
		return parent
	}
	return ca
}

// IsUnit reports whether name is base followed by that OU, as init makes the base names of profiles.
func IsUnit(name, base []byte, unit string) bool {
	want, err := dn.Parse(dn.Format(base) + "/OU=" + unit)
	return err == nil && dn.Equal(name, want)
}

func hasDefaultName(c *x509.Certificate, issuer []byte) bool {
	return IsUnit(dn.Parent(c.RawSubject), dn.Parent(issuer), "epass")
}

// commonName returns the CN of a signing certificate whose subject is a profile's base name and that CN, or else "".
// Such a base name has at least two RDNs.
func commonName(c *x509.Certificate) string {
	base, names := dn.Parent(c.RawSubject), dn.Values(c.RawSubject, "CN")
	if c.KeyUsage&x509.KeyUsageDigitalSignature == 0 || dn.Parent(base) == nil || len(names) == 0 ||
		!dn.Equal(c.RawSubject, dn.AppendCN(base, names[len(names)-1])) {
		return ""
	}
	return names[len(names)-1]
}

func mbunAlone(c *x509.Certificate) bool {
	return holderapi.IsMBUN(commonName(c)) && len(c.DNSNames)+len(c.IPAddresses)+len(c.EmailAddresses)+len(c.URIs) == 0
}

func marked(c *x509.Certificate) bool {
	return slices.EqualFunc(c.UnknownExtKeyUsage, EpassPurposes(), asn1.ObjectIdentifier.Equal)
}

func anyPurpose(c *x509.Certificate) bool { return len(c.ExtKeyUsage)+len(c.UnknownExtKeyUsage) == 0 }

// personal is false for the server, client and operator profiles that init writes.
func personal(c *x509.Certificate) bool {
	return marked(c) || anyPurpose(c) || c.KeyUsage&x509.KeyUsageContentCommitment != 0
}
