// Package agreement turns the terms of a cross-certification into certificate extensions, and a CA certificate's
// extensions back into plain words.
package agreement

import (
	"cmp"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/base/tomlfile"
	"github.com/epassca/epassca/internal/pki/der"
)

// The limits on an agreement.
const (
	maxMappings = 64
	maxSubtrees = 256
	maxCount    = 32
)

// Agreement is a checked agreement.
type Agreement struct {
	Name     string
	Validity period.Period
	// PathLength is -1 for no limit.
	PathLength int
	// Policies are ours: those that are mapped, and those that the partner asserts as they are.
	Policies []x509.OID
	// KeyID and Repository, if set, stand in for what the partner's request does not say.
	KeyID      []byte
	Repository string

	terms               terms
	permitted, excluded []subtree
}

// terms is the file.
type terms struct {
	Name                  string        `toml:"name"`
	Validity              period.Period `toml:"validity"`
	PathLength            *int          `toml:"path_length"`
	RequireExplicitPolicy *int          `toml:"require_explicit_policy"`
	InhibitPolicyMapping  *int          `toml:"inhibit_policy_mapping"`
	InhibitAnyPolicy      *int          `toml:"inhibit_any_policy"`
	Permitted             []string      `toml:"permitted"`
	Excluded              []string      `toml:"excluded"`
	Policies              []x509.OID    `toml:"policies"`
	KeyID                 string        `toml:"key_id"`
	Repository            string        `toml:"repository"`
	Map                   []mapping     `toml:"map"`
	Critical              criticality   `toml:"critical"`
}

type mapping struct {
	Ours   x509.OID `toml:"ours"`
	Theirs x509.OID `toml:"theirs"`
}

type criticality struct {
	Policies          bool `toml:"policies"`
	PolicyMappings    bool `toml:"policy_mappings"`
	PolicyConstraints bool `toml:"policy_constraints"`
	InhibitAnyPolicy  bool `toml:"inhibit_any_policy"`
	NameConstraints   bool `toml:"name_constraints"`
}

// usual is what the Federal Bridge and the Federal Common Policy CA give each other. That pair has no name
// constraints, so for those it is what RFC 5280, section 4.2.1.10, asks.
var usual = criticality{PolicyConstraints: true, InhibitAnyPolicy: true, NameConstraints: true}

var validName = regexp.MustCompile(`^[a-z0-9][a-z0-9-]{0,62}$`)

// CheckName refuses what cannot be a partner's name.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return errors.New("a partner's name is 1 to 63 lower-case letters, digits and hyphens")
	}
	return nil
}

// Parse reads an agreement. Errors name the file and the line. ourName, in DER, and ourHosts are always excluded.
func Parse(fileName, text string, ourName []byte, ourHosts ...string) (*Agreement, error) {
	t := terms{Critical: usual}
	file, err := tomlfile.Decode(fileName, text, &t)
	if err != nil {
		return nil, err
	}
	a := &Agreement{Name: t.Name, Validity: t.Validity, PathLength: -1, Repository: t.Repository, terms: t}
	if t.PathLength != nil {
		a.PathLength = *t.PathLength
	}
	var permittedErr, excludedErr, keyErr error
	a.permitted, permittedErr = parseSubtrees(t.Permitted)
	a.excluded, excludedErr = parseSubtrees(t.Excluded)
	ours := []subtree{{tagDirectory, ourName}}
	for _, host := range ourHosts {
		ours = append(ours, hostSubtree(host))
	}
	for _, own := range ours {
		if !slices.ContainsFunc(a.excluded, own.equal) {
			a.excluded = append(a.excluded, own)
		}
	}
	a.KeyID, keyErr = hex.DecodeString(strings.NewReplacer(":", "", " ", "").Replace(t.KeyID))
	// A policy that is mapped is no longer accepted as it is, unless it is also mapped to itself.
	for _, p := range t.Policies {
		mapped := slices.ContainsFunc(t.Map, func(m mapping) bool { return m.Ours.Equal(p) })
		if mapped && !slices.ContainsFunc(a.terms.Map, func(m mapping) bool { return m.Ours.Equal(p) && m.Theirs.Equal(p) }) {
			a.terms.Map = append(a.terms.Map, mapping{p, p})
		}
	}
	for _, m := range t.Map {
		t.Policies = append(t.Policies, m.Ours)
	}
	for _, oid := range t.Policies {
		if !slices.ContainsFunc(a.Policies, oid.Equal) {
			a.Policies = append(a.Policies, oid)
		}
	}
	repository, urlErr := url.Parse(t.Repository)
	err = cmp.Or(
		tomlfile.Rule("name", t.Name != "", "is required"),
		tomlfile.Key("name", CheckName(t.Name)),
		tomlfile.Rule("validity", !t.Validity.IsZero(), "is required"),
		count("path_length", t.PathLength), count("require_explicit_policy", t.RequireExplicitPolicy),
		count("inhibit_policy_mapping", t.InhibitPolicyMapping), count("inhibit_any_policy", t.InhibitAnyPolicy),
		tomlfile.Key("permitted", permittedErr), tomlfile.Key("excluded", excludedErr),
		tomlfile.Key("map", checkMappings(t.Map)),
		tomlfile.Rule("map", len(a.Policies) > 0, "an agreement needs at least one [[map]], or policies"),
		tomlfile.Key("policies", CheckPolicies(a.Policies)),
		tomlfile.Rule("key_id", keyErr == nil && len(a.KeyID) <= 64, "must be up to 64 bytes in hexadecimal"),
		tomlfile.Rule("repository", t.Repository == "" || (urlErr == nil && repository.Scheme == "http" && repository.Host != "" && isASCII(t.Repository)),
			"must be the http:// URL of the partner's .p7c bundle"),
	)
	if err != nil {
		return nil, file.Locate(err)
	}
	return a, nil
}

