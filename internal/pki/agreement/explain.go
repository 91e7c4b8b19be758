package agreement

import (
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/pki/dn"
)

// Explain says in sentences what trusting a CA certificate's issuer would come to mean. It reads the certificate,
// not an agreement, so that what is said is what is signed.
func Explain(c *x509.Certificate) []string {
	lines := []string{
		fmt.Sprintf("Whoever trusts %s will also trust the CA %s, from %s until %s.",
			dn.Format(c.RawIssuer), dn.Format(c.RawSubject), c.NotBefore.Format(time.DateOnly), c.NotAfter.Format(time.DateOnly)),
		fmt.Sprintf("Its key has the SHA-256 fingerprint %x and the identifier %X.", sha256.Sum256(c.RawSubjectPublicKeyInfo), c.SubjectKeyId),
	}
	switch {
	case c.MaxPathLenZero:
		lines = append(lines, "No further CA under it is trusted.")
	case c.MaxPathLen > 0:
		lines = append(lines, fmt.Sprintf("CAs under it are trusted too, up to %d deep.", c.MaxPathLen))
	default:
		lines = append(lines, "CAs under it are trusted too, to any depth.")
	}
	lines = slices.Concat(lines, explainPolicies(c), explainNames(c))
	for _, e := range c.Extensions {
		what := map[string]string{
			oidNameConstraints.String(): "name constraints", oidPolicyConstraints.String(): "policy constraints", oidInhibitAnyPolicy.String(): "limits on anyPolicy",
		}[e.Id.String()]
		if what != "" && !e.Critical {
			lines = append(lines, fmt.Sprintf("The %s are not critical, although RFC 5280 says that they must be: a client that does not know them ignores them.", what))
		}
	}
	return lines
}

func explainPolicies(c *x509.Certificate) (lines []string) {
	for _, policy := range c.Policies {
		var theirs []string
		for _, m := range c.PolicyMappings {
			if m.IssuerDomainPolicy.Equal(policy) {
				theirs = append(theirs, m.SubjectDomainPolicy.String())
			}
		}
		switch {
		case policy.String() == AnyPolicy:
			lines = append(lines, "It may assert any policy.")
		case theirs == nil:
			lines = append(lines, fmt.Sprintf("It may assert the policy %s.", policy))
		default:
			lines = append(lines, fmt.Sprintf("Its certificates under %s count as under %s.", strings.Join(theirs, " or "), policy))
		}
	}
	return append(lines,
		skipping(c.RequireExplicitPolicy, c.RequireExplicitPolicyZero,
			"Certificates under other policies are refused only by relying parties that demand a policy.",
			"Certificates under any other policy are refused.",
			"Certificates under other policies are refused from %d steps below it on; nearer ones only by relying parties that demand a policy."),
		skipping(c.InhibitPolicyMapping, c.InhibitPolicyMappingZero,
			"It and the CAs under it may map these policies to further ones.",
			"It may not map these policies to further ones.",
			"These policies may be mapped to further ones by the certificates up to %d steps below it."),
		skipping(c.InhibitAnyPolicy, c.InhibitAnyPolicyZero,
			"Under it, anyPolicy stands for all of these policies.",
			"Under it, anyPolicy stands for no policy.",
			"anyPolicy stands for these policies in the certificates up to %d steps below it."))
}

// skipping words a SkipCerts value as crypto/x509 reports it.
func skipping(n int, isZero bool, absent, zero, some string) string {
	if n > 0 {
		return fmt.Sprintf(some, n)
	} else if isZero {
		return zero
	}
	return absent
}

func explainNames(c *x509.Certificate) (lines []string) {
	lists, ok := constraintsOf(c)
	if !ok {
		return []string{"Its name constraints cannot be read."}
	}
	var free []string
	for _, form := range []struct {
		subtree
		what string
	}{
		{subtree{tag: tagDirectory}, "subjects"}, {subtree{tag: tagDNS}, "DNS names"}, {subtree{tag: tagEmail}, "e-mail addresses"},
		{subtree{tag: tagURI}, "URIs"}, {subtree{tag: tagIP}, "IP addresses"}, {subtree{tag: tagOther}, "other names, such as UPNs"},
	} {
		if within := slices.DeleteFunc(slices.Clone(lists[0]), func(s subtree) bool { return s.tag != form.tag }); len(within) > 0 {
			lines = append(lines, fmt.Sprintf("Its %s must lie within %s.", form.what, join(within)))
		} else {
			free = append(free, form.what)
		}
	}
	if len(free) > 0 {
		lines = append(lines, fmt.Sprintf("It may certify any %s.", strings.Join(free, ", ")))
	}
	if len(lists[1]) > 0 {
		lines = append(lines, fmt.Sprintf("Whatever lies within %s is refused.", join(lists[1])))
	}
	return lines
}

func join(subtrees []subtree) string {
	texts := make([]string, len(subtrees))
	for i, s := range subtrees {
		texts[i] = s.String()
	}
	return strings.Join(texts, " or ")
}
