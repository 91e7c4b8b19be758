package public

import (
	"testing"

	"github.com/epassca/epassca/ocsp"
)

func TestAnOmittedNonceIsNotCountedAsFresh(t *testing.T) {
	var c Counters
	c.count(&ocsp.Answer{NonceOmitted: true})
	if got := c.OCSP(); got["nonce_omitted"] != 1 || got["fresh"] != 0 {
		t.Error(got)
	}
}
