package program

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"

	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// Field is one labelled value of what is signed. The holder sees Label and Value.
type Field struct {
	// Name is 1 to 40 of a-z, 0-9, - and _, and distinct within its form.
	Name string `json:"name"`
	// Label is 1 to 200 bytes, and Value at most 2,000. Neither has control characters, but for line feeds in Value.
	Label string `json:"label"`
	Value string `json:"value"`
}

// Form is what a person is asked to sign.
type Form struct {
	// Purpose tells the program's forms apart, and is spelled like a Field's name. The default is "form".
	Purpose string
	// Language is that of the text, "en" or "fr". The default is the request's.
	Language string
	// Title is 1 to 200 bytes.
	Title string
	// Fields are at most 32, and about 11,000 bytes in all.
	Fields []Field
	// Next is the path that the browser goes to afterwards. Sign adds the parameter "evidence", with the ID.
	Next string
}

var reservedPurposes = []string{
	programmsg.PurposeSignIn, programmsg.PurposeEnrol, programmsg.PurposeAttest, programmsg.PurposeAdmit,
	programmsg.PurposeRemove, programmsg.PurposeConsent, programmsg.PurposeRefer,
}

// Sign sends the signed-in person to the appliance's page to sign a form. When they have, it is stored as evidence and
// given to Config.Accept. Call it behind Protect. On an error it has sent no response.
func (ap *AccessPoint) Sign(w http.ResponseWriter, r *http.Request, form Form) error {
	if form.Purpose = cmp.Or(form.Purpose, programmsg.PurposeForm); slices.Contains(reservedPurposes, form.Purpose) {
		return ErrInvalid.saying("the purpose %q is the kit's own", form.Purpose)
	}
	return ap.askSigned(w, r, SessionOf(r), flow{}, form)
}

// askSigned asks for the signature of the person who is signed in.
func (ap *AccessPoint) askSigned(w http.ResponseWriter, r *http.Request, s *Session, f flow, form Form) error {
	if s == nil {
		return errUnprotected
	}
	f.Session, f.Next = s.key, cmp.Or(form.Next, "/")
	if _, err := url.Parse(f.Next); err != nil || localPath(f.Next) != f.Next {
		return ErrInvalid.saying("Form.Next must be a path on this origin, of at most %d bytes", maxNext)
	}
	language := cmp.Or(form.Language, ap.Language(w, r))
	return ap.ask(w, r, f, programmsg.Request{Statement: statement(form.Purpose, language, form.Title, form.Fields), Signer: s.subject})
}

var errUnprotected = ErrNotAllowed.saying("nobody is signed in: the handler has to be behind Protect")

// settle checks that the signer is the person who was asked and is still signed in, and stores the evidence in one
// change with whatever also does.
func (ap *AccessPoint) settle(r *http.Request, a *answer, also func(*change, *Evidence) error) (e *Evidence, err error) {
	err = ap.update(r.Context(), func(c *change) error {
		if err := c.spend(a.flow); err != nil {
			return err
		}
		s, p, err := c.session(a.Session)
		if err != nil {
			return err
		}
		if p.subject() != a.subject {
			return errOtherSigner
		}
		// Opening the epass to sign may have renewed it. The session follows the new certificate.
		c.sawKey(p, a.key)
		c.putSession(a.Session, p, a.signer, s.Expires)
		if e, err = ap.keep(c, a, p, ""); err != nil || also == nil {
			return err
		}
		return also(c, e)
	})
	return e, err
}

func (ap *AccessPoint) finishForm(w http.ResponseWriter, r *http.Request, a *answer) error {
	next, err := url.Parse(a.Next)
	if err != nil {
		return err
	}
	e, err := ap.settle(r, a, nil)
	if err != nil {
		return err
	}
	if ap.config.Accept != nil {
		// The form is stored, so a browser that goes away must not stop it from being carried out.
		if err := ap.config.Accept(context.WithoutCancel(r.Context()), e); err != nil {
			ap.config.Log.Error("a stored form was not carried out", "evidence", e.ID, "error", err)
			return ap.render(w, r, http.StatusInternalServerError, page{Name: "message", Heading: "problem", Message: "not-carried-out", Code: e.ID, Next: "/"})
		}
	}
	query := next.Query()
	query.Set("evidence", e.ID)
	next.RawQuery = query.Encode()
	a.Next = next.String()
	ap.proceed(w, r, a.flow)
	return nil
}
