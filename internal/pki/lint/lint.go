// Package lint holds certificates and CRLs against the zlint rules that apply to a private PKI: those of RFC 5280
// and of the RFCs on its algorithms. The Web PKI's own rules are left out.
package lint

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	zx509 "github.com/zmap/zcrypto/x509"
	"github.com/zmap/zlint/v3"
	"github.com/zmap/zlint/v3/lint"

	"github.com/epassca/epassca/internal/base/fault"
)

var registry = sync.OnceValues(func() (lint.Registry, error) {
	return lint.GlobalRegistry().Filter(lint.FilterOptions{
		IncludeSources: lint.SourceList{lint.RFC5280, lint.RFC3279, lint.RFC5480, lint.RFC5891, lint.RFC8813},
	})
})

// Certificate refuses a certificate that breaks a rule whose name starts with none of waived. Its signature is not
// looked at.
func Certificate(der []byte, waived ...string) error {
	rules, err := registry()
	if err != nil {
		return err
	}
	cert, err := zx509.ParseCertificate(der)
	if err != nil {
		return fault.New(fault.Invalid, "lint", "the certificate would be malformed: %v", err)
	}
	return verdict("certificate", rules, zlint.LintCertificateEx(cert, rules), waived)
}

// CRL is Certificate for a CRL.
func CRL(der []byte, waived ...string) error {
	rules, err := registry()
	if err != nil {
		return err
	}
	crl, err := zx509.ParseRevocationList(der)
	if err != nil {
		return fault.New(fault.Invalid, "lint", "the CRL would be malformed: %v", err)
	}
	return verdict("CRL", rules, zlint.LintRevocationListEx(crl, rules), waived)
}

// Inherited are the rules on what is copied from the issuer's certificate. An adopted CA's name may break them, and it
// may have no key identifier to copy.
var Inherited = []string{"e_issuer_dn_", "e_ext_authority_key_identifier_no_key_identifier", "e_crl_has_authority_key_identifier"}

func verdict(what string, rules lint.Registry, results *zlint.ResultSet, waived []string) error {
	var broken []string
	for name, result := range results.Results {
		if result.Status < lint.Error || slices.ContainsFunc(waived, func(w string) bool { return strings.HasPrefix(name, w) }) {
			continue
		}
		why := result.Details
		if rule := rules.CertificateLints().ByName(name); why == "" && rule != nil {
			why = rule.Description
		}
		broken = append(broken, fmt.Sprintf("%s (%.200s)", name, why))
	}
	if len(broken) == 0 {
		return nil
	}
	slices.Sort(broken)
	return fault.New(fault.Invalid, "lint", "the %s would break RFC 5280: %s", what, strings.Join(broken, "; "))
}