func count(key string, n *int) error {
	return tomlfile.Rule(key, n == nil || (*n >= 0 && *n <= maxCount), "must be from 0 to %d; leave it out for no limit", maxCount)
}

func checkMappings(mappings []mapping) error {
	if len(mappings) > maxMappings {
		return fmt.Errorf("an agreement has at most %d mappings", maxMappings)
	}
	for i, m := range mappings {
		switch {
		case m.Ours.Equal(x509.OID{}) || m.Theirs.Equal(x509.OID{}):
			return fmt.Errorf("mapping %d needs both ours and theirs", i+1)
		case m.Ours.String() == AnyPolicy || m.Theirs.String() == AnyPolicy:
			return fmt.Errorf("mapping %d maps anyPolicy, which RFC 5280, section 4.2.1.5, forbids", i+1)
		case slices.ContainsFunc(mappings[:i], func(o mapping) bool { return o.Ours.Equal(m.Ours) && o.Theirs.Equal(m.Theirs) }):
			return fmt.Errorf("mapping %d repeats an earlier one", i+1)
		}
	}
	return nil
}

// Extensions returns the policy and name extensions of the cross-certificate.
func (a *Agreement) Extensions() []pkix.Extension {
	t := a.terms
	var extensions []pkix.Extension
	add := func(id asn1.ObjectIdentifier, critical bool, value []byte) {
		extensions = append(extensions, pkix.Extension{Id: id, Critical: critical, Value: value})
	}
	var policies, mappings [][]byte
	for _, oid := range a.Policies {
		policies = append(policies, der.Sequence(encodeOID(oid)))
	}
	for _, m := range t.Map {
		mappings = append(mappings, der.Sequence(encodeOID(m.Ours), encodeOID(m.Theirs)))
	}
	add(oidPolicies, t.Critical.Policies, der.Sequence(policies...))
	if len(mappings) > 0 {
		add(oidPolicyMappings, t.Critical.PolicyMappings, der.Sequence(mappings...))
	}
	// RFC 5280, section 4.2.1.11, forbids an empty one.
	if t.RequireExplicitPolicy != nil || t.InhibitPolicyMapping != nil {
		add(oidPolicyConstraints, t.Critical.PolicyConstraints,
			der.Sequence(skipCerts(der.Primitive(0), t.RequireExplicitPolicy), skipCerts(der.Primitive(1), t.InhibitPolicyMapping)))
	}
	if t.InhibitAnyPolicy != nil {
		add(oidInhibitAnyPolicy, t.Critical.InhibitAnyPolicy, skipCerts(tag.INTEGER, t.InhibitAnyPolicy))
	}
	add(oidNameConstraints, t.Critical.NameConstraints, encodeConstraints(a.permitted, a.excluded))
	return extensions
}

// Waived lists the lints that a cross-certificate need not pass. The partner's name is the partner's to get right,
// criticality is the operator's stated choice, and zlint takes a top-level domain for no host name.
var Waived = []string{
	"e_subj", "e_name_constraint_not_fqdn",
	"e_ext_name_constraints_not_critical", "e_ext_policy_constraints_not_critical", "e_inhibit_any_policy_not_critical",
}
