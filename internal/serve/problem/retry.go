package problem

import (
	"errors"
	"net/http"
	"strconv"
	"time"
)

// RetryAfter marks err as a refusal that ends by itself after d.
func RetryAfter(err error, d time.Duration) error { return retryLater{err, d} }

type retryLater struct {
	error
	after time.Duration
}

func (r retryLater) Unwrap() error { return r.error }

// SetRetryAfter sets the Retry-After header, in seconds rounded up, if err comes from RetryAfter.
func SetRetryAfter(h http.Header, err error) {
	if later, ok := errors.AsType[retryLater](err); ok {
		h.Set("Retry-After", strconv.FormatInt(int64((later.after+time.Second-1)/time.Second), 10))
	}
}
