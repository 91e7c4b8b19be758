package browser

import (
	"bytes"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/epassca/epassca/internal/testkit/e2e"
)

// Appliance is an appliance whose epass URL, http://localhost:PORT, leads through a proxy that records every request.
type Appliance struct {
	*e2e.Appliance

	mu        sync.Mutex
	traffic   []Request
	intercept Interceptor
}

// Request is all that the appliance was sent in one request.
type Request struct {
	Method, Target string
	Header         http.Header
	Body           string
}

// String returns the request much as it was on the wire.
func (r Request) String() string {
	var header strings.Builder
	_ = r.Header.Write(&header) // a Builder cannot fail
	return r.Method + " " + r.Target + "\n" + header.String() + "\n" + r.Body
}

// An Interceptor stands between the browser and the daemon.
type Interceptor func(w http.ResponseWriter, r *http.Request, daemon http.Handler)

// NewAppliance runs init and starts the proxy. The caller may Configure, and then has to Start.
func NewAppliance(t testing.TB) *Appliance {
	t.Helper()
	front, err := net.Listen("tcp", "127.0.0.1:0")
	e2e.Must(t, err)
	_, port, err := net.SplitHostPort(front.Addr().String())
	e2e.Must(t, err)
	a := &Appliance{Appliance: e2e.NewAppliance(t, "--epass-url", "http://localhost:"+port)}

	behind, path := "127.0.0.1:"+e2e.FreePort(t), filepath.Join(a.Dir, "epassca.toml")
	text, err := os.ReadFile(path)
	e2e.Must(t, err)
	e2e.Must(t, os.WriteFile(path, bytes.Replace(text, []byte(`"`+front.Addr().String()+`"`), []byte(`"`+behind+`"`), 1), 0o600))

	daemon := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: behind})
	daemon.ErrorLog = log.New(io.Discard, "", 0)
	server := &httptest.Server{Listener: front, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // the daemon will refuse what is cut short
		r.Body = io.NopCloser(bytes.NewReader(body))
		a.mu.Lock()
		a.traffic = append(a.traffic, Request{r.Method, r.RequestURI, r.Header.Clone(), string(body)})
		intercept := a.intercept
		a.mu.Unlock()
		if intercept != nil {
			intercept(w, r, daemon)
		} else {
			daemon.ServeHTTP(w, r)
		}
	})}}
	server.Start()
	t.Cleanup(server.Close)
	return a
}

// Traffic returns the requests so far, in order.
func (a *Appliance) Traffic() []Request {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.traffic)
}

// Intercept hands later requests to i, or with nil straight to the daemon again.
func (a *Appliance) Intercept(i Interceptor) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.intercept = i
}

// LoseResponses has the daemon carry out requests for path, and cuts the connection in place of its answer.
func LoseResponses(path string) Interceptor {
	return func(w http.ResponseWriter, r *http.Request, daemon http.Handler) {
		if r.URL.Path == path {
			daemon.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
		daemon.ServeHTTP(w, r)
	}
}
