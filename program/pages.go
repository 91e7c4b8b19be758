package program

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"time"

	"golang.org/x/text/language"
)

//go:embed web/pages.html web/style.css web/relay.js
var web embed.FS

var templates = template.Must(template.ParseFS(web, "web/pages.html"))

func serveAsset(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "max-age=300")
	http.ServeFileFS(w, r, web, "web/"+path.Base(r.URL.Path))
}

var languages = language.NewMatcher([]language.Tag{language.English, language.French})

// Language returns "en" or "fr": that of the URL's parameter "lang", which it remembers in a cookie, or else the one
// remembered, or else the browser's. A program's own pages use it to stay in step with the kit's.
func (ap *AccessPoint) Language(w http.ResponseWriter, r *http.Request) string {
	remembered := ap.cookie(r, cookieLanguage)
	for _, choice := range []string{r.URL.Query().Get("lang"), remembered} {
		if choice == "en" || choice == "fr" {
			if choice != remembered {
				ap.setCookie(w, cookieLanguage, choice, 365*day)
			}
			return choice
		}
	}
	accepted := r.Header.Get("Accept-Language")
	if _, i := language.MatchStrings(languages, accepted[:min(len(accepted), 200)]); i == 1 {
		return "fr"
	}
	return "en"
}

// page is what the templates are given. Heading and Message are keys of phrases.
type page struct {
	Name, Heading, Message string
	// Detail completes Message, and Code is shown for copying.
	Detail, Code string
	Next         string
	// Retry is a result to post again, when that may help.
	Retry string

	Inputs             []input
	Consent, Consented bool
	Choices            []choice

	// The rest is filled in by render.
	Language, Title, OtherLanguage, SwitchURL, Action string
}

type input struct {
	Name, Label, Hint, Value string
	Wrong                    bool
}

// choice is one way in. Label is the key of a phrase, which Detail completes.
type choice struct{ Path, Label, Detail string }

// Say returns a phrase in the page's language.
func (p page) Say(key string) string { return say(p.Language, key) }

// Alerting reports whether the page says that something went wrong.
func (p page) Alerting() bool {
	return p.Heading == "problem" || (p.Name == "interview" && p.Message != "")
}

func nextOf(r *http.Request) string { return localPath(r.URL.Query().Get("next")) }

func (ap *AccessPoint) render(w http.ResponseWriter, r *http.Request, status int, p page) error {
	p.Language = ap.Language(w, r)
	p.Title, p.OtherLanguage = ap.config.Title.In(p.Language), map[string]string{"en": "fr", "fr": "en"}[p.Language]
	query := r.URL.Query()
	query.Del("lang")
	p.Action = "?" + query.Encode()
	// Fetching another page again would lose what it shows.
	if p.Name == "start" || p.Name == "interview" {
		query.Set("lang", p.OtherLanguage)
		p.SwitchURL = "?" + query.Encode()
	}
	var body bytes.Buffer
	if err := templates.Execute(&body, p); err != nil {
		return err
	}
	// form-action covers the redirects that follow a form, too.
	targets := "'self' " + ap.config.Keys.EpassURL
	for _, f := range ap.flows(r) {
		if f.Recipient != nil {
			if u, err := url.Parse(f.Recipient.Return); err == nil {
				targets += " " + u.Scheme + "://" + u.Host
			}
		}
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; base-uri 'none'; "+
		"frame-ancestors 'none'; form-action "+targets)
	h.Set("Referrer-Policy", "same-origin")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // a browser that has gone cannot be told
	return nil
}

func (ap *AccessPoint) showStart(w http.ResponseWriter, r *http.Request) error {
	p := page{Name: "start", Heading: "start", Next: nextOf(r)}
	if r.Form.Has("signed-out") {
		p.Message = "signed-out.done"
	}
	next := "next=" + url.QueryEscape(p.Next)
	if ap.config.Identifier != nil {
		p.Choices = append(p.Choices, choice{Path: "/epass/enrol?" + next, Label: "start.enrol"})
	}
	if ap.config.Codes {
		p.Choices = append(p.Choices, choice{Path: "/epass/code?" + next, Label: "start.code"})
	}
	for _, name := range slices.Sorted(maps.Keys(ap.config.Referrers)) {
		// A program that is out of service is not offered, and the other ways in still are.
		if referrer, err := ap.peer(r.Context(), name); err == nil {
			p.Choices = append(p.Choices, choice{"/epass/ask?program=" + name + "&" + next, "start.ask", displayName(referrer, ap.Language(w, r))})
		}
	}
	if ap.config.RecoveryTickets {
		p.Choices = append(p.Choices, choice{Path: "/epass/forgot?" + next, Label: "start.forgot"})
	}
	return ap.render(w, r, http.StatusOK, p)
}

func (ap *AccessPoint) showRelay(w http.ResponseWriter, r *http.Request) error {
	return ap.render(w, r, http.StatusOK, page{Name: "relay", Heading: "relay"})
}

// statuses has every refusal that a person is shown. The rest are failures.
var statuses = map[string]int{
	errBadMessage.Code: http.StatusBadRequest, errStale.Code: http.StatusBadRequest, ErrNotFound.Code: http.StatusNotFound,
	errThrottled.Code: http.StatusTooManyRequests, errUnavailable.Code: http.StatusServiceUnavailable,
	errInUse.Code: http.StatusConflict, errCrossOrigin.Code: http.StatusForbidden, errSignedOut.Code: http.StatusForbidden,
	errNotEnrolled.Code: http.StatusForbidden, errOtherSigner.Code: http.StatusForbidden, errUntrusted.Code: http.StatusForbidden,
	errRevoked.Code: http.StatusForbidden, errBadCode.Code: http.StatusForbidden, errNoEpass.Code: http.StatusForbidden,
	ErrNoMatch.Code: http.StatusForbidden, ErrNotAllowed.Code: http.StatusForbidden,
}

// explain puts a refusal on a page, and in a header for programs, and returns its status.
func (ap *AccessPoint) explain(w http.ResponseWriter, p *page, err error) int {
	code := codeOf(err)
	status, refused := statuses[code]
	switch {
	case !refused:
		code, status = "failed", http.StatusInternalServerError
		ap.config.Log.Error("an epass request failed", "error", err)
	case isAny(err, errUnavailable, errUntrusted, errBadMessage):
		ap.config.Log.Warn("an epass request was refused", "code", code, "reason", err)
	default:
		ap.config.Log.Debug("an epass request was refused", "code", code)
	}
	p.Message = "error." + code
	w.Header().Set("Epass-Error", code)
	if t, ok := errors.AsType[throttled](err); ok {
		w.Header().Set("Retry-After", strconv.Itoa(int(t.wait/time.Second)+1))
		if p.Detail = fmt.Sprintf("%d\u00a0min.", t.wait/time.Minute+1); t.wait > 2*time.Hour {
			p.Detail = fmt.Sprintf("%d\u00a0h.", t.wait/time.Hour+1)
		}
	}
	return status
}

func (ap *AccessPoint) refuse(w http.ResponseWriter, r *http.Request, err error) {
	p := page{Name: "message", Heading: "problem", Next: "/epass/"}
	status := ap.explain(w, &p, err)
	// The result is no longer in the address bar, and the person should not have to sign again.
	if status >= http.StatusInternalServerError {
		p.Retry = r.PostForm.Get("result")
	}
	if err := ap.render(w, r, status, p); err != nil {
		ap.config.Log.Error("cannot show a page", "error", err)
		w.WriteHeader(http.StatusInternalServerError)
	}
}
