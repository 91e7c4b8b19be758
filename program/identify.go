package program

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/epassca/epassca/internal/protocol/programmsg"
)

const (
	maxQuestions = 8
	maxAnswer    = 200
)

// Question asks for one secret that the person shares with the program.
type Question struct {
	// Name is 1 to 40 of a-z, 0-9, - and _.
	Name        string
	Label, Hint Text
	// Parse turns what was typed into one canonical spelling, or reports that it cannot be an answer, which costs
	// the person no try. It gets 1 to 200 bytes without outer spaces. Nil takes them as they are.
	Parse func(typed string) (answer string, ok bool)
}

// Identifier checks a person's answers against the program's records.
type Identifier interface {
	// Identify gets an answer for each Question's Name. It returns the PID, 1 to 128 bytes of text, or ErrNoMatch.
	// It should take as long for an unknown person as for a wrong answer.
	Identify(ctx context.Context, answers map[string]string) (pid string, err error)
}

// IdentifierFunc makes a function an Identifier.
type IdentifierFunc func(ctx context.Context, answers map[string]string) (pid string, err error)

// Identify calls f.
func (f IdentifierFunc) Identify(ctx context.Context, answers map[string]string) (string, error) {
	return f(ctx, answers)
}

// interview is a page of questions, and what is done with well-formed answers.
type interview struct {
	heading   string
	questions []Question
	consent   bool
	finish    func(w http.ResponseWriter, r *http.Request, answers []Field) error
}

// The kit's own inputs have a dot, which no Question's name has.
const consentInput = "epass.consent"

func (ap *AccessPoint) routeInterview(path string, i interview) {
	serve := func(w http.ResponseWriter, r *http.Request) error {
		language := ap.Language(w, r)
		p := page{Name: "interview", Heading: i.heading, Next: nextOf(r), Consent: i.consent, Consented: r.PostForm.Has(consentInput)}
		var answers []Field
		for _, q := range i.questions {
			typed := strings.TrimSpace(r.PostForm.Get(q.Name))
			answer, ok := typed, typed != "" && len(typed) <= maxAnswer && !strings.ContainsFunc(typed, programmsg.Hidden)
			if ok && q.Parse != nil {
				answer, ok = q.Parse(typed)
			}
			in := input{Name: q.Name, Label: q.Label.In(language), Hint: q.Hint.In(language), Value: typed, Wrong: !ok && !isSafe(r)}
			if in.Wrong {
				p.Message = "check-answers"
			}
			p.Inputs, answers = append(p.Inputs, in), append(answers, Field{q.Name, in.Label, answer})
		}
		if isSafe(r) {
			return ap.render(w, r, http.StatusOK, p)
		}
		if p.Message == "" && i.consent && !p.Consented {
			p.Message = "consent-needed"
		}
		if p.Message != "" {
			return ap.render(w, r, http.StatusBadRequest, p)
		}
		err := i.finish(w, r, answers)
		if !isAny(err, ErrNoMatch, errBadCode, errThrottled) {
			return err
		}
		return ap.render(w, r, ap.explain(w, &p, err), p)
	}
	ap.route("GET "+path, serve)
	ap.route("POST "+path, serve)
}

func (ap *AccessPoint) identify(r *http.Request, answers []Field) (pid string, err error) {
	byName := map[string]string{}
	for _, a := range answers {
		byName[a.Name] = a.Value
	}
	err = ap.guess(r.Context(), func() (err error) {
		if pid, err = ap.config.Identifier.Identify(r.Context(), byName); err == nil {
			err = checkID("the PID", pid)
		}
		if err != nil {
			return fmt.Errorf("Config.Identifier: %w", err)
		}
		return nil
	}, ap.clientCounter(r), ap.recordCounter(answers[0].Value))
	return pid, err
}

func (ap *AccessPoint) enrolByAnswers() interview {
	return interview{heading: "enrol", questions: ap.config.Questions, finish: func(w http.ResponseWriter, r *http.Request, answers []Field) error {
		pid, err := ap.identify(r, answers)
		if err != nil {
			return err
		}
		return ap.startEnrolment(w, r, nextOf(r), enrolment{Grounds: grounds{PID: pid, Method: byAnswers, Fields: answers}}, nil)
	}}
}

// recoverByAnswers is the paper's help for a forgotten username: with consent, the reverse mapping names the account.
func (ap *AccessPoint) recoverByAnswers() interview {
	return interview{heading: "forgot", questions: ap.config.Questions, consent: true, finish: func(w http.ResponseWriter, r *http.Request, answers []Field) error {
		pid, err := ap.identify(r, answers)
		if err != nil {
			return err
		}
		request := ap.signInRequest(ap.Language(w, r))
		err = ap.update(r.Context(), func(c *change) error {
			if request.Signer = c.person(pid).subject(); request.Signer == "" || strings.HasPrefix(request.Signer, partnerPrefix) {
				return errNoEpass
			}
			return c.charge(ap.counter(perPerson, pid))
		})
		if err != nil {
			return err
		}
		if request.Ticket, err = ap.ticket(request.Signer); err != nil {
			return err
		}
		return ap.ask(w, r, flow{Next: nextOf(r), About: pid}, request)
	}}
}

func (ap *AccessPoint) ticket(recoverMBUN string) (string, error) {
	return ap.config.Keys.Ticket(TicketOptions{RecoverMBUN: recoverMBUN, Lifetime: ticketLifetime, Now: ap.config.Now()})
}
