// Package adoption is what the store keeps about a CA that was made elsewhere, and about the certificates from its past.
package adoption

import (
	"math"
	"math/big"
	"strings"
)

// Record is part of an adopted CA's entry in the hierarchy.
type Record struct {
	// Tag ends the name of each CA that is made later, so that none has the name of one from the past.
	Tag string `json:"tag"`
	// Imported is set once an import has finished.
	Imported bool `json:"imported,omitempty"`
	// CRLOffset is added to the store's number of each CRL. The old CA's numbers can have 20 bytes, and the store's have 8.
	CRLOffset *big.Int `json:"crl_offset,omitempty"`
}

// Pending reports whether the CA may have revocations that the store lacks. Any CRL of it might
// then vouch for those certificates. Like Offset, it takes nil for a CA that was made here.
func (r *Record) Pending() bool { return r != nil && !r.Imported }

// Offset returns CRLOffset, or zero.
func (r *Record) Offset() *big.Int {
	if r == nil || r.CRLOffset == nil {
		return new(big.Int)
	}
	return r.CRLOffset
}

// Partition holds imported certificates. Unless they name a CRL of ours, only the full CRL covers them.
const Partition = math.MaxInt32

// The profiles of imported certificates. No configured profile has a dot in its name.
const (
	ProfileLeaf = prefix + "leaf"
	ProfileCA   = prefix + "ca"
	// ProfileMissing is that of a stand-in for a revoked certificate that came without its file.
	ProfileMissing = prefix + "missing"

	prefix = "imported."
)

// Imported reports whether a profile is one of those.
func Imported(profile string) bool { return strings.HasPrefix(profile, prefix) }
