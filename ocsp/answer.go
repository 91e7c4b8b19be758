package ocsp

import (
	"crypto/sha256"
	"sync/atomic"
	"time"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/serve/httpcache"
)

// Answer is an OCSP response. It is shared, and must not be changed.
type Answer struct {
	DER []byte
	// Cache is nil if no proxy may keep the answer: it has a nonce, several certificates, or is a refusal.
	Cache *httpcache.Policy
	// NonceOmitted marks a cached answer that stands in for one with a nonce.
	NonceOmitted bool

	from                   *issuer
	thisUpdate, nextUpdate time.Time
	everChanged, final     bool
	refreshAt              time.Time
	refreshing             atomic.Bool
}

var (
	malformed     = &Answer{DER: ocspcodec.MalformedRequest}
	internalError = &Answer{DER: ocspcodec.InternalError}
	tryLater      = &Answer{DER: ocspcodec.TryLater}
	unauthorized  = &Answer{DER: ocspcodec.Unauthorized}
)

func (a *Answer) makeCacheable(maxAge time.Duration) {
	sum := sha256.Sum256(a.DER)
	a.refreshAt = a.thisUpdate.Add(a.nextUpdate.Sub(a.thisUpdate) / 2)
	a.Cache = httpcache.New(sum[:12], a.thisUpdate, a.nextUpdate, maxAge)
	// A "good" and the "revoked" after it can bear the same second, so a date cannot tell them apart.
	a.Cache.IgnoreDates = a.everChanged
}

// usable is false for nil, for an answer by a former signer, and for one that the clock is outside of, either way.
// The last second is left for the answer to reach its client.
func (a *Answer) usable(from *issuer, now time.Time) bool {
	return a != nil && a.from == from && !now.Before(a.thisUpdate) && a.nextUpdate.Sub(now) > time.Second
}
