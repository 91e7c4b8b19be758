package route

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/serve/problem"
)

type order struct{ Do string }

func (o order) Check() error {
	if o.Do == "" {
		return fault.New(fault.Invalid, "no-order", "nothing is asked")
	}
	return nil
}

func TestAnswers(t *testing.T) {
	var log strings.Builder
	var api http.Handler
	send := func(method, path, body string) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequest(method, path, strings.NewReader(body))
		r.Header.Set("Content-Type", "application/json")
		api.ServeHTTP(w, r)
		return w
	}
	limits := &Limits{Body: 32, Working: 1}
	api = Table{"/": Post(func(w http.ResponseWriter, r *http.Request) error {
		return JSON(w, r, limits, func(o *order) (*order, error) {
			switch o.Do {
			case "another":
				return &order{send(http.MethodPost, "/", `{"Do":"nothing"}`).Result().Status}, nil
			case "wait":
				return nil, problem.RetryAfter(fault.New(fault.TooMany, "early", "not yet"), 1500*time.Millisecond)
			case "outage":
				return nil, fault.New(fault.Unavailable, "down", "it is down").WithCause(errors.New("the cause"))
			}
			return nil, nil
		})
	})}.Handler(slog.New(slog.NewTextHandler(&log, nil)), func(r *http.Request) error {
		if r.URL.RawQuery != "" {
			return fault.New(fault.Denied, "stopped", "the check refuses")
		}
		return nil
	})
	for _, c := range []struct {
		method, path, body string
		status             int
		says, retryAfter   string
	}{
		{"POST", "/", `{"Do":"another"}`, 200, "503", ""},
		{"POST", "/", `{"Do":"nothing"}`, 204, "", ""},
		{"POST", "/", `{"Do":"wait"}`, 429, "early", "2"},
		{"POST", "/", `{"Do":"outage"}`, 503, "down", ""},
		{"POST", "/", `{"Do":"outage"}`, 503, "down", ""},
		{"POST", "/", `{}`, 400, "no-order", ""},
		{"POST", "/", strings.Repeat(" ", 33), 413, "too-large", ""},
		{"POST", "/?stop", `{"Do":"nothing"}`, 403, "stopped", ""},
		{"HEAD", "/", "", 405, "method-not-allowed", ""},
		{"POST", "/elsewhere", "", 404, "unknown-route", ""},
	} {
		w := send(c.method, c.path, c.body)
		if w.Code != c.status || !strings.Contains(w.Body.String(), c.says) || w.Header().Get("Retry-After") != c.retryAfter {
			t.Errorf("%v: got %d %v %s", c, w.Code, w.Header(), w.Body)
		}
	}
	if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), "the cause") {
		t.Errorf("an outage is logged as %s", &log)
	}
}
