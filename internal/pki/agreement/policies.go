package agreement

import (
	"crypto/x509"
	"errors"
	"fmt"
)

// AnyPolicy is the special policy of RFC 5280, section 4.2.1.4.
const AnyPolicy = "2.5.29.32.0"

// CheckPolicies refuses a list of certificate policies that is empty, repeats itself or holds anyPolicy.
func CheckPolicies(policies []x509.OID) error {
	if len(policies) == 0 || len(policies) > 64 {
		return errors.New("must hold from 1 to 64 policy OIDs")
	}
	seen := map[string]bool{}
	for _, oid := range policies {
		if oid.String() == AnyPolicy {
			return errors.New("must not hold anyPolicy")
		} else if seen[oid.String()] {
			return fmt.Errorf("holds %s twice", oid)
		}
		seen[oid.String()] = true
	}
	return nil
}
