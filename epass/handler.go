package epass

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/serve/connlimit"
	"github.com/epassca/epassca/internal/serve/problem"
)

// handler writes a response, or returns the error that is to be one.
type handler func(http.ResponseWriter, *http.Request) error

type route struct {
	method string
	serve  handler
}

func (s *Service) routes() map[string]route {
	return map[string]route{
		holderapi.PathPrograms:           {http.MethodGet, s.servePrograms},
		holderapi.PathQuestions:          {http.MethodGet, s.serveQuestions()},
		holderapi.PathRegister:           post(s.limiter, s.register),
		holderapi.PathLoginParameters:    post(s.limiter, s.loginParameters),
		holderapi.PathLogin:              post(s.limiter, s.login),
		holderapi.PathRenew:              post(s.limiter, s.renew),
		holderapi.PathPassword:           post(s.limiter, s.changePassword),
		holderapi.PathRecoveryData:       post(s.limiter, s.changeRecoveryData),
		holderapi.PathRecoveryParameters: post(s.limiter, s.recoveryParameters),
		holderapi.PathRecover:            post(s.limiter, s.recoverAccount),
		holderapi.PathRevoke:             post(s.limiter, s.revoke),
	}
}

// Handler serves the API under /v1/, and gives every other request to pages, which may be nil.
func (s *Service) Handler(pages http.Handler) http.Handler {
	routes := s.routes()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if pages != nil && !strings.HasPrefix(r.URL.Path, "/v1/") {
			pages.ServeHTTP(w, r)
			return
		}
		route, known := routes[r.URL.Path]
		if !known {
			s.refuse(w, fault.New(fault.NotFound, "unknown-route", "there is nothing at this address"))
			return
		}
		if r.Method != route.method && (r.Method != http.MethodHead || route.method != http.MethodGet) {
			w.Header().Set("Allow", strings.Replace(route.method, http.MethodGet, "GET, HEAD", 1))
			problem.WriteStatus(w, http.StatusMethodNotAllowed,
				fault.New(fault.Invalid, "method-not-allowed", "this address takes %s", route.method))
			return
		}
		err := s.limiter.admit(r)
		if err == nil {
			err = s.ca.InTouch()
		}
		if err == nil {
			err = route.serve(w, r)
		}
		if err != nil {
			s.refuse(w, err)
		}
	})
}

// retryLater is a refusal that ends by itself.
type retryLater struct {
	error
	after time.Duration
}

func (r retryLater) Unwrap() error { return r.error }

func (s *Service) refuse(w http.ResponseWriter, err error) {
	if errors.Is(err, context.Canceled) {
		err = errBusy // the client has gone, which is nothing to log
	}
	if later, ok := errors.AsType[retryLater](err); ok {
		w.Header().Set("Retry-After", strconv.FormatInt(int64((later.after+time.Second-1)/time.Second), 10))
	}
	switch f := fault.As(err); {
	case errors.Is(err, connlimit.ErrOverloaded):
		connlimit.Refuse(w)
	case f != nil && f.Kind == fault.Unavailable:
		// In an outage every request fails, and for the same reason.
		s.limiter.outage.Do(func() { s.log.Error("request failed", "code", f.Code, "error", err) })
		problem.WriteStatus(w, http.StatusServiceUnavailable, f)
	default:
		problem.Write(w, s.log, err)
	}
}

// signature is a request's digest, and what its sender says is a key's signature of that.
type signature struct {
	digest []byte
	value  string
}

// nothing is the result of an operation that has none.
type nothing struct{}

// post makes a route of an operation on JSON. A nil result is 204.
func post[Request interface{ Check() error }, Result any](l *limiter, operation func(context.Context, *Request, signature) (*Result, error)) route {
	return route{http.MethodPost, func(w http.ResponseWriter, r *http.Request) error {
		hash, body := holderapi.RequestHash(r.URL.Path), r.Body
		r.Body = io.NopCloser(io.TeeReader(body, hash))
		var request Request
		err := problem.DecodeJSON(w, r, holderapi.MaxRequestSize, &request)
		if r.Body = body; err == nil {
			err = request.Check()
		}
		if err != nil {
			return err
		}
		// Only now, so that a client which sends slowly holds no place.
		defer l.working.Add(-1)
		if l.working.Add(1) > maxWorking {
			return connlimit.ErrOverloaded
		}
		ctx := audit.WithActor(r.Context(), audit.Holder)
		result, err := operation(ctx, &request, signature{digest: hash.Sum(nil), value: r.Header.Get(holderapi.SignatureHeader)})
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
	}}
}

// cacheable is JSON that is the same for everyone.
type cacheable struct {
	body []byte
	etag string
}

func newCacheable(body []byte) cacheable {
	return cacheable{body: body, etag: `"` + audit.Digest(body)[:32] + `"`}
}

func (c cacheable) serve(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Cache-Control", "public, max-age=60")
	h.Set("ETag", c.etag)
	// RFC 9110, section 13.1.2: a list, compared weakly.
	if strings.Contains(r.Header.Get("If-None-Match"), c.etag) {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	h.Set("Content-Type", "application/json")
	h.Set("X-Content-Type-Options", "nosniff")
	_, _ = w.Write(c.body) // the client has gone if this fails
}
