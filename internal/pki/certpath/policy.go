package certpath

import (
	"maps"
	"slices"
)

// policyLevel is the deepest level of RFC 5280's valid_policy_tree; empty, it is the NULL tree. Nodes with the same
// policy are merged, as in RFC 9618, because the tree itself can grow exponentially. Each policy that the next
// certificate may assert maps to the policies of the anchor's domain that it descends from, so no higher level is
// kept and nothing needs pruning. Levels are shared between candidate paths and never changed.
type policyLevel map[string]policySet

type policySet map[string]bool

func initialPolicies() policyLevel { return policyLevel{anyPolicy: {anyPolicy: true}} }

// assert is RFC 5280 section 6.1.3 (d) and (e).
func (expected policyLevel) assert(policies []string, anyAllowed bool) policyLevel {
	next := policyLevel{}
	if anyAllowed && slices.Contains(policies, anyPolicy) {
		maps.Copy(next, expected)
	}
	for _, p := range policies {
		switch {
		case p == anyPolicy:
		case expected[p] != nil:
			next[p] = expected[p]
		case expected[anyPolicy] != nil:
			next[p] = policySet{p: true}
		}
	}
	return next
}

// remap is RFC 5280 section 6.1.4 (b). It also returns how much work it did.
func (valid policyLevel) remap(mappings map[string][]string, allowed bool) (policyLevel, int) {
	if len(mappings) == 0 {
		return valid, 0
	}
	next, work := policyLevel{}, 0
	add := func(policy string, origins policySet) {
		if next[policy] == nil {
			next[policy] = policySet{}
		}
		maps.Copy(next[policy], origins)
		work += len(origins)
	}
	for p, origins := range valid {
		if mappings[p] == nil {
			add(p, origins)
		}
	}
	if !allowed {
		return next, work
	}
	for from, targets := range mappings {
		origins := valid[from]
		if origins == nil && valid[anyPolicy] != nil {
			origins = policySet{from: true}
		}
		for _, to := range targets {
			if origins != nil {
				add(to, origins)
			}
		}
	}
	return next, work
}

// accepted is RFC 5280 section 6.1.5 (g): the policies of the anchor's domain that the path supports and the caller
// accepts. A nil wanted accepts all.
func (valid policyLevel) accepted(wanted policySet) policySet {
	if wanted != nil && valid[anyPolicy] != nil {
		return wanted
	}
	result := policySet{}
	for _, origins := range valid {
		for p := range origins {
			if wanted == nil || wanted[p] {
				result[p] = true
			}
		}
	}
	return result
}

// policyInputs are inputs (c) and (e) to (g) of RFC 5280 section 6.1.1.
type policyInputs struct {
	wanted                                      policySet
	requireExplicit, inhibitMapping, inhibitAny bool
}
