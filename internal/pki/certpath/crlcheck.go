package certpath

import (
	"errors"
	"fmt"
	"slices"

	"github.com/epassca/epassca/internal/pki/sigcheck"
)

// crlCheck judges one certificate by a set of CRLs: RFC 5280 section 6.3.
type crlCheck struct {
	*run
	at      *step
	lists   []*crl // those whose scope holds the certificate, newest first
	signers map[*crl]*crlSigner
	verdict verdict
}

// crlSigner is the validated signer of a CRL.
type crlSigner struct {
	cert     *Certificate
	evidence evidence // for its own path, if that is not part of the certificate's
}

// judgeCRLs returns the status of the certificate at s. Any authentic revocation outweighs every CRL that lacks it.
func (r *run) judgeCRLs(s *step, lists []*crl) verdict {
	c := s.cert
	k := &crlCheck{run: r, at: s, signers: map[*crl]*crlSigner{}, verdict: verdict{source: SourceCRL}}
	for _, l := range lists {
		if l.covers(c) != 0 {
			k.lists = append(k.lists, l)
		} else if l.issuerKey == c.issuerKey {
			k.verdict.notef("%s does not cover it", l)
		}
	}
	if !r.spend(len(lists) + len(k.lists)*len(k.lists)) {
		return k.verdict
	}
	// CRLs from the issuer's own key come first: they need no other path.
	slices.SortStableFunc(k.lists, func(a, b *crl) int {
		if own := sameKeyID(a.authorityKeyID, c.authorityKeyID); own != sameKeyID(b.authorityKeyID, c.authorityKeyID) {
			if own {
				return -1
			}
			return 1
		}
		return b.thisUpdate.Compare(a.thisUpdate)
	})
	r.pending[c.id] = true
	defer delete(r.pending, c.id)

	for _, l := range k.lists {
		e := l.find(c)
		if e == nil || !k.stands(l, e) {
			continue
		}
		if k.signer(l) == nil {
			if doubt := fmt.Sprintf("%s lists %s, but its signature is not accepted", l, c); !slices.Contains(r.skipped, doubt) {
				r.skipped = append(r.skipped, doubt)
			}
		} else if k.verdict.revoked = revoked(c, e.at, e.reason); e.reason != ReasonHold {
			break
		}
	}
	if k.verdict.revoked != nil {
		return k.verdict
	}
	var covered uint16
	for _, l := range k.lists {
		if reasons := l.covers(c); reasons&^covered != 0 && k.clears(l) { // 6.3.3 (e)
			covered |= reasons
		}
	}
	if k.verdict.good = covered == allReasons; !k.verdict.good && covered != 0 {
		k.verdict.notef("its CRLs cover only some reasons for revocation")
	}
	return k.verdict
}

// stands reports whether an entry means revoked now. A hold stands while its CRL is the latest word. Any other
// revocation is final, so even a lapsed CRL proves it.
func (k *crlCheck) stands(l *crl, e *listing) bool {
	switch {
	case e.reason == reasonRemove:
		return false
	case e.reason != ReasonHold:
		return l.issuedBy(k.now) || !e.at.After(k.now)
	case !l.currentAt(k.now) && k.delta(l) == nil && !k.outlived(l):
		return false
	}
	for _, later := range k.lists {
		if !later.sameSeries(l) || !later.newerThan(l) || !later.issuedBy(k.now) {
			continue
		}
		replaces := later.baseNumber == nil || l.baseNumber != nil
		if !replaces {
			update := later.find(k.at.cert)
			replaces = later.updates(l) && update != nil && update.reason == reasonRemove
		}
		if replaces && k.sameSigner(later, l) {
			return false
		}
	}
	return true
}

// outlived reports whether l has lapsed while an older CRL of its series is still current. That one must not undo it.
func (k *crlCheck) outlived(l *crl) bool {
	return l.issuedBy(k.now) && slices.ContainsFunc(k.lists, func(older *crl) bool {
		return older.sameSeries(l) && l.newerThan(older) && older.currentAt(k.now)
	})
}

