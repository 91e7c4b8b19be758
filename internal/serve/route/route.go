// Package route serves an API whose handlers return errors, and answers those with problem documents.
package route

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/serve/connlimit"
	"github.com/epassca/epassca/internal/serve/problem"
	"github.com/epassca/epassca/internal/serve/ratelimit"
)

// Handler writes a response, or returns the error that is to be one.
type Handler func(http.ResponseWriter, *http.Request) error

// Route is a handler and the one method that it takes.
type Route struct {
	Method string
	Serve  Handler
}

// Get returns a route for GET and HEAD.
func Get(h Handler) Route { return Route{http.MethodGet, h} }

// Post returns a route for POST.
func Post(h Handler) Route { return Route{http.MethodPost, h} }

// Table holds routes by their exact paths.
type Table map[string]Route

// Handler serves the table. A request that has found its route must pass check, such as a rate limit, to reach it.
func (t Table) Handler(log *slog.Logger, check func(*http.Request) error) http.Handler {
	return &router{routes: t, check: check, log: log, outage: rate.Sometimes{Interval: time.Second}}
}

type router struct {
	routes Table
	check  func(*http.Request) error
	log    *slog.Logger
	// outage limits the log. In an outage every request fails, and for the same reason.
	outage rate.Sometimes
}

func (rt *router) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	route, known := rt.routes[r.URL.Path]
	if !known {
		rt.refuse(w, fault.New(fault.NotFound, "unknown-route", "there is nothing at this address"))
		return
	}
	if r.Method != route.Method && (r.Method != http.MethodHead || route.Method != http.MethodGet) {
		w.Header().Set("Allow", strings.Replace(route.Method, http.MethodGet, "GET, HEAD", 1))
		problem.WriteStatus(w, http.StatusMethodNotAllowed,
			fault.New(fault.Invalid, "method-not-allowed", "this address takes %s", route.Method))
		return
	}
	err := rt.check(r)
	if err == nil {
		err = route.Serve(w, r)
	}
	if err != nil {
		rt.refuse(w, err)
	}
}

func (rt *router) refuse(w http.ResponseWriter, err error) {
	if errors.Is(err, context.Canceled) {
		err = ratelimit.ErrBusy // the client has gone, which is nothing to log
	}
	problem.SetRetryAfter(w.Header(), err)
	switch f := fault.As(err); {
	case errors.Is(err, connlimit.ErrOverloaded):
		connlimit.Refuse(w)
	case f != nil && f.Kind == fault.Unavailable:
		rt.outage.Do(func() { rt.log.Error("request failed", "code", f.Code, "error", err) })
		problem.WriteStatus(w, http.StatusServiceUnavailable, f)
	default:
		problem.Write(w, rt.log, err)
	}
}
