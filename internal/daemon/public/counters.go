package public

import (
	"bytes"
	"sync/atomic"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/ocsp"
)

var refusals = [...]struct {
	name string
	der  []byte
}{
	{"malformed", ocspcodec.MalformedRequest}, {"unauthorized", ocspcodec.Unauthorized},
	{"try_later", ocspcodec.TryLater}, {"internal_error", ocspcodec.InternalError},
}

// Counters counts what the listener answers, at the cost of one atomic addition a request.
type Counters struct {
	cacheable, fresh, nonceOmitted, crls atomic.Uint64
	refused                              [len(refusals)]atomic.Uint64
}

func (c *Counters) count(answer *ocsp.Answer) {
	if answer.Cache != nil {
		c.cacheable.Add(1)
		return
	}
	if answer.NonceOmitted {
		c.nonceOmitted.Add(1)
		return
	}
	for i := range refusals {
		if bytes.Equal(answer.DER, refusals[i].der) {
			c.refused[i].Add(1)
			return
		}
	}
	c.fresh.Add(1)
}

// OCSP returns the number of responses with each result.
func (c *Counters) OCSP() map[string]uint64 {
	counts := map[string]uint64{"cacheable": c.cacheable.Load(), "fresh": c.fresh.Load(), "nonce_omitted": c.nonceOmitted.Load()}
	for i, r := range refusals {
		counts[r.name] = c.refused[i].Load()
	}
	return counts
}

// CRLs returns the number of requests that found their CRL.
func (c *Counters) CRLs() uint64 { return c.crls.Load() }
