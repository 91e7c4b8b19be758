package program

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// codeLifetime allows for a code that goes by post.
const codeLifetime = 14 * day

var errNoCodes = ErrInvalid.saying("Config.Codes is not set, so nobody could enter the code")

// invitation is what a one-time code stands for. The code itself is not stored.
type invitation struct {
	Grounds grounds `json:"grounds"`
	// Business and Member are set in an admission, which has no PID.
	Business string `json:"business,omitempty"`
	Member   string `json:"member,omitempty"`
	// Sponsor is the PID of whoever signed for it, whose mapping has to stay at SponsorRevision.
	Sponsor         string `json:"sponsor,omitempty"`
	SponsorRevision int    `json:"sponsor_revision,omitempty"`
}

// codeKey reads a code however it was typed. Codes are written like the appliance's recovery codes: 128 random bits.
func codeKey(code string) (string, bool) {
	proof, err := holderapi.CodeProof(code)
	return "code/" + digest(string(proof)), err == nil
}

// invite stores an invitation under a new code. It voids the PID's earlier one.
func (c *change) invite(i invitation) (code string) {
	code = holderapi.NewCode()
	key, _ := codeKey(code)
	c.put(key, i, c.now.Add(codeLifetime))
	if i.Business == "" {
		p := c.person(i.Grounds.PID)
		p.Code = key
		c.save(p)
	}
	return code
}

// invitation returns one that can still be used.
func (c *change) invitation(key string) (i invitation, err error) {
	switch {
	case !c.get(key, &i):
		return i, errBadCode
	case i.Business == "" && c.person(i.Grounds.PID).Code != key:
		return i, errBadCode
	case i.Sponsor != "" && c.person(i.Sponsor).Revision != i.SponsorRevision:
		return i, errBadCode
	case i.Business != "":
		if b, err := c.managedBy(i.Business, i.Sponsor); err != nil || b.index(i.Member) < 0 {
			return i, errBadCode
		}
	}
	return i, nil
}

// Invite returns a one-time code with which someone enrols as pid, within 14 days. It is for a clerk who has seen the
// person's documents; clerk is recorded in the evidence. The caller decides who is a clerk.
//
// The code replaces the PID's earlier one, and using it replaces any epass that the PID has.
func (ap *AccessPoint) Invite(ctx context.Context, pid, clerk string) (code string, err error) {
	if !ap.config.Codes {
		return "", errNoCodes
	}
	if err := cmp.Or(checkID("the PID", pid), checkID("the clerk's name", clerk)); err != nil {
		return "", err
	}
	err = ap.update(ctx, func(c *change) error {
		code = c.invite(invitation{Grounds: grounds{PID: pid, Method: byClerk, Fields: []Field{
			{"clerk", "Clerk", clerk}, {"issued", "Issued", c.now.Format(time.RFC3339)},
		}}})
		return nil
	})
	if err != nil {
		return "", err
	}
	return code, nil
}

// Attest asks the signed-in person to vouch, as guarantor, for the one whom the form describes and the program will
// know as pid. Once they have signed, the kit shows them a code like Invite's to hand over. The form's Purpose is not
// used. The caller decides who may be a guarantor. Call it behind Protect. On an error it has sent no response.
//
// It returns ErrNotAllowed if pid has ever been enrolled: a guarantor sees the code, and could take the account over.
func (ap *AccessPoint) Attest(w http.ResponseWriter, r *http.Request, pid string, form Form) error {
	if !ap.config.Codes {
		return errNoCodes
	}
	if err := checkID("the PID", pid); err != nil {
		return err
	}
	if err := ap.update(r.Context(), func(c *change) error { return c.checkNewcomer(pid) }); err != nil {
		return err
	}
	form.Purpose = programmsg.PurposeAttest
	return ap.askSigned(w, r, SessionOf(r), flow{About: pid}, form)
}

func (c *change) checkNewcomer(pid string) error {
	if len(c.person(pid).History) > 0 {
		return ErrNotAllowed.saying("a guarantor can vouch only for someone who has never been enrolled")
	}
	return nil
}

// sponsoredBy points from an enrolment to the evidence that its code was given for.
func sponsoredBy(e *Evidence) []Field {
	return []Field{{"sponsor", "Sponsor's PID", e.PID}, {"evidence", "Sponsor's evidence", e.ID}}
}

func (ap *AccessPoint) finishAttestation(w http.ResponseWriter, r *http.Request, a *answer) error {
	return ap.settleForCode(w, r, a, func(c *change, e *Evidence) (invitation, error) {
		return invitation{Grounds: grounds{PID: a.About, Method: byGuarantor, Fields: sponsoredBy(e)}}, c.checkNewcomer(a.About)
	})
}

// settleForCode stores a signature together with the invitation that it earns, and shows the code, this once.
func (ap *AccessPoint) settleForCode(w http.ResponseWriter, r *http.Request, a *answer, earn func(*change, *Evidence) (invitation, error)) error {
	var code string
	_, err := ap.settle(r, a, func(c *change, e *Evidence) error {
		i, err := earn(c, e)
		i.Sponsor, i.SponsorRevision = e.PID, c.person(e.PID).Revision
		code = c.invite(i)
		return err
	})
	if err != nil {
		return err
	}
	ap.forget(w, r, a.flow)
	return ap.render(w, r, http.StatusOK, page{
		Name: "message", Heading: "hand-over", Message: "hand-over.text", Detail: ap.config.Keys.Origin + "/epass/code", Code: code, Next: a.Next,
	})
}

// enrolByCode leaves the code good until the enrolment is signed, so giving up half way loses nothing.
func (ap *AccessPoint) enrolByCode() interview {
	question := Question{Name: "code", Label: phrases["code.label"], Hint: phrases["code.hint"], Parse: codeKey}
	return interview{heading: "code", questions: []Question{question}, finish: func(w http.ResponseWriter, r *http.Request, answers []Field) error {
		e := enrolment{Code: answers[0].Value}
		err := ap.guess(r.Context(), func() error {
			return ap.update(r.Context(), func(c *change) error {
				i, err := c.invitation(e.Code)
				e.Grounds = i.Grounds
				return err
			})
		}, ap.clientCounter(r))
		if err != nil {
			return err
		}
		return ap.startEnrolment(w, r, nextOf(r), e, nil)
	}}
}
