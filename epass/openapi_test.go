package epass_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

// contract sends requests to the server and judges both sides by openapi.yaml.
type contract struct {
	*testing.T
	*rig
	spec *openapi3.T
	// succeeded holds the method of each route that has.
	succeeded map[string]string
}

// exchange fails if the response breaks the specification, or if that and the server disagree about the request.
func (c *contract) exchange(build func() *http.Request, wellFormed bool) answer {
	c.Helper()
	req := build()
	item := c.spec.Paths.Value(req.URL.Path)
	input := &openapi3filter.RequestValidationInput{Request: req, Route: &routers.Route{
		Spec: c.spec, Path: req.URL.Path, PathItem: item, Method: req.Method, Operation: item.GetOperation(req.Method),
	}}
	err := openapi3filter.ValidateRequest(c.Context(), input)
	a := serve(c.nodes[0], build())
	if (err == nil) != wellFormed || (!wellFormed && a.code != "malformed-request" && a.code != "bad-ticket" && a.code != "bad-kdf") {
		c.Errorf("%s: the specification says %v, and the server %d %s", req.URL.Path, err, a.Code, a.Body)
	}
	catest.Must(c, openapi3filter.ValidateResponse(c.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: input, Status: a.Code, Header: a.Header(), Body: io.NopCloser(bytes.NewReader(a.Body.Bytes())),
		Options: &openapi3filter.Options{IncludeResponseStatus: true},
	}))
	if a.code == "ok" {
		c.succeeded[req.URL.Path] = req.Method
	}
	return a
}

// post first tries the request with an unknown member, and without each member that the specification requires.
func (c *contract) post(want string, request epasstest.Request) answer {
	c.Helper()
	schema := c.spec.Paths.Value(request.Path).Post.RequestBody.Value.Content.Get("application/json").Schema.Value
	for _, member := range append([]string{"surname"}, schema.Required...) {
		var body map[string]any
		catest.Must(c, json.Unmarshal(request.Body, &body))
		if delete(body, member); member == "surname" {
			body[member] = "x"
		}
		broken := request
		broken.Body = first(json.Marshal(body))
		c.exchange(func() *http.Request { return broken.HTTP("") }, false)
	}
	a := c.exchange(func() *http.Request { return request.HTTP("") }, true)
	if a.code != want {
		c.Fatalf("%s: got %s, want %s", request.Path, a.Body, want)
	}
	return a
}

func TestOpenAPI(t *testing.T) {
	spec, err := openapi3.NewLoader().LoadFromFile("openapi.yaml")
	catest.Must(t, err)
	catest.Must(t, spec.Validate(t.Context()))
	c := &contract{T: t, rig: newRig(t), spec: spec, succeeded: map[string]string{}}

	for _, path := range []string{holderapi.PathPrograms, holderapi.PathQuestions} {
		etag := ""
		for _, want := range []int{http.StatusOK, http.StatusNotModified} {
			a := c.exchange(func() *http.Request {
				req := httptest.NewRequest(http.MethodGet, path, nil)
				req.Header.Set("If-None-Match", etag)
				return req
			}, true)
			if etag = a.Header().Get("ETag"); a.Code != want {
				t.Errorf("%s: got %d, want %d", path, a.Code, want)
			}
		}
	}
	h := epasstest.NewHolder("alice").WithAnswers()
	a := c.post("ok", h.Register(c.Ticket()))
	c.post("username-taken", epasstest.NewHolder("alice").Register(c.Ticket()))
	c.post("ok", h.LoginParameters())
	c.post("ok", h.Login())
	c.post("ok", epasstest.NewRequest(holderapi.PathRecoveryParameters, holderapi.RecoveryParametersRequest{User: h.User}, nil))
	step := func(request epasstest.Request, next epasstest.Holder) { c.post("ok", request); h = next }
	step(h.Renew(a.Certificate))
	step(h.ChangePassword())
	step(h.ChangeRecovery())
	c.post("ok", c.signed(t, h, h.Login()))
	c.post("client-too-old", first(h.ChangeRecovery()))
	request, next := h.ChangeRecovery()
	step(c.signed(t, h, request), next)
	step(h.Recover(holderapi.ByAnswers, c.RecoveryTicket(a.MBUN)))
	c.post("ok", h.Revoke(holderapi.ByCode))
	for range 5 {
		c.post("wrong-password", h.WrongLogin())
	}
	c.post("locked-out", h.Login())

	specified := map[string]string{}
	for path, item := range spec.Paths.Map() {
		for method := range item.Operations() {
			specified[path] += method
		}
	}
	if served := c.Service.Routes(); !maps.Equal(specified, served) || !maps.Equal(c.succeeded, served) {
		t.Errorf("specified %v\nserved %v\nexercised %v", specified, served, c.succeeded)
	}
}

func TestRouting(t *testing.T) {
	r := newRig(t, func(o *ca.Options) { o.Config.Epass.RateLimit, o.Config.Epass.RateBurst = 1, 2 })
	withPages := r.Service.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusAccepted) }))
	for _, c := range []struct {
		handler            http.Handler
		method, path, code string
		status             int
	}{
		{withPages, http.MethodGet, "/sign-in", "ok", 202},
		{r.nodes[0], http.MethodGet, "/sign-in", "unknown-route", 404},
		{withPages, http.MethodGet, "/v1/nothing", "unknown-route", 404},
		{withPages, http.MethodGet, holderapi.PathLogin, "method-not-allowed", 405},
		{withPages, http.MethodPost, holderapi.PathPrograms, "method-not-allowed", 405},
		{withPages, http.MethodHead, holderapi.PathPrograms, "ok", 200},
		{withPages, http.MethodPost, holderapi.PathLogin, "malformed-request", 400},
	} {
		if a := serve(c.handler, httptest.NewRequest(c.method, c.path, nil)); a.Code != c.status || a.code != c.code || (a.Code == 405) != (a.Header().Get("Allow") != "") {
			t.Errorf("%s %s: %d %s", c.method, c.path, a.Code, a.Body)
		}
	}
	for i := range 1000 {
		req := httptest.NewRequest(http.MethodPost, holderapi.PathLogin, nil)
		req.Header.Set("X-Forwarded-For", fmt.Sprintf("10.0.%d.%d", i/256, i%256))
		if a := serve(withPages, req); a.code == "rate-limited" && a.Code == 429 && retryAfter(a) > 0 {
			return
		}
	}
	t.Error("a client escaped the rate limit")
}
