package holder

import (
	"context"
	"crypto/ecdsa"
	"crypto/sha256"
	"errors"

	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// credentials are a stretched password.
type credentials struct {
	holderapi.LoginRequest
	keys holderapi.Keys
}

func (c *Client) credentials(ctx context.Context, username, password string) (*credentials, error) {
	user, err := holderapi.User(username)
	if err != nil {
		return nil, public(err)
	}
	var p holderapi.LoginParameters
	if err := c.do(ctx, call{path: holderapi.PathLoginParameters, request: holderapi.LoginParametersRequest{User: user}, result: &p}); err != nil {
		return nil, err
	}
	keys, err := c.stretch.Password(user, password, p.KDF)
	return &credentials{holderapi.LoginRequest{User: user, Proof: keys.Proof}, keys}, public(err)
}

// open makes a call that releases the wallet, and reports whether the CA wants the epass renewed.
func (c *Client) open(ctx context.Context, creds *credentials, call call) (e *Epass, due bool, err error) {
	var sent holderapi.Login
	call.result = &sent
	if err := c.do(ctx, call); err != nil {
		return nil, false, err
	}
	key, err := creds.keys.Open(sent.Wallet)
	if err != nil {
		return nil, false, public(err)
	}
	if e, err = c.accept(sent.Epass, key); e == nil {
		return nil, false, err
	}
	e.LastSignIn, e.Questions, e.QuestionsClosed = sent.LastSignIn, sent.Questions, sent.QuestionsClosed
	return e, sent.Renew, err
}

func (c *Client) login(ctx context.Context, creds *credentials) (e *Epass, due bool, err error) {
	return c.open(ctx, creds, call{path: holderapi.PathLogin, request: creds.LoginRequest})
}

// loginToRenew also takes an epass that is due and does not chain to our roots, as after the CA has abandoned one.
func (c *Client) loginToRenew(ctx context.Context, creds *credentials) (e *Epass, due bool, err error) {
	if e, due, err = c.login(ctx, creds); err != nil && !due {
		return nil, false, err
	}
	return e, due, nil
}

// Login fetches and opens the epass, and renews it if that is due.
func (c *Client) Login(ctx context.Context, username, password string) (*Epass, error) {
	creds, err := c.credentials(ctx, username, password)
	if err != nil {
		return nil, err
	}
	found, due, err := c.loginToRenew(ctx, creds)
	if err != nil || !due {
		return found, err
	}
	e, err := c.renew(ctx, creds, found)
	if err != nil {
		// A renewal can wait for the next login. Only the CA knows which certificate is current now.
		if e, _, err = c.login(ctx, creds); err != nil {
			return nil, err
		}
	}
	return e.after(found), nil
}

// Renew replaces the key and the certificate now, due or not. The MBUN stays.
func (c *Client) Renew(ctx context.Context, username, password string) (*Epass, error) {
	creds, err := c.credentials(ctx, username, password)
	if err != nil {
		return nil, err
	}
	found, _, err := c.loginToRenew(ctx, creds)
	if err != nil {
		return nil, err
	}
	e, err := c.renew(ctx, creds, found)
	if err != nil {
		return nil, err
	}
	return e.after(found), nil
}

func (e *Epass) after(found *Epass) *Epass {
	e.Renewed, e.LastSignIn = !e.Certificate.Equal(found.Certificate), found.LastSignIn
	return e
}

// renew returns whichever epass is current afterwards: another device may have renewed it first.
func (c *Client) renew(ctx context.Context, creds *credentials, old *Epass) (*Epass, error) {
	key, newKey, err := creds.keys.NewKey()
	if err != nil {
		return nil, err
	}
	replaces := sha256.Sum256(old.Certificate.Raw)
	e, _, err := c.open(ctx, creds, call{
		path: holderapi.PathRenew, key: key, changes: true,
		request: holderapi.RenewRequest{LoginRequest: creds.LoginRequest, Replaces: replaces[:], NewKey: newKey},
	})
	return e, err
}

// ChangePassword puts the same key under a new password. If someone else knew the old one, call Renew as well.
func (c *Client) ChangePassword(ctx context.Context, username, password, newPassword string) (*Epass, error) {
	_, changed, keys, err := c.newPassword(username, newPassword)
	if err != nil {
		return nil, err
	}
	creds, err := c.credentials(ctx, username, password)
	if err != nil {
		return nil, err
	}
	for attempt := 1; ; attempt++ {
		e, _, err := c.login(ctx, creds)
		if err != nil {
			return nil, err
		}
		key := e.Key.(*ecdsa.PrivateKey) // accept put it there
		wallet, err := keys.Seal(key)
		if err != nil {
			return nil, err
		}
		err = c.do(ctx, call{
			path: holderapi.PathPassword, key: key, changes: true,
			request: holderapi.PasswordRequest{LoginRequest: creds.LoginRequest, Password: changed, Wallet: wallet},
		})
		if err == nil {
			return e, nil
		} else if !errors.Is(err, &Error{Code: "key-changed"}) || attempt == attempts {
			return nil, err
		}
	}
}
