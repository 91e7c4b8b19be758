package certpath

import (
	"bytes"
	"errors"
	"slices"

	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/sigcheck"
)

// pool is a set of certificates that are not trusted for being there.
type pool struct {
	all       []*Certificate
	bySubject map[string][]*Certificate
	// unreadable says why the last certificate that was left out could not be parsed.
	unreadable error
}

func (p *pool) has(c *Certificate) bool {
	return slices.ContainsFunc(p.bySubject[c.subjectKey], func(other *Certificate) bool { return other.id == c.id })
}

func (p *pool) add(c *Certificate) bool {
	if p.has(c) {
		return false
	}
	if p.bySubject == nil {
		p.bySubject = map[string][]*Certificate{}
	}
	p.all, p.bySubject[c.subjectKey] = append(p.all, c), append(p.bySubject[c.subjectKey], c)
	return true
}

func (p *pool) addDER(ders [][]byte) {
	for _, der := range ders {
		if c, err := parseCertificate(der); err != nil {
			p.unreadable = err
		} else {
			p.add(c)
		}
	}
}

// named returns the known certificates with a subject.
func (r *run) named(key string) []*Certificate {
	list := slices.Clone(r.v.pool.bySubject[key])
	for _, c := range r.pool.bySubject[key] {
		if !r.v.pool.has(c) {
			list = append(list, c)
		}
	}
	return list
}

// ancestors returns target and then, nearest first, every certificate that could be above it going by names alone.
func (r *run) ancestors(target *Certificate) []*Certificate {
	list, seen := []*Certificate{target}, map[string]bool{}
	for i := 0; i < len(list); i++ {
		if name := list[i].issuerKey; !seen[name] {
			seen[name] = true
			list = append(list, slices.DeleteFunc(r.named(name), func(c *Certificate) bool { return c.id == target.id })...)
		}
	}
	r.spend(len(list))
	return list
}

// graph holds the certificates whose signatures chain to an anchor through CAs.
type graph struct {
	issued   map[string][]*Certificate // by the issuer's entity
	issuers  map[*Certificate][]string // the reverse
	rejected map[*Certificate]*Error   // why a certificate was not reached, or led no further
}

// connect works down from the anchors, so only a key that a CA has certified is ever computed with. Anything for
// which leadsOn is false is a dead end.
func (r *run) connect(anchors, certs []*Certificate, leadsOn func(*Certificate) bool) *graph {
	g := &graph{map[string][]*Certificate{}, map[*Certificate][]string{}, map[*Certificate]*Error{}}
	byIssuer := map[string][]*Certificate{}
	for _, c := range certs {
		byIssuer[c.issuerKey] = append(byIssuer[c.issuerKey], c)
	}
	queue, done := slices.Clone(anchors), map[string]bool{}
	for i := 0; i < len(queue) && r.exhausted == nil; i++ {
		issuer := queue[i]
		if done[issuer.entity] || !leadsOn(issuer) {
			continue
		}
		unfit := checkIssuer(issuer, i < len(anchors))
		done[issuer.entity] = unfit == nil
		r.spend(len(byIssuer[issuer.subjectKey]))
		for _, c := range byIssuer[issuer.subjectKey] {
			err := unfit
			if err == nil {
				err = r.checkSignature(c, issuer)
			}
			if err == nil {
				g.issued[issuer.entity], g.issuers[c] = append(g.issued[issuer.entity], c), append(g.issuers[c], issuer.entity)
				queue = append(queue, c)
			} else if sameKeyID(c.authorityKeyID, issuer.keyID) { // otherwise it never claimed to be from this key
				g.rejected[c] = err
			}
		}
	}
	return g
}

// sameKeyID is false only if both identifiers are present and differ.
func sameKeyID(a, b []byte) bool { return len(a) == 0 || len(b) == 0 || bytes.Equal(a, b) }

// checkSignature is RFC 5280 section 6.1.3 (a)(1).
func (r *run) checkSignature(c, issuer *Certificate) *Error {
	switch err := r.verify(&c.signed, c.id, issuer, c.isCA); {
	case err == nil:
		return nil
	case errors.Is(err, sigcheck.ErrMismatch):
		return invalid(c, "signature", "has a signature that the key of %s did not make", issuer)
	default:
		return invalid(c, "algorithm", "has a signature that is refused: %v", err)
	}
}

// distances returns, for each entity that leads to target, the fewest certificates that it takes.
func (g *graph) distances(target *Certificate, certs []*Certificate) map[string]int {
	byEntity := map[string][]*Certificate{}
	for _, c := range certs {
		byEntity[c.entity] = append(byEntity[c.entity], c)
	}
	distance := map[string]int{}
	for level, n := []*Certificate{target}, 1; len(level) > 0; n++ {
		var above []*Certificate
		for _, c := range level {
			for _, entity := range g.issuers[c] {
				if distance[entity] == 0 {
					distance[entity] = n
					above = append(above, byEntity[entity]...)
				}
			}
		}
		level = above
	}
	return distance
}

// explain says why no chain of signatures reaches certs[0].
func (r *run) explain(g *graph, certs []*Certificate) *Error {
	// Follow what each certificate claims of its issuer until a link is broken or missing.
	claimed, seen := certs[:1:1], map[*Certificate]bool{certs[0]: true}
	for i := 0; i < len(claimed); i++ {
		c := claimed[i]
		if err := g.rejected[c]; err != nil && g.issuers[c] == nil {
			return err
		}
		if !r.spend(len(certs)) {
			break
		}
		for _, issuer := range certs {
			if !seen[issuer] && g.issuers[issuer] == nil && issuer.subjectKey == c.issuerKey && sameKeyID(c.authorityKeyID, issuer.keyID) {
				claimed, seen[issuer] = append(claimed, issuer), true
			}
		}
	}
	top := claimed[len(claimed)-1]
	if top.selfIssued() && sameKeyID(top.authorityKeyID, top.keyID) {
		return refuse(ErrNoPath, top, "no-path", "is self-signed and is not a trust anchor")
	}
	note := ""
	if err := r.pool.unreadable; err != nil {
		note = "; a certificate that was given is left out because " + err.Error()
	} else if err := r.v.pool.unreadable; err != nil {
		note = "; a configured certificate is left out because " + err.Error()
	}
	return refuse(ErrNoPath, top, "no-path", "was issued by a key of %s that no trust anchor leads to%s", dn.Format(top.Issuer), note)
}
