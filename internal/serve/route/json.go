package route

import (
	"net/http"
	"sync/atomic"

	"github.com/epassca/epassca/internal/serve/connlimit"
	"github.com/epassca/epassca/internal/serve/problem"
	"github.com/epassca/epassca/internal/serve/ratelimit"
)

// Limits are shared by the JSON operations of one API.
type Limits struct {
	// Body is the most bytes in a request.
	Body int64
	// Working is the most operations under way. More are answered with 503.
	Working int64
	// PerClient keeps one address from taking them all. It may be nil.
	PerClient *ratelimit.InFlight

	underWay atomic.Int64
}

// Checker is a request that can tell whether it is well formed.
type Checker interface{ Check() error }

// JSON reads and checks a request, runs the operation on it, and writes the result. A nil result is 204.
func JSON[Request Checker, Result any](w http.ResponseWriter, r *http.Request, l *Limits, operation func(*Request) (*Result, error)) error {
	// A client that sends slowly does use up its own share.
	leave, err := l.PerClient.Enter(r)
	if err != nil {
		return err
	}
	defer leave()
	var request Request
	if err := problem.DecodeJSON(w, r, l.Body, &request); err != nil {
		return err
	}
	if err := request.Check(); err != nil {
		return err
	}
	// The request takes its place only now, so that a client which sends slowly holds none.
	underWay := l.underWay.Add(1)
	defer l.underWay.Add(-1)
	if underWay > l.Working {
		return connlimit.ErrOverloaded
	}
	result, err := operation(&request)
	switch {
	case err != nil:
		return err
	case result == nil:
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusNoContent)
	default:
		problem.WriteJSON(w, http.StatusOK, result)
	}
	return nil
}
