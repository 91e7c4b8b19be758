package holder

import (
	"context"
	"crypto/x509"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// ErrOtherEpass means that the program knows the holder by another epass than the one offered.
var ErrOtherEpass = &Error{Code: "other-epass", Message: "the program knows you by another epass"}

// Request is a registered program's request for a signature. Show it to the holder before calling Approve.
type Request struct {
	// Program is the registered name, and DisplayName the one to show, in Language.
	Program, DisplayName, Origin string
	// Purpose is "sign-in", "enrol", or another of those in docs/protocol.md.
	Purpose string
	// Language is "en" or "fr".
	Language string
	Title    string
	Fields   []Field
	// At most one of the tickets is set. It is for Register, or for Recover.
	RegistrationTicket, RecoveryTicket string

	request *programmsg.Request
	program *programmsg.Program
}

// Field is one labelled value of a Request.
type Field struct {
	Label string `json:"label"`
	Value string `json:"value"`
}

// ReadRequest checks the link that a program sent the browser to, as the appliance's page does. It fetches the list of
// all programs, and tells the CA nothing of the link.
func (c *Client) ReadRequest(ctx context.Context, link string) (*Request, error) {
	compact, ok := strings.CutPrefix(strings.TrimSpace(link), c.url+"/#request=")
	if !ok {
		return nil, &Error{Code: "not-a-request", Message: "the link does not start with " + c.url + "/#request="}
	}
	var list holderapi.ProgramList
	if err := c.do(ctx, call{path: holderapi.PathPrograms, result: &list}); err != nil {
		return nil, err
	}
	request, p, err := programmsg.ReadRequest(compact, c.url, list)
	if err != nil {
		return nil, public(err)
	}
	r := &Request{
		Program: p.Name, DisplayName: p.DisplayName.English, Origin: p.Origin,
		Purpose: request.Purpose, Language: request.Lang, Title: request.Title, request: request, program: p,
	}
	if r.Language == "fr" {
		r.DisplayName = p.DisplayName.French
	}
	for _, f := range request.Fields {
		r.Fields = append(r.Fields, Field{f.Label, f.Value})
	}
	if ticket, err := holderapi.ParseTicket(request.Ticket); err == nil && ticket.Purpose == holderapi.PurposeRecover {
		r.RecoveryTicket = request.Ticket
	} else {
		r.RegistrationTicket = request.Ticket
	}
	return r, nil
}

// Approve signs the request as ReadRequest found it, and returns the link that takes the result to the program. It
// works only in the browser that the request was given to.
//
// Someone from a cross-certified PKI fills in an Epass with their own key, certificate and chain, and no MBUN.
func (r *Request) Approve(e *Epass) (link string, err error) {
	if r.request.Signer != "" && r.request.Signer != e.MBUN {
		return "", ErrOtherEpass
	}
	result, err := programmsg.Approve(r.request.Statement, r.program, e.Key, append([]*x509.Certificate{e.Certificate}, e.Chain...), time.Now())
	if err != nil {
		return "", public(err)
	}
	return r.request.ResultURL(result), nil
}

// Decline returns the link that tells the program that the holder will not sign.
func (r *Request) Decline() (link string) { return r.request.CancelURL() }
