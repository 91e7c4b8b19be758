// Package certpath builds and validates certification paths by RFC 5280 section 6, with revocation by OCSP and CRL.
//
// It fails closed: a status that cannot be learnt is an error. It does not judge what the certificate may be used
// for: key usage, extended key usage and host names are the caller's to check.
package certpath

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
)

// Request is one certificate to validate, and what came with it. All are DER, and none is trusted for being here.
// The Result points into these bytes.
type Request struct {
	Certificate   []byte
	Intermediates [][]byte
	CRLs          [][]byte
	OCSPResponses [][]byte
	// At is the time to validate at. Zero means now.
	At time.Time
	// Offline forbids fetching, and using what was fetched before.
	Offline bool
}

// Source says how a certificate on a path is known to be unrevoked.
type Source string

// The sources.
const (
	SourceAnchor    Source = "anchor"
	SourceOCSP      Source = "ocsp"
	SourceCRL       Source = "crl"
	SourceUnchecked Source = "unchecked"
)

// Link is a certificate on a path.
type Link struct {
	*Certificate
	Status Source
}

// Result describes a valid path.
type Result struct {
	// Path runs from the certificate to the anchor.
	Path []Link
	// Policies are the acceptable policies that the path supports, in the anchor's domain, dotted and sorted. They
	// include anyPolicy, 2.5.29.32.0, if it supports all.
	Policies []string
	Proof    Proof
	// Warnings name status that was at hand and could not be used, though it might have told of a revocation.
	Warnings []string
}

const proofVersion = 1

// Proof is everything but the anchor and the settings that is needed to repeat a validation. It can be stored as JSON.
type Proof struct {
	Version int       `json:"version"`
	Time    time.Time `json:"time"`
	// Certificates starts with the one validated. It holds the rest of the path, and the paths of CRL signers.
	Certificates  [][]byte `json:"certificates"`
	CRLs          [][]byte `json:"crls,omitempty"`
	OCSPResponses [][]byte `json:"ocsp_responses,omitempty"`
}

// Replay repeats a validation offline, at the recorded time. That time is the proof's keeper's word, no more.
func (v *Validator) Replay(ctx context.Context, p Proof) (*Result, error) {
	switch {
	case p.Version != proofVersion:
		return nil, fault.New(fault.Invalid, "invalid-proof", "the proof is of version %d, and only %d can be read", p.Version, proofVersion)
	case len(p.Certificates) == 0 || p.Time.IsZero():
		return nil, fault.New(fault.Invalid, "invalid-proof", "the proof lacks its certificate or its time")
	}
	return v.Validate(ctx, Request{
		Certificate: p.Certificates[0], Intermediates: p.Certificates[1:], CRLs: p.CRLs, OCSPResponses: p.OCSPResponses,
		At: p.Time, Offline: true,
	})
}

// Validate returns a shortest valid path from the request's certificate to an anchor. A refusal is an *Error. The only
// other error is that of ctx.
func (v *Validator) Validate(ctx context.Context, req Request) (*Result, error) {
	target, err := parseCertificate(req.Certificate)
	if err != nil {
		return nil, invalid(nil, "encoding", "cannot be read: %v", err)
	}
	if max(len(req.Intermediates), len(req.CRLs), len(req.OCSPResponses)) > maxInputs {
		return nil, refuse(ErrTooComplex, target, "work-bound", "comes with more than %d certificates, CRLs or OCSP responses", maxInputs)
	}
	fetchCtx, cancel := context.WithTimeout(ctx, 3*v.fetchTimeout)
	defer cancel()
	r := v.newRun(fetchCtx, target, req)

	want := goal{target: target, anchors: v.anchors, policy: v.policy}
	path, failure := r.search(want)
	for failure != nil && r.moreMayHelp(failure) && r.discover() {
		earlier := failure
		// Running out of work on what was discovered says less than the first failure did.
		if path, failure = r.search(want); failure.is(ErrTooComplex) {
			failure = earlier
		}
	}
	switch {
	case failure == nil:
		return r.result(path), nil
	case ctx.Err() != nil && !failure.is(ErrRevoked):
		return nil, ctx.Err()
	case failure.is(ErrNoPath) && r.bundleFailure != "":
		failure.fault.Message += "; " + r.bundleFailure
	}
	return nil, failure
}

func (v *Validator) newRun(ctx context.Context, target *Certificate, req Request) *run {
	r := &run{
		v: v, ctx: ctx, now: req.At, offline: v.offline || req.Offline, target: target,
		signatures: map[string]error{}, revoked: map[revocation]*Error{},
		pending: map[[sha256.Size]byte]bool{}, fetches: map[string]fetched{},
	}
	if r.now.IsZero() {
		r.now = v.now()
	}
	r.now = r.now.UTC()
	r.pool.addDER(req.Intermediates)
	if v.revocation == NoRevocation {
		return r
	}
	for i, der := range req.CRLs {
		if l, err := parseCRL(der); err != nil {
			r.skipped = append(r.skipped, fmt.Sprintf("of the CRLs given, number %d is unusable: %v", i+1, err))
		} else {
			r.crls = append(r.crls, l)
		}
	}
	for i, der := range req.OCSPResponses {
		if response, err := ocspcodec.ParseResponse(der); err != nil {
			r.skipped = append(r.skipped, fmt.Sprintf("of the OCSP responses given, number %d is unusable: %v", i+1, err))
		} else {
			r.responses = append(r.responses, response)
		}
	}
	return r
}

// moreMayHelp reports whether more CA certificates could mend a failure.
func (r *run) moreMayHelp(failure *Error) bool {
	switch {
	case r.offline, r.exhausted != nil, r.checkAlone(r.target) != nil:
		return false
	case failure.is(ErrRevoked):
		return failure.Certificate != r.target
	case failure.is(ErrStatusUnavailable):
		return r.missingSigner
	}
	return true
}

func (r *run) result(path *found) *Result {
	result := &Result{
		Warnings: r.skipped,
		Policies: path.last.policies.accepted(r.v.policy.wanted).text(),
		Proof: Proof{
			Version: proofVersion, Time: r.now, Certificates: union([][]byte{r.target.Raw}, path.evidence.certs),
			CRLs: path.evidence.crls, OCSPResponses: path.evidence.responses,
		},
	}
	for _, s := range slices.Backward(path.last.path()) {
		result.Path = append(result.Path, Link{s.cert, path.sources[s.depth]})
	}
	return result
}
