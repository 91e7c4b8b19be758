package certpath

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
)

// Bounds on what one validation fetches.
const (
	maxFetches       = 48
	maxBundleFetches = 16 // of those
	maxRedirects     = 3
	maxFetchedCRL    = 64 << 20
	maxFetchedBundle = 2 << 20
	maxFetchedBytes  = 128 << 20
	maxURLLength     = 2048
)

// download is something to fetch. The caller has already decided that url may be asked.
type download struct {
	key, url    string
	post        []byte // an OCSP request
	limit       int64
	parse       func(body []byte) fetched
	private     bool          // the answer is for this validation alone
	keepFailure time.Duration // how long a failure is cached
}

// fetched is a parsed download. None of it is known to be authentic.
type fetched struct {
	crl      *crl
	response *ocspcodec.Response
	certs    []*Certificate
	err      error
	lapses   time.Time // zero if it does not say
	size     int64
	cached   bool
}

// fetch returns a download from this validation, from the cache, or from the network.
func (r *run) fetch(job download) fetched {
	f, ok := r.fetches[job.key]
	if ok {
		return f
	}
	if !job.private {
		f, ok = r.v.downloads.get(job.key, r.v.now())
	}
	switch {
	case ok:
		f.cached = true
	case r.fetchCount == maxFetches || r.fetchedBytes >= maxFetchedBytes:
		f.err = errors.New("not fetched: this validation has reached its limit on downloads")
	case r.ctx.Err() != nil:
		f.err = errors.New("not fetched: this validation has run out of time")
	default:
		f = r.v.share(r.ctx, job)
		r.fetchCount++
		r.fetchedBytes += f.size
	}
	r.fetches[job.key] = f
	return f
}

// share lets concurrent validations wait for one download, which then outlives any of them that gives up.
func (v *Validator) share(ctx context.Context, job download) fetched {
	if job.private || v.maxCacheAge < 0 {
		return v.load(ctx, job)
	}
	done := v.flights.DoChan(job.key, func() (any, error) {
		start := v.now()
		if f, ok := v.downloads.get(job.key, start); ok { // another download ended since the caller looked
			return f, nil
		}
		f := v.load(context.WithoutCancel(ctx), job)
		until := start.Add(v.maxCacheAge)
		if f.err != nil {
			until = v.now().Add(min(job.keepFailure, v.maxCacheAge))
		} else if !f.lapses.IsZero() && f.lapses.Before(until) {
			until = f.lapses
		}
		if f.err == nil || job.keepFailure > 0 {
			v.downloads.put(job.key, f, f.size, start, until)
		}
		return f, nil
	})
	select {
	case result := <-done:
		return result.Val.(fetched)
	case <-ctx.Done():
		return fetched{err: errNoAnswer}
	}
}

var errNoAnswer = errors.New("no answer in time")

func (v *Validator) load(ctx context.Context, job download) fetched {
	ctx, cancel := context.WithTimeout(ctx, v.fetchTimeout)
	defer cancel()
	body, err := v.get(ctx, job)
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		err = urlErr.Err // the caller names the address
	}
	if err != nil && ctx.Err() != nil {
		err = errNoAnswer
	}
	f := fetched{err: err}
	if err == nil {
		f = job.parse(body)
	}
	f.size = int64(len(body))
	return f
}

func (v *Validator) get(ctx context.Context, job download) ([]byte, error) {
	// OCSP goes by POST, which no cache on the way answers.
	method := http.MethodGet
	if job.post != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(ctx, method, job.url, bytes.NewReader(job.post))
	if err != nil || len(job.url) > maxURLLength || req.URL.User != nil {
		return nil, errors.New("the address is malformed, too long or holds a user name")
	}
	if job.post != nil {
		req.Header.Set("Content-Type", "application/ocsp-request")
	} else {
		req.Header.Set("Cache-Control", "max-age=0") // or a proxy's age would add to the cache's own
	}
	resp, err := v.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d", resp.StatusCode)
	}
	var body []byte
	if resp.ContentLength <= job.limit {
		body, err = io.ReadAll(io.LimitReader(resp.Body, job.limit+1))
	}
	if max(resp.ContentLength, int64(len(body))) > job.limit {
		err = fmt.Errorf("the answer is larger than %d bytes", job.limit)
	}
	return body, err
}

// checkRedirect keeps a redirect to the host and port that were asked, or to an allowed host. The answer that
// redirects is not signed, so it has none of the standing of the certificate that gave the address.
func (v *Validator) checkRedirect(req *http.Request, via []*http.Request) error {
	to := req.URL
	switch {
	case len(via) > maxRedirects:
		return fmt.Errorf("more than %d redirects", maxRedirects)
	case to.User != nil, !strings.EqualFold(to.Host, via[0].URL.Host) && !v.allows(to.String()):
		return fmt.Errorf("it redirects to %.100q, which is not an allowed host", to.Host)
	}
	return nil
}

// allows reports whether the operator has allowed an address's host.
func (v *Validator) allows(address string) bool {
	u, err := url.Parse(address)
	if err != nil {
		return false
	}
	host, port := strings.ToLower(u.Hostname()), u.Port()
	if port == "" {
		port = map[string]string{"http": "80", "https": "443"}[u.Scheme]
	}
	return v.allowedHosts[host] || v.allowedHosts[net.JoinHostPort(host, port)]
}

func defaultTransport() http.RoundTripper {
	return &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		MaxResponseHeaderBytes: 64 << 10,
		MaxIdleConns:           64,
		MaxIdleConnsPerHost:    16,
		IdleConnTimeout:        30 * time.Second,
	}
}
