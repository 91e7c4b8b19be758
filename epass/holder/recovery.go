package holder

import (
	"context"
	"crypto/ecdsa"
	"crypto/x509"
	"maps"
	"slices"
	"strings"

	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// NewRecoveryCode returns a code of 128 random bits for the holder to save. It works once.
func NewRecoveryCode() string { return holderapi.NewCode() }

// Answers maps the ids of five questions to their answers, each given by its id or by its words in either language.
type Answers map[string]string

// Question is one of the fixed list.
type Question struct {
	ID      string   `json:"id"`
	English string   `json:"en"`
	French  string   `json:"fr"`
	Answers []Answer `json:"answers"`
}

// Answer is one of a question's fixed answers.
type Answer struct {
	ID      string `json:"id"`
	English string `json:"en"`
	French  string `json:"fr"`
}

// RecoveryOptions are the ways of recovery that a service allows, and its questions.
type RecoveryOptions struct {
	ByCode    bool       `json:"recovery_by_code"`
	ByAnswers bool       `json:"recovery_by_answers"`
	Questions []Question `json:"questions"`
}

// RecoveryOptions asks the service what it offers.
func (c *Client) RecoveryOptions(ctx context.Context) (*RecoveryOptions, error) {
	options := new(RecoveryOptions)
	if err := c.do(ctx, call{path: holderapi.PathQuestions, result: options}); err != nil {
		return nil, err
	}
	return options, nil
}

// QuestionsOf returns the ids of an account's questions. A recovery ticket, if it is not empty, names the account in
// place of the username. Where there is no account or it has no questions, the CA makes some up.
func (c *Client) QuestionsOf(ctx context.Context, username, ticket string) ([]string, error) {
	p, err := c.recoveryParameters(ctx, username, ticket)
	return p.Questions, err
}

func (c *Client) recoveryParameters(ctx context.Context, username, ticket string) (p holderapi.RecoveryParameters, err error) {
	request := holderapi.RecoveryParametersRequest{Ticket: strings.TrimSpace(ticket)}
	if request.Ticket == "" {
		request.User, err = holderapi.User(username)
	} else {
		_, err = holderapi.ParseTicket(request.Ticket)
	}
	if err != nil {
		return p, public(err)
	}
	if err := c.do(ctx, call{path: holderapi.PathRecoveryParameters, request: request, result: &p}); err != nil {
		return p, err
	}
	if holderapi.CheckQuestions(p.Questions) != nil {
		return p, badResponse("the CA asks questions that this client does not know")
	}
	return p, nil
}

func (c *Client) newAnswers(answers Answers) (*holderapi.Answers, error) {
	if len(answers) == 0 {
		return nil, nil
	}
	kdf := holderapi.NewKDF()
	proof, err := c.stretch.Answers(answers, kdf)
	return &holderapi.Answers{Questions: slices.Sorted(maps.Keys(answers)), KDF: kdf, Proof: proof}, public(err)
}

// RecoveryData is a change of recovery data. What is left empty stays as it is.
type RecoveryData struct {
	// RecoveryCode comes from NewRecoveryCode.
	RecoveryCode  string
	Answers       Answers
	RemoveAnswers bool
}

// ChangeRecovery replaces the recovery code, the answers or both. New answers open closed questions again.
// For 30 days the old code can still revoke the epass, and do nothing else.
func (c *Client) ChangeRecovery(ctx context.Context, username, password string, data RecoveryData) (_ *Epass, err error) {
	request := holderapi.RecoveryDataRequest{RemoveAnswers: data.RemoveAnswers}
	if data.RecoveryCode != "" {
		if request.CodeProof, err = holderapi.CodeProof(data.RecoveryCode); err != nil {
			return nil, public(err)
		}
	}
	if request.Answers, err = c.newAnswers(data.Answers); err != nil {
		return nil, err
	}
	creds, err := c.credentials(ctx, username, password)
	if err != nil {
		return nil, err
	}
	request.LoginRequest = creds.LoginRequest
	e, err := c.change(ctx, creds, func(found *opened) (*Epass, error) {
		if found.untrusted != nil {
			return nil, found.untrusted
		}
		return found.Epass, c.do(ctx, call{path: holderapi.PathRecoveryData, request: request, current: found, changes: true})
	})
	if err != nil {
		return nil, err
	}
	if request.Answers != nil || request.RemoveAnswers {
		e.Questions, e.QuestionsClosed = slices.Sorted(maps.Keys(data.Answers)), false
	}
	return e, nil
}

// Proof is what a holder shows in place of the password: the recovery code, or else the answers.
type Proof struct {
	Username     string
	RecoveryCode string
	Answers      Answers
	// Compromised says that someone else may have the key, which becomes the reason of its revocation.
	Compromised bool
}

func (c *Client) prove(ctx context.Context, p Proof, ticket string) (r holderapi.RecoveryProof, err error) {
	r = holderapi.RecoveryProof{Method: holderapi.ByCode, Compromised: p.Compromised}
	if r.User, err = holderapi.User(p.Username); err != nil {
		return r, public(err)
	}
	switch {
	case p.RecoveryCode != "":
		r.Proof, err = holderapi.CodeProof(p.RecoveryCode)
	case len(p.Answers) == 0:
		return r, &Error{Code: "proof-required", Message: "this takes the recovery code or the answers"}
	default:
		var parameters holderapi.RecoveryParameters
		if parameters, err = c.recoveryParameters(ctx, p.Username, ticket); err != nil {
			return r, err
		}
		r.Method = holderapi.ByAnswers
		r.Proof, err = c.stretch.Answers(p.Answers, parameters.KDF)
	}
	return r, public(err)
}

// Recovery is a request for a new password.
type Recovery struct {
	Proof
	// Ticket is a program's recovery ticket, for a holder who has forgotten the username. It names the account,
	// and Username is then the one to use from now on.
	Ticket      string
	NewPassword string
	// NewRecoveryCode comes from NewRecoveryCode, and replaces the old one whichever proof is shown.
	NewRecoveryCode string
}

// Recover gives the account a new password, key and certificate under the same MBUN, and revokes the old certificate.
func (c *Client) Recover(ctx context.Context, r Recovery) (_ *Epass, err error) {
	request := holderapi.RecoverRequest{Ticket: strings.TrimSpace(r.Ticket)}
	if request.CodeProof, err = holderapi.CodeProof(r.NewRecoveryCode); err == nil && request.Ticket != "" {
		_, err = holderapi.ParseTicket(request.Ticket)
	}
	if err != nil {
		return nil, public(err)
	}
	var keys holderapi.Keys
	if _, request.Password, keys, err = c.newPassword(r.Username, r.NewPassword); err != nil {
		return nil, err
	}
	if request.RecoveryProof, err = c.prove(ctx, r.Proof, request.Ticket); err != nil {
		return nil, err
	}
	var key *ecdsa.PrivateKey
	if key, request.NewKey, err = keys.NewKey(); err != nil {
		return nil, err
	}
	return c.certify(ctx, holderapi.PathRecover, request, key)
}

// Revoke ends the epass for good, and returns the certificate that it had. The MBUN is its common name.
func (c *Client) Revoke(ctx context.Context, p Proof) (*x509.Certificate, error) {
	request, err := c.prove(ctx, p, "")
	if err != nil {
		return nil, err
	}
	var sent holderapi.Epass
	if err := c.do(ctx, call{path: holderapi.PathRevoke, request: request, result: &sent, changes: true}); err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(sent.Certificate)
	if err != nil {
		return nil, badResponse("the CA sent a malformed certificate")
	}
	return cert, nil
}
