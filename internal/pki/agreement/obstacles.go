package agreement

import (
	"crypto/x509"
	"fmt"
	"slices"

	"github.com/epassca/epassca/internal/pki/dn"
)

// constraintsOf returns a certificate's permitted and excluded subtrees.
func constraintsOf(c *x509.Certificate) (lists [2][]subtree, ok bool) {
	for _, e := range c.Extensions {
		if e.Id.Equal(oidNameConstraints) {
			return readConstraints(e.Value)
		}
	}
	return lists, true
}

// Admits reports whether the name constraints of a CA certificate allow a subject under it.
func Admits(c *x509.Certificate, subject []byte) bool {
	lists, ok := constraintsOf(c)
	directory := func(s subtree) bool { return s.tag == tagDirectory }
	holds := func(s subtree) bool { return directory(s) && dn.HasPrefix(subject, s.value) }
	return ok && !slices.ContainsFunc(lists[1], holds) && (!slices.ContainsFunc(lists[0], directory) || slices.ContainsFunc(lists[0], holds))
}

// Obstacles says what in someone's certificate for our CA would make clients refuse an epass with that subject and
// those policies.
func Obstacles(c *x509.Certificate, subject []byte, policies []x509.OID) (notes []string) {
	if !Admits(c, subject) {
		notes = append(notes, "its name constraints shut out every epass")
	}
	reached := slices.DeleteFunc(slices.Clone(c.Policies), func(p x509.OID) bool {
		return slices.ContainsFunc(c.PolicyMappings, func(m x509.PolicyMapping) bool { return m.IssuerDomainPolicy.Equal(p) })
	})
	for _, m := range c.PolicyMappings {
		reached = append(reached, m.SubjectDomainPolicy)
	}
	if !slices.ContainsFunc(reached, func(p x509.OID) bool { return p.String() == AnyPolicy || slices.ContainsFunc(policies, p.Equal) }) {
		notes = append(notes, fmt.Sprintf("it neither has nor maps to the epass policy %s, so a relying party that demands a policy will refuse every epass", policies[0]))
	}
	for _, id := range c.UnhandledCriticalExtensions {
		if !id.Equal(oidNameConstraints) {
			notes = append(notes, fmt.Sprintf("it has the critical extension %s, and clients that do not know it will refuse the certificate", id))
		}
	}
	return notes
}
