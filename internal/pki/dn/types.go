package dn

import (
	"crypto/x509"
	"strings"

	"golang.org/x/crypto/cryptobyte/asn1"
)

// attributeType is what is known of one kind of attribute.
type attributeType struct {
	names []string // the first is printed
	oid   string   // content octets
	tag   asn1.Tag // 0 for a DirectoryString
	max   int      // characters, from RFC 5280 appendix A.1 and X.520
	depth int      // its usual place in a name, counted from the root; 0 if it has none
}

const maxValue = 1024 // for types whose own bound is larger or unknown

var types = []attributeType{
	{[]string{"C", "countryName"}, mustOID("2.5.4.6"), asn1.PrintableString, 2, 1},
	{[]string{"DC", "domainComponent"}, mustOID("0.9.2342.19200300.100.1.25"), asn1.IA5String, 63, 2},
	{[]string{"ST", "S", "stateOrProvinceName"}, mustOID("2.5.4.8"), 0, 128, 3},
	{[]string{"L", "localityName"}, mustOID("2.5.4.7"), 0, 128, 4},
	{[]string{"O", "organizationName"}, mustOID("2.5.4.10"), 0, 64, 5},
	{[]string{"OU", "organizationalUnitName"}, mustOID("2.5.4.11"), 0, 64, 6},
	{[]string{"CN", "commonName"}, mustOID("2.5.4.3"), 0, 64, 7},
	{[]string{"UID", "userId"}, mustOID("0.9.2342.19200300.100.1.1"), 0, 256, 7},
	{[]string{"emailAddress", "E", "email"}, mustOID("1.2.840.113549.1.9.1"), asn1.IA5String, 255, 7},
	{[]string{"serialNumber"}, mustOID("2.5.4.5"), asn1.PrintableString, 64, 0},
	{[]string{"SN", "surname"}, mustOID("2.5.4.4"), 0, maxValue, 0},
	{[]string{"GN", "givenName"}, mustOID("2.5.4.42"), 0, maxValue, 0},
	{[]string{"initials"}, mustOID("2.5.4.43"), 0, maxValue, 0},
	{[]string{"generationQualifier"}, mustOID("2.5.4.44"), 0, maxValue, 0},
	{[]string{"dnQualifier"}, mustOID("2.5.4.46"), asn1.PrintableString, maxValue, 0},
	{[]string{"pseudonym"}, mustOID("2.5.4.65"), 0, 128, 0},
	{[]string{"title"}, mustOID("2.5.4.12"), 0, 64, 0},
	{[]string{"description"}, mustOID("2.5.4.13"), 0, maxValue, 0},
	{[]string{"street", "streetAddress"}, mustOID("2.5.4.9"), 0, 128, 0},
	{[]string{"postalCode"}, mustOID("2.5.4.17"), 0, 40, 0},
	{[]string{"businessCategory"}, mustOID("2.5.4.15"), 0, 128, 0},
	{[]string{"organizationIdentifier"}, mustOID("2.5.4.97"), 0, maxValue, 0},
}

func mustOID(dotted string) string {
	oid, err := parseOID(dotted)
	if err != nil {
		panic(err)
	}
	return oid
}

func parseOID(dotted string) (string, error) {
	oid, err := x509.ParseOID(dotted)
	if err != nil {
		return "", err
	}
	der, err := oid.MarshalBinary()
	return string(der), err
}

func typeWithOID(oid string) *attributeType {
	for i := range types {
		if types[i].oid == oid {
			return &types[i]
		}
	}
	return nil
}

func typeNamed(name string) (*attributeType, error) {
	for i := range types {
		for _, known := range types[i].names {
			if strings.EqualFold(name, known) {
				return &types[i], nil
			}
		}
	}
	oid, err := parseOID(strings.TrimPrefix(strings.ToUpper(name), "OID."))
	if err != nil {
		return nil, invalid("%q is not a known attribute", name).
			WithHint("use C, ST, L, O, OU, CN, DC or a dotted OID")
	}
	if t := typeWithOID(oid); t != nil {
		return t, nil
	}
	return &attributeType{names: []string{name}, oid: oid, max: maxValue}, nil
}
