package certpath

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
)

// evidence is the DER that a verdict rests on.
type evidence struct{ certs, crls, responses [][]byte }

func (e *evidence) add(more evidence) {
	e.certs, e.crls, e.responses = union(e.certs, more.certs), union(e.crls, more.crls), union(e.responses, more.responses)
}

func union(list, more [][]byte) [][]byte {
	for _, der := range more {
		if !slices.ContainsFunc(list, func(have []byte) bool { return bytes.Equal(have, der) }) {
			list = append(list, der)
		}
	}
	return list
}

// verdict is what is known of one certificate's status: good, revoked, or neither, with notes on why not.
type verdict struct {
	good     bool
	revoked  *Error
	source   Source
	evidence evidence
	notes    []string
}

const maxNotes = 6

func (v *verdict) settled() bool { return v.good || v.revoked != nil }

func (v *verdict) notef(format string, args ...any) {
	if len(v.notes) < maxNotes {
		if note := fmt.Sprintf(format, args...); !slices.Contains(v.notes, note) {
			v.notes = append(v.notes, note)
		}
	}
}

// merge takes in another source's verdict. Revoked wins.
func (v *verdict) merge(other verdict) {
	switch {
	case v.revoked == nil && other.revoked != nil, !v.settled() && other.good:
		*v = other
	default:
		for _, note := range other.notes {
			v.notef("%s", note)
		}
	}
}

func (v *verdict) unavailable(c *Certificate) *Error {
	why := "there is no CRL or OCSP response for it"
	if len(v.notes) > 0 {
		why = strings.Join(v.notes, "; ")
	}
	return refuse(ErrStatusUnavailable, c, "revocation", "has an unknown revocation status: %s", why)
}

// status finds the status of the certificate at s: RFC 5280 section 6.1.3 (a)(3). The network is asked even if what
// the caller gave says good, so that an older answer cannot mask a revocation.
func (r *run) status(s *step) verdict {
	v := r.judgeCRLs(s, r.crls)
	for _, response := range r.responses {
		v.merge(r.judgeOCSP(s, response, nil))
	}
	if v.revoked == nil && !r.offline {
		var online verdict
		if r.v.revocation == OCSPThenCRL {
			online = r.askOCSP(s)
		}
		if !online.settled() {
			online.merge(r.askCRLs(s))
		}
		v.merge(online)
	}
	for _, note := range r.skipped {
		v.notef("%s", note)
	}
	return v
}

// issuerOf returns what ocspwire needs of the issuer. The name is hashed as the certificate spells it
// (RFC 6960 section 4.1.1).
func issuerOf(s *step) *x509.Certificate {
	return &x509.Certificate{RawSubject: s.cert.Issuer, RawSubjectPublicKeyInfo: s.parent.cert.publicKey}
}

func (r *run) judgeOCSP(s *step, response *ocspcodec.Response, nonce []byte) verdict {
	v := verdict{source: SourceOCSP}
	answer, err := response.Verify(ocspcodec.Query{Issuer: issuerOf(s), Serial: s.cert.Serial, Now: r.now, Nonce: nonce, Legacy: r.v.legacy})
	if errors.Is(err, ocspcodec.ErrNotCovered) {
		r.spend(len(response.Singles))
		return v
	}
	r.spend((1 + len(response.Certificates)) * signatureCost)
	reason := Reason(answer.Reason)
	final := errors.Is(err, ocspcodec.ErrNotCurrent) && reason != ReasonHold && !answer.RevokedAt.After(r.now)
	switch {
	case answer.Status == ocspcodec.Revoked && (err == nil || final):
		v.revoked = revoked(s.cert, answer.RevokedAt, reason)
	case err != nil:
		v.notef("%v", err)
	case answer.Status != ocspcodec.Good:
		v.notef("the OCSP responder does not know it")
	case !answer.CheckResponder || r.responderStands(s.parent, answer.Responder, &v):
		v.good = true
		v.evidence.responses = [][]byte{response.Raw}
	}
	return v
}

// responderStands checks a delegate that lacks id-pkix-ocsp-nocheck, by CRL because it cannot vouch for itself. One
// whose certificate names no source of status passes unless a CRL at hand lists it (RFC 6960 section 4.2.2.2.1).
func (r *run) responderStands(issuer *step, responder *x509.Certificate, v *verdict) bool {
	c, err := parseCertificate(responder.Raw)
	if err != nil {
		v.notef("the OCSP responder's certificate cannot be read: %v", err)
		return false
	}
	if r.pending[c.id] {
		v.notef("the OCSP responder's status depends on itself")
		return false
	}
	s := &step{cert: c, parent: issuer, depth: issuer.depth + 1}
	own := r.judgeCRLs(s, r.crls)
	if own.revoked == nil && !r.offline {
		own.merge(r.askCRLs(s))
	}
	switch {
	case own.revoked != nil:
		v.notef("the OCSP responder %v", own.revoked)
	case !own.good && (c.points != nil || c.ocspURLs != nil):
		v.notef("the OCSP responder %v", own.unavailable(c))
	default:
		v.evidence.add(own.evidence)
		return true
	}
	return false
}
