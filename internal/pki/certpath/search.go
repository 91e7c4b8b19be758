package certpath

// goal is what a search looks for.
type goal struct {
	target  *Certificate
	anchors []*Certificate
	policy  policyInputs
	// through, if set, limits which CAs the path may pass.
	through func(*Certificate) bool
}

// found is a valid path and what showed its certificates to be unrevoked.
type found struct {
	last     *step
	sources  []Source // by depth
	evidence evidence
}

// search returns a shortest valid path. It grows paths downwards from the anchors, checking each certificate as it is
// added, so that a branch of the mesh is dropped at the first constraint that it breaks. A path never returns to a
// name and key that it has passed (RFC 4158 section 2.4.2).
func (r *run) search(want goal) (*found, *Error) {
	target := want.target
	if err := r.checkAlone(target); err != nil {
		return nil, err
	}
	certs := r.ancestors(target)
	passable := func(c *Certificate) bool { return c != target && (want.through == nil || want.through(c)) }
	g := r.connect(want.anchors, certs, passable)
	distance := g.distances(target, certs)

	// waiting holds unfinished paths by the length that they will have at the least.
	var waiting [maxPathLength + 1][]*step
	var failure *Error
	wait := func(s *step, err *Error) {
		if err == nil {
			if length := s.depth + distance[s.cert.entity]; length <= maxPathLength {
				waiting[length] = append(waiting[length], s)
				return
			}
			err = invalid(target, "path-length", "is more than %d certificates from the anchor", maxPathLength)
		}
		failure = moreTelling(failure, err)
	}
	for _, anchor := range want.anchors {
		if anchor.id == target.id {
			s, err := r.begin(anchor, target, want.policy)
			return &found{last: s, sources: []Source{SourceAnchor}}, err
		}
		if distance[anchor.entity] > 0 && checkIssuer(anchor, true) == nil {
			wait(r.begin(anchor, target, want.policy))
		}
	}
	for length := range waiting {
		for len(waiting[length]) > 0 && r.exhausted == nil {
			n := len(waiting[length]) - 1
			s := waiting[length][n]
			waiting[length] = waiting[length][:n]
			if err := r.revokedOn(s); err != nil {
				failure = moreTelling(failure, err)
				continue
			}
			for _, c := range g.issued[s.cert.entity] {
				switch {
				case !r.spend(stepCost):
				case c == target:
					result, err := r.complete(s, want)
					if err == nil || (err.is(ErrRevoked) && err.Certificate == target) {
						return result, err
					}
					failure = moreTelling(failure, err)
				case distance[c.entity] == 0, !passable(c), s.passes(func(above *Certificate) bool { return above.entity == c.entity }):
				case checkIssuer(c, false) != nil: // another certificate for the same key made it an issuer
					failure = moreTelling(failure, checkIssuer(c, false))
				default:
					wait(r.extend(s, c, target))
				}
			}
		}
	}
	switch {
	case r.exhausted != nil && !failure.is(ErrRevoked) && !failure.is(ErrStatusUnavailable):
		return nil, r.exhausted
	case failure == nil:
		return nil, r.explain(g, certs)
	}
	return nil, failure
}

// complete ends a path at the target and checks the status of all on it. That comes last and goes from the top, so
// that nothing is fetched for a path that is invalid or lies under a revoked CA.
func (r *run) complete(s *step, want goal) (*found, *Error) {
	last, failure := r.finish(s, want.target, want.policy)
	if failure != nil {
		return nil, failure
	}
	result := &found{last: last, sources: []Source{SourceAnchor}}
	for _, s := range last.path()[1:] {
		result.evidence.certs = append(result.evidence.certs, s.cert.Raw)
		if r.v.revocation == NoRevocation {
			result.sources = append(result.sources, SourceUnchecked)
			continue
		}
		v := r.status(s)
		if v.revoked != nil {
			r.revoked[revocation{s.cert.id, s.anchor()}] = v.revoked
			return nil, v.revoked
		}
		if !v.good { // go on, in case something lower is known to be revoked
			failure = moreTelling(failure, v.unavailable(s.cert))
		}
		result.sources = append(result.sources, v.source)
		result.evidence.add(v.evidence)
	}
	if r.exhausted != nil { // a revocation may have gone unverified
		return nil, r.exhausted
	}
	return result, failure
}

// revokedOn returns a revocation that was found earlier of a certificate on s.
func (r *run) revokedOn(s *step) (err *Error) {
	anchor := s.anchor()
	s.passes(func(c *Certificate) bool {
		err = r.revoked[revocation{c.id, anchor}]
		return err != nil
	})
	return err
}
