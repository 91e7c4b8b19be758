package service

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"net/http"

	"github.com/epassca/epassca/program"
)

const maxForm = 8 << 10

//go:embed pages.html
var pagesHTML string

var pages = template.Must(template.New("").Parse(pagesHTML))

// page is what the template is given. Name is also the key of its heading.
type page struct {
	Name, Language, OtherLanguage, SwitchURL string
	SignedIn                                 bool

	Sample    []program.Field
	File      file
	Inputs    []input
	Wrong     bool
	Provinces []string
	Evidence  *program.Evidence
}

type input struct {
	Name, Autocomplete, Value string
	Wrong                     bool
}

// Say returns a phrase in the page's language.
func (p page) Say(key string) string { return phrases[key].In(p.Language) }

func (s *Service) render(w http.ResponseWriter, r *http.Request, status int, p page) {
	p.Language, p.OtherLanguage, p.SignedIn = s.ap.Language(w, r), "fr", program.SessionOf(r) != nil
	if p.Language == "fr" {
		p.OtherLanguage = "en"
	}
	query := r.URL.Query()
	query.Set("lang", p.OtherLanguage)
	p.SwitchURL = "?" + query.Encode()
	var body bytes.Buffer
	if err := pages.Execute(&body, p); err != nil {
		s.log.Error("cannot show a page", "error", err)
		w.WriteHeader(http.StatusInternalServerError)
		return
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	// A form that is to be signed is answered by a redirect to the appliance, which form-action has to allow.
	h.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; img-src data:; base-uri 'none'; "+
		"frame-ancestors 'none'; form-action 'self' "+s.keys.EpassURL)
	h.Set("Referrer-Policy", "same-origin")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // a browser that has gone cannot be told
}

func (s *Service) fail(w http.ResponseWriter, r *http.Request, err error) {
	if errors.Is(err, program.ErrNotFound) {
		s.render(w, r, http.StatusNotFound, page{Name: "not-found"})
		return
	}
	s.log.Error("a request failed", "error", err)
	s.render(w, r, http.StatusInternalServerError, page{Name: "failed"})
}

func (s *Service) welcome(w http.ResponseWriter, r *http.Request) {
	s.render(w, r, http.StatusOK, page{Name: "welcome", Sample: Sample()})
}

func (s *Service) show(w http.ResponseWriter, r *http.Request) {
	s.render(w, r, http.StatusOK, page{Name: "address", File: s.fileOf(r)})
}

var addressInputs = []struct {
	name, autocomplete string
	parse              func(string) (string, bool)
}{
	{"street", "address-line1", parseLine},
	{"city", "address-level2", parseLine},
	{"province", "address-level1", parseProvince},
	{"postal-code", "postal-code", parsePostalCode},
}

// edit shows the form, and has a well-formed one signed. The address changes only in accept.
func (s *Service) edit(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	posted := r.Method == http.MethodPost
	p := page{Name: "change", Language: s.ap.Language(w, r), Provinces: provinces}
	form := program.Form{Purpose: purpose, Title: p.Say("statement"), Next: "/receipt"}
	for _, in := range addressInputs {
		typed := r.PostFormValue(in.name) // an oversized form reads as an empty one
		value, ok := in.parse(typed)
		p.Inputs, p.Wrong = append(p.Inputs, input{in.name, in.autocomplete, typed, posted && !ok}), p.Wrong || (posted && !ok)
		form.Fields = append(form.Fields, program.Field{Name: in.name, Label: p.Say(in.name), Value: value})
	}
	if !posted {
		s.render(w, r, http.StatusOK, p)
	} else if p.Wrong {
		s.render(w, r, http.StatusBadRequest, p)
	} else if err := s.ap.Sign(w, r, form); err != nil {
		s.fail(w, r, err)
	}
}

// signedForm finds the receipt that the URL names, among the signed-in person's own.
func (s *Service) signedForm(r *http.Request) (*program.Evidence, error) {
	e, err := s.ap.Evidence(r.Context(), program.SessionOf(r).PID, r.URL.Query().Get("evidence"))
	if err == nil && e.Purpose != purpose {
		return nil, program.ErrNotFound // an enrolment's evidence holds the shared secrets
	}
	return e, err
}

func (s *Service) receipt(w http.ResponseWriter, r *http.Request) {
	e, err := s.signedForm(r)
	if err != nil {
		s.fail(w, r, err)
		return
	}
	s.render(w, r, http.StatusOK, page{Name: "receipt", Evidence: e})
}

// download gives the person their own copy, which 'epassca evidence verify' checks with the root alone.
func (s *Service) download(w http.ResponseWriter, r *http.Request) {
	e, err := s.signedForm(r)
	if err != nil {
		s.fail(w, r, err)
		return
	}
	w.Header().Set("Content-Type", "application/jose")
	w.Header().Set("Content-Disposition", `attachment; filename="receipt-`+e.ID+`.jws"`)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	fmt.Fprintln(w, e.Signed)
}
