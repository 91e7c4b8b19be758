// Package visitor stands in for a browser at a program's pages, for the demo and for tests. It keeps cookies, follows
// redirects within the program, and does what the kit's one script does.
package visitor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"time"
)

const (
	maxPage      = 1 << 20
	maxRedirects = 10
)

// Visitor is one browser profile.
type Visitor struct {
	Client *http.Client
}

// New returns a visitor with no cookies. transport may be nil.
func New(transport http.RoundTripper) *Visitor {
	jar, _ := cookiejar.New(nil) // it cannot fail
	return &Visitor{&http.Client{Transport: transport, Jar: jar, Timeout: 2 * time.Minute, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		if next.URL.Fragment != "" || next.URL.Host != via[0].URL.Host {
			return http.ErrUseLastResponse
		} else if len(via) > maxRedirects {
			return errors.New("too many redirects")
		}
		return nil
	}}}
}

// Page is where a step ended.
type Page struct {
	URL    *url.URL
	Status int
	Header http.Header
	Body   string
	// Link is where the program sends the browser on to, and Refusal is the code of the kit's refusal.
	Link, Refusal string
}

// Err describes a page that is a refusal or a failure.
func (p *Page) Err() error {
	if p.Status < http.StatusBadRequest {
		return nil
	}
	return errors.New(strings.TrimSpace(fmt.Sprintf("%s answered %d %s", p.URL.Path, p.Status, p.Refusal)))
}

// Open goes to a link. One with a fragment leads to a page of the kit's that posts it.
func (v *Visitor) Open(ctx context.Context, link string) (*Page, error) {
	address, fragment, _ := strings.Cut(link, "#")
	page, err := v.do(ctx, http.MethodGet, address, nil)
	if name, value, ok := strings.Cut(fragment, "="); ok && err == nil && page.Status == http.StatusOK {
		return v.Post(ctx, address, url.Values{name: {value}})
	}
	return page, err
}

// Post submits a form from a page of the same origin.
func (v *Visitor) Post(ctx context.Context, address string, form url.Values) (*Page, error) {
	return v.do(ctx, http.MethodPost, address, form)
}

func (v *Visitor) do(ctx context.Context, method, address string, form url.Values) (*Page, error) {
	req, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(form.Encode()))
	if err != nil {
		return nil, err
	}
	if method == http.MethodPost {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		req.Header.Set("Origin", req.URL.Scheme+"://"+req.URL.Host)
	}
	resp, err := v.Client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxPage))
	return &Page{resp.Request.URL, resp.StatusCode, resp.Header, string(body), resp.Header.Get("Location"), resp.Header.Get("Epass-Error")}, err
}
