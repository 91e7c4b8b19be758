package program

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"net/http"

	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// The ways in which a person is identified. Evidence records them.
const (
	byAnswers   = "answers"
	byClerk     = "clerk"
	byGuarantor = "guarantor"
	byBusiness  = "business"
	byReferral  = "referral"
)

// referenceField is where an enrolment statement holds the digest of its grounds.
const referenceField = "reference"

// grounds are why the program believes that someone is a PID. The holder signs their digest: that ties the signature
// to them, and keeps shared secrets out of a URL and off the appliance's page.
type grounds struct {
	Salt string `json:"salt"`
	// PID is empty for someone whom a business admits, who may have one already.
	PID    string  `json:"pid,omitempty"`
	Method string  `json:"method"`
	Fields []Field `json:"fields,omitempty"`
}

// enrolment is what the program knows between identification and the holder's signature. It is stored sealed.
type enrolment struct {
	Grounds  grounds `json:"grounds"`
	Revision int     `json:"revision"`
	// Code is the key of the invitation to be used up, if there is one.
	Code string `json:"code,omitempty"`
}

func (g grounds) text() string {
	text, _ := json.Marshal(g) // it has only strings
	return string(text)
}

// startEnrolment asks for the signature of someone who has just been identified, with a ticket in case they want a new
// epass. If an earlier flow identified them, it is spent.
func (ap *AccessPoint) startEnrolment(w http.ResponseWriter, r *http.Request, next string, e enrolment, earlier *flow) error {
	language := ap.Language(w, r)
	e.Grounds.Salt = rand.Text()
	request := programmsg.Request{Statement: statement(programmsg.PurposeEnrol, language, say(language, "statement.enrol"), []Field{
		{"method", say(language, "statement.method"), say(language, "method."+e.Grounds.Method)},
		{referenceField, say(language, "statement.reference"), programmsg.Digest(e.Grounds.text())},
	})}
	key := "enrolment/" + request.Nonce
	err := ap.update(r.Context(), func(c *change) error {
		if earlier != nil {
			if err := c.spend(*earlier); err != nil {
				return err
			}
		}
		e.Revision = c.person(e.Grounds.PID).Revision
		c.put(key, ap.seal(key, e), c.now.Add(flowLifetime))
		return c.charge(ap.counter(perPerson, cmp.Or(e.Grounds.PID, e.Code)))
	})
	if err != nil {
		return err
	}
	if request.Ticket, err = ap.ticket(""); err != nil {
		return err
	}
	return ap.ask(w, r, flow{Next: next}, request)
}

// finishEnrolment stores the mapping, the evidence and a first session, all or none.
func (ap *AccessPoint) finishEnrolment(w http.ResponseWriter, r *http.Request, a *answer) error {
	_, err := ap.startSession(w, r, a, func(c *change) (*person, error) {
		var sealed string
		var e enrolment
		key := "enrolment/" + a.Nonce
		if !c.get(key, &sealed) || !ap.unseal(key, sealed, &e) {
			return nil, errStale
		}
		c.remove(key)
		p, err := c.enrollee(e, a.subject)
		if err != nil {
			return nil, err
		}
		evidence, err := ap.keep(c, a, p, e.Grounds.text())
		if err != nil || (e.Grounds.Method == byBusiness && p.subject() == a.subject) {
			return p, err // joining a business leaves an earlier enrolment as it is
		}
		return p, c.remap(p, a.signer, evidence.ID)
	})
	if err == nil {
		ap.proceed(w, r, a.flow)
	}
	return err
}

// enrollee returns who is enrolling, if nothing has overtaken the identification, and uses up its code.
func (c *change) enrollee(e enrolment, subject string) (*person, error) {
	if e.Code != "" {
		i, err := c.invitation(e.Code)
		if err != nil {
			return nil, err
		}
		c.remove(e.Code)
		if i.Business != "" {
			return c.join(i, subject)
		}
	}
	p := c.person(e.Grounds.PID)
	if p.Revision != e.Revision {
		return nil, errStale
	}
	return p, nil
}
