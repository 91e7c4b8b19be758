package certpath

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// treeNode is a leaf of RFC 5280's valid_policy_tree, with the valid policies on its way from the root.
type treeNode struct{ branch, expected []string }

func (n treeNode) valid() string { return n.branch[len(n.branch)-1] }

func (n treeNode) child(p string) treeNode {
	return treeNode{append(slices.Clip(n.branch), p), []string{p}}
}

// byTheBook follows the policy steps of RFC 5280 section 6.1 on the unmerged tree.
func byTheBook(path []*Certificate, in policyInputs) (policySet, bool) {
	start := map[bool]int{false: len(path) + 1}
	explicit, mapping, inhibitAny := start[in.requireExplicit], start[in.inhibitMapping], start[in.inhibitAny]
	leaves := []treeNode{{[]string{anyPolicy}, []string{anyPolicy}}}
	for i, c := range path {
		last := i == len(path)-1
		var next []treeNode
		for _, parent := range leaves {
			for _, p := range c.policies {
				matched := slices.ContainsFunc(leaves, func(n treeNode) bool { return slices.Contains(n.expected, p) })
				if p != anyPolicy && (slices.Contains(parent.expected, p) || (!matched && parent.valid() == anyPolicy)) {
					next = append(next, parent.child(p))
				}
			}
			if slices.Contains(c.policies, anyPolicy) && (inhibitAny > 0 || (!last && c.selfIssued())) {
				for _, p := range parent.expected {
					if p == anyPolicy || !slices.Contains(c.policies, p) {
						next = append(next, parent.child(p))
					}
				}
			}
		}
		if leaves = next; explicit == 0 && len(leaves) == 0 {
			return nil, false
		}
		if last {
			break
		}
		for from, to := range c.mappings {
			isFrom := func(n treeNode) bool { return n.valid() == from }
			if mapping == 0 {
				leaves = slices.DeleteFunc(leaves, isFrom)
				continue
			}
			if j := slices.IndexFunc(leaves, func(n treeNode) bool { return n.valid() == anyPolicy }); j >= 0 && !slices.ContainsFunc(leaves, isFrom) {
				leaves = append(leaves, treeNode{branch: leaves[j].branch[:i+1]}.child(from))
			}
			for j := range leaves {
				if isFrom(leaves[j]) {
					leaves[j].expected = to
				}
			}
		}
		if !c.selfIssued() {
			explicit, mapping, inhibitAny = max(explicit-1, 0), max(mapping-1, 0), max(inhibitAny-1, 0)
		}
		explicit, mapping, inhibitAny = min(explicit, c.requireExplicit), min(mapping, c.inhibitMapping), min(inhibitAny, c.inhibitAny)
	}
	if explicit = max(explicit-1, 0); path[len(path)-1].requireExplicit == 0 {
		explicit = 0
	}
	result := policySet{}
	for _, leaf := range leaves {
		switch j := slices.IndexFunc(leaf.branch, func(p string) bool { return p != anyPolicy }); {
		case j < 0 && in.wanted == nil:
			result[anyPolicy] = true
		case j < 0:
			maps.Copy(result, in.wanted)
		case in.wanted == nil || in.wanted[leaf.branch[j]]:
			result[leaf.branch[j]] = true
		}
	}
	return result, explicit > 0 || len(result) > 0
}

func TestPoliciesAgreeWithTheTree(t *testing.T) {
	ids := []string{policy(1), policy(2), policy(3)}
	some := func(from []string, least int) *rapid.Generator[[]string] {
		return rapid.SliceOfNDistinct(rapid.SampledFrom(from), least, len(from), rapid.ID)
	}
	skip := rapid.SampledFrom([]int{unlimited, unlimited, unlimited, 0, 1, 2})
	certificate := rapid.Custom(func(t *rapid.T) *Certificate {
		return &Certificate{
			NotAfter: epoch, maxPathLen: unlimited, subjectKey: rapid.SampledFrom([]string{"a", "b", ""}).Draw(t, "subject"),
			policies:        some(append(ids, anyPolicy), 0).Draw(t, "policies"),
			mappings:        rapid.MapOfN(rapid.SampledFrom(ids), some(ids, 1), 0, 2).Draw(t, "mappings"),
			requireExplicit: skip.Draw(t, "explicit"), inhibitMapping: skip.Draw(t, "mapping"), inhibitAny: skip.Draw(t, "any"),
		}
	})
	for round := range 20 {
		t.Run(fmt.Sprint(round), rapid.MakeCheck(func(t *rapid.T) {
			path := rapid.SliceOfN(certificate, 1, 5).Draw(t, "path")
			in := policyInputs{nil, rapid.Bool().Draw(t, "explicit"), rapid.Bool().Draw(t, "mapping"), rapid.Bool().Draw(t, "any")}
			if wanted := some(ids, 0).Draw(t, "wanted"); len(wanted) > 0 {
				in.wanted = policySet{wanted[0]: true, wanted[len(wanted)-1]: true}
			}
			r, target := &run{now: epoch}, path[len(path)-1]
			s, err := r.begin(&Certificate{NotAfter: epoch, maxPathLen: unlimited}, target, in)
			for i := 0; i < len(path)-1 && err == nil; i++ {
				s, err = r.extend(s, path[i], target)
			}
			if err == nil {
				s, err = r.finish(s, target, in)
			}
			want, valid := byTheBook(path, in)
			if valid != (err == nil) {
				t.Fatalf("the tree says valid is %v, but got %v", valid, err)
			}
			if valid && !maps.Equal(s.policies.accepted(in.wanted), want) {
				t.Fatalf("got %v, the tree has %v", s.policies.accepted(in.wanted).text(), want.text())
			}
		}))
	}
}