// clears reports whether the complete CRL l, with its delta if there is one, shows the certificate to be unrevoked.
func (k *crlCheck) clears(l *crl) bool {
	if l.baseNumber != nil {
		if !slices.ContainsFunc(k.lists, l.updates) {
			k.verdict.notef("%s has no complete CRL to build on", l)
		}
		return false
	}
	delta := k.delta(l)
	switch {
	case !l.issuedBy(k.now):
		k.verdict.notef("%s was issued later, at %s", l, stamp(l.thisUpdate))
		return false
	case delta == nil && l.nextUpdate.IsZero():
		k.verdict.notef("%s has no nextUpdate", l)
		return false
	case delta == nil && !l.currentAt(k.now): // 6.3.3 (a)
		k.verdict.notef("%s lapsed at %s", l, stamp(l.nextUpdate))
		return false
	}
	e := l.find(k.at.cert)
	if delta != nil { // (i) to (k)
		if update := delta.find(k.at.cert); update != nil {
			e = update
		}
	}
	signer := k.signer(l)
	if signer == nil || (e != nil && e.reason != reasonRemove) {
		return false
	}
	k.verdict.evidence.add(signer.evidence)
	k.verdict.evidence.crls = append(k.verdict.evidence.crls, l.raw)
	if delta != nil {
		k.verdict.evidence.crls = append(k.verdict.evidence.crls, delta.raw)
	}
	return true
}

// delta returns the newest current, authentic delta for base, or nil: RFC 5280 section 6.3.3 (c) and (h).
func (k *crlCheck) delta(base *crl) (newest *crl) {
	k.spend(len(k.lists))
	for _, l := range k.lists {
		if l.updates(base) && l.currentAt(k.now) && (newest == nil || l.newerThan(newest)) && k.sameSigner(l, base) {
			newest = l
		}
	}
	return newest
}

func (k *crlCheck) sameSigner(a, b *crl) bool {
	sa, sb := k.signer(a), k.signer(b)
	return sa != nil && sb != nil && sa.cert.entity == sb.cert.entity
}

// signer returns who signed l, or nil after noting why it is not authentic.
func (k *crlCheck) signer(l *crl) *crlSigner {
	signer, known := k.signers[l]
	if !known {
		var err error
		if signer, err = k.findSigner(l); err != nil {
			k.verdict.notef("%s is not accepted: %v", l, err)
		}
		k.signers[l] = signer
	}
	return signer
}

// findSigner is RFC 5280 section 6.3.3 (f) and (g).
func (k *crlCheck) findSigner(l *crl) (*crlSigner, error) {
	var failure error
	signed := func(c *Certificate) bool {
		err := k.verify(&l.signed, l.id, c, true)
		if err == nil && c.usage&usageCRLSign == 0 {
			err = fmt.Errorf("its signer %s lacks cRLSign", c)
		}
		if err != nil && (!errors.Is(err, sigcheck.ErrMismatch) || (failure == nil && sameKeyID(l.authorityKeyID, c.keyID))) {
			failure = err
		}
		return err == nil
	}
	for above := k.at.parent; above != nil; above = above.parent {
		if above.cert.subjectKey == l.issuerKey && signed(above.cert) {
			return &crlSigner{cert: above.cert}, nil
		}
	}
	// A key may vouch for its own certificate only if the CA that issued it said so.
	subject := k.at.cert
	delegated := subject.delegatesTo(l.issuerKey)
	if delegated && subject.subjectKey == l.issuerKey && signed(subject) {
		return &crlSigner{cert: subject}, nil
	}
	want := goal{anchors: []*Certificate{k.at.anchor()}}
	want.through = func(ca *Certificate) bool {
		// Another key of the issuer must be certified along the same names. Otherwise any CA in the mesh could
		// certify a namesake and speak for the issuer (RFC 4158 section 8.2).
		return !k.pending[ca.id] && (delegated || k.at.parent.passes(func(above *Certificate) bool { return above.subjectKey == ca.subjectKey }))
	}
	for _, candidate := range k.named(l.issuerKey) {
		if k.pending[candidate.id] || !signed(candidate) {
			continue
		}
		if !candidate.isCA && candidate.usage == anyUsage { // it was never meant to sign CRLs, whatever its name
			failure = fmt.Errorf("its signer %s lacks cRLSign", candidate)
			continue
		}
		want.target = candidate
		path, err := k.search(want)
		if err == nil {
			return &crlSigner{candidate, path.evidence}, nil
		}
		failure = fmt.Errorf("its signer %w", err)
	}
	if failure == nil {
		k.missingSigner = true
		failure = errors.New("no independent certificate is known for the key that signed it")
	}
	return nil, failure
}
