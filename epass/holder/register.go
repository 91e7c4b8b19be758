package holder

import (
	"context"
	"crypto/ecdsa"
	"fmt"
	"strings"

	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// Registration is what a new holder brings.
type Registration struct {
	// Ticket comes from a program.
	Ticket             string
	Username, Password string
	// RecoveryCode comes from NewRecoveryCode. The caller makes it, so that no failure on the way can lose it.
	RecoveryCode string
	// Answers is empty, or holds five.
	Answers Answers
}

// CheckPassword applies the rules for a new password, as Register, ChangePassword and Recover will.
func CheckPassword(username, password string) error {
	return public(holderapi.CheckNewPassword(username, password))
}

// Register opens an account and returns its epass. After ErrUsernameTaken the ticket is still good.
func (c *Client) Register(ctx context.Context, r Registration) (*Epass, error) {
	request := holderapi.RegisterRequest{Ticket: strings.TrimSpace(r.Ticket)}
	// A ticket that says too much must not reach the CA at all.
	_, err := holderapi.ParseTicket(request.Ticket)
	if err != nil {
		return nil, public(err)
	}
	if request.CodeProof, err = holderapi.CodeProof(r.RecoveryCode); err != nil {
		return nil, public(err)
	}
	var keys holderapi.Keys
	if request.User, request.Password, keys, err = c.newPassword(r.Username, r.Password); err != nil {
		return nil, err
	}
	if request.Answers, err = c.newAnswers(r.Answers); err != nil {
		return nil, err
	}
	var key *ecdsa.PrivateKey
	if key, request.NewKey, err = keys.NewKey(); err != nil {
		return nil, err
	}
	return c.certify(ctx, holderapi.PathRegister, request, key)
}

// newPassword checks a password and stretches it under a new salt.
func (c *Client) newPassword(username, password string) (user holderapi.Bytes, p holderapi.Password, keys holderapi.Keys, err error) {
	if err = holderapi.CheckNewPassword(username, password); err == nil {
		user, err = holderapi.User(username)
	}
	if p.KDF = holderapi.NewKDF(); err == nil {
		keys, err = c.stretch.Password(user, password, p.KDF)
	}
	p.Proof = keys.Proof
	return user, p, keys, public(err)
}

// certify sends a request for key's certificate.
func (c *Client) certify(ctx context.Context, path string, request any, key *ecdsa.PrivateKey) (*Epass, error) {
	var sent holderapi.Epass
	if err := c.do(ctx, call{path: path, request: request, result: &sent, key: key, changes: true}); err != nil {
		return nil, err
	}
	e, err := c.accept(sent, key)
	if err != nil {
		return nil, fmt.Errorf("%w; %w", err, ErrOutcomeUnknown)
	}
	return e, nil
}
