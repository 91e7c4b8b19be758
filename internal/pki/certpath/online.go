package certpath

import (
	"crypto"
	"crypto/rand"
	"slices"
	"time"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

// askOCSP asks the responders that the certificate at s names, until one settles its status.
func (r *run) askOCSP(s *step) (v verdict) {
	// SHA-1 only names the issuer here, and it is the one hash that every responder knows (RFC 5019 section 2.1.1).
	request := ocspcodec.Request{CertIDs: []ocspcodec.CertID{ocspcodec.NewCertID(crypto.SHA1, issuerOf(s), s.cert.Serial)}}
	for _, url := range s.cert.ocspURLs {
		job := download{key: "ocsp " + url + " " + string(request.CertIDs[0].Raw), url: url, limit: ocspcodec.MaxResponseSize}
		if r.v.nonces {
			request.Nonce, job.private = r.nonce(), true
		}
		job.post = request.Marshal()
		job.parse = func(body []byte) (f fetched) {
			if f.response, f.err = ocspcodec.ParseResponse(body); f.err == nil && len(f.response.Singles) > 0 {
				f.lapses = f.response.Singles[0].Expiry()
			}
			return f
		}
		f := r.fetch(job)
		if f.err != nil {
			v.notef("%s: %v", url, f.err)
			continue
		}
		answer := r.judgeOCSP(s, f.response, request.Nonce)
		if !answer.settled() && answer.notes == nil {
			answer.notef("%s: %v", url, ocspcodec.ErrNotCovered)
		}
		if v.merge(answer); v.settled() {
			return v
		}
		r.v.downloads.forget(job.key)
	}
	return v
}

// nonce is the same for all of a validation's requests, so that an answer serves every path that needs it.
func (r *run) nonce() []byte {
	if r.ocspNonce == nil {
		r.ocspNonce = make([]byte, 32) // RFC 9654 section 2.1
		rand.Read(r.ocspNonce)
	}
	return r.ocspNonce
}

// askCRLs settles a status by the CRLs that the certificate names.
func (r *run) askCRLs(s *step) verdict {
	var keys []string
	get := func(url string) fetched {
		keys = append(keys, "crl "+url)
		return r.fetch(download{key: "crl " + url, url: url, limit: maxFetchedCRL, parse: parseFetchedCRL})
	}
	v := r.fetchCRLs(s, get)
	if v.settled() {
		return v
	}
	// What did not help is not kept. If it came from the cache, it may only have been overtaken: a new delta does not
	// fit an old complete CRL.
	again := false
	for _, key := range keys {
		r.v.downloads.forget(key)
		if r.fetches[key].cached {
			delete(r.fetches, key)
			again = true
		}
	}
	if again {
		return r.fetchCRLs(s, get)
	}
	return v
}

// fetchCRLs gets the certificate's CRLs one by one, each with its delta, until they settle its status.
func (r *run) fetchCRLs(s *step, get func(url string) fetched) (v verdict) {
	lists := r.crls
	for _, url := range webAddresses(s.cert.points) {
		f := get(url)
		if f.err != nil {
			v.notef("%s: %v", url, f.err)
			continue
		}
		deltas, complete := r.fetchDeltas(s, f.crl, get, &v)
		with := slices.Concat(lists, deltas, []*crl{f.crl})
		answer := r.judgeCRLs(s, with)
		if complete {
			lists = with
		} else if answer.good {
			answer = verdict{}
			answer.notef("%s has a delta CRL, and no usable one was fetched", f.crl)
		}
		if !answer.settled() && answer.notes == nil {
			answer.notef("%s holds %s, which does not cover it", url, f.crl)
		}
		if v.merge(answer); v.settled() {
			break
		}
	}
	return v
}

// fetchDeltas gets the delta of base, and reports whether base is then up to date.
func (r *run) fetchDeltas(s *step, base *crl, get func(url string) fetched, v *verdict) (deltas []*crl, complete bool) {
	urls := webAddresses(s.cert.deltaPoints)
	// An address in a CRL is followed only once the CRL is known to be authentic.
	if base.deltaPoints != nil && r.authentic(s, base) {
		urls = slices.Concat(webAddresses(base.deltaPoints), urls)
	}
	for _, url := range urls {
		f := get(url)
		if f.err != nil {
			v.notef("%s: %v", url, f.err)
			continue
		}
		delta := f.crl
		deltas = append(deltas, delta)
		// A delta that the base has overtaken adds nothing, but shows that there is nothing newer.
		overtaken := delta.baseNumber != nil && delta.sameSeries(base) && !delta.newerThan(base)
		if (overtaken || delta.updates(base) && delta.currentAt(r.now)) && r.authentic(s, delta) {
			return deltas, true
		}
	}
	return deltas, len(urls) == 0
}

func (r *run) authentic(s *step, l *crl) bool {
	r.pending[s.cert.id] = true
	defer delete(r.pending, s.cert.id)
	return l.covers(s.cert) != 0 && (&crlCheck{run: r, at: s, signers: map[*crl]*crlSigner{}}).signer(l) != nil
}

func parseFetchedCRL(body []byte) (f fetched) {
	ders, err := pkifile.ParseCRLs(body)
	if err != nil {
		return fetched{err: err}
	}
	if f.crl, f.err = parseCRL(ders[0]); f.err == nil {
		f.lapses = f.crl.nextUpdate
	}
	return f
}

// discover fetches bundles of CA certificates until one holds something new, and reports whether any did. It tries
// the caIssuers addresses above the target first, and then the caRepository addresses from the anchors down.
func (r *run) discover() bool {
	usable := func(c *Certificate) bool {
		return r.checkAlone(c) == nil && !slices.ContainsFunc(r.v.anchors, func(anchor *Certificate) bool {
			return r.revoked[revocation{c.id, anchor}] != nil
		})
	}
	ancestors := r.ancestors(r.target)
	g := r.connect(r.v.anchors, ancestors, usable)
	for _, c := range ancestors {
		for _, url := range c.issuerURLs {
			if (g.issuers[c] != nil || r.v.allows(url)) && r.fetchBundle(url) {
				return true
			}
		}
	}
	g = r.connect(r.v.anchors, slices.Concat(r.v.pool.all, r.pool.all), usable)
	queue, seen := slices.Clone(r.v.anchors), map[string]bool{}
	for i := 0; i < len(queue); i++ {
		c := queue[i]
		if !usable(c) || checkIssuer(c, i < len(r.v.anchors)) != nil {
			continue
		}
		if slices.ContainsFunc(c.repositoryURLs, r.fetchBundle) {
			return true
		}
		if !seen[c.entity] {
			queue, seen[c.entity] = append(queue, g.issued[c.entity]...), true
		}
	}
	return false
}

// fetchBundle adds the certificates at url to the pool, and reports whether any was new.
func (r *run) fetchBundle(url string) (added bool) {
	// Anyone can cause a search by presenting a stranger's certificate, so failures too are remembered for a moment.
	job := download{key: "bundle " + url, url: url, limit: maxFetchedBundle, keepFailure: 10 * time.Second, parse: parseFetchedBundle}
	if _, tried := r.fetches[job.key]; tried || r.bundleCount == maxBundleFetches || r.exhausted != nil {
		return false
	}
	r.bundleCount++
	f := r.fetch(job)
	if f.err != nil && r.bundleFailure == "" {
		r.bundleFailure = url + ": " + f.err.Error()
	}
	for _, c := range f.certs {
		added = (len(r.pool.all) < 2*maxInputs && !r.v.pool.has(c) && r.pool.add(c)) || added
	}
	return added
}

func parseFetchedBundle(body []byte) fetched {
	ders, err := pkifile.ParseCertificatesDER(body)
	var p pool
	p.addDER(ders)
	return fetched{certs: p.all, err: err}
}
