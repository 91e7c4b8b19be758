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

// opened is an epass as a login found it.
type opened struct {
	*Epass
	key  *ecdsa.PrivateKey
	sent holderapi.Login
	// untrusted is the error if it does not chain to our roots, as after the CA has abandoned one.
	untrusted error
}

// open makes a call that releases the wallet. It takes an untrusted epass only if renewing it is due.
func (c *Client) open(ctx context.Context, creds *credentials, call call) (o *opened, err error) {
	o = new(opened)
	call.result = &o.sent
	if err := c.do(ctx, call); err != nil {
		return nil, err
	}
	if o.key, err = creds.keys.Open(o.sent.Wallet); err != nil {
		return nil, public(err)
	}
	if o.Epass, o.untrusted = c.accept(o.sent.Epass, o.key); o.Epass == nil || (o.untrusted != nil && !o.sent.Renew) {
		return nil, o.untrusted
	}
	o.LastSignIn, o.Questions, o.QuestionsClosed = o.sent.LastSignIn, o.sent.Questions, o.sent.QuestionsClosed
	return o, nil
}

// login also has an account from the first release accept only signed changes from now on.
func (c *Client) login(ctx context.Context, creds *credentials) (*opened, error) {
	login := call{path: holderapi.PathLogin, request: creds.LoginRequest}
	found, err := c.open(ctx, creds, login)
	if err != nil || found.sent.State == nil || found.sent.SignedOnly {
		return found, err
	}
	login.current = found
	marked, err := c.open(ctx, creds, login)
	if err != nil {
		return found, nil //nolint:nilerr // the holder has signed in, and the next login or change marks the account
	}
	marked.LastSignIn = found.LastSignIn
	return marked, nil
}

// change logs in and runs send, and does both again if another change came between them.
func (c *Client) change(ctx context.Context, creds *credentials, send func(*opened) (*Epass, error)) (*Epass, error) {
	for attempt := 1; ; attempt++ {
		found, err := c.login(ctx, creds)
		if err != nil {
			return nil, err
		}
		e, err := send(found)
		if err == nil {
			return e, nil
		} else if !errors.Is(err, &Error{Code: "key-changed"}) || errors.Is(err, ErrOutcomeUnknown) || attempt == attempts {
			return nil, err
		}
	}
}

// Login fetches and opens the epass, and renews it if that is due.
func (c *Client) Login(ctx context.Context, username, password string) (*Epass, error) {
	creds, err := c.credentials(ctx, username, password)
	if err != nil {
		return nil, err
	}
	found, err := c.login(ctx, creds)
	if err != nil {
		return nil, err
	} else if !found.sent.Renew {
		return found.Epass, nil
	}
	now, err := c.renew(ctx, creds, found)
	if err != nil {
		// A renewal can wait for the next login. Only the CA knows which certificate is current now.
		if now, err = c.login(ctx, creds); err != nil {
			return nil, err
		}
	}
	return now.after(found)
}

// Renew replaces the key and the certificate now, due or not. The MBUN stays.
func (c *Client) Renew(ctx context.Context, username, password string) (*Epass, error) {
	creds, err := c.credentials(ctx, username, password)
	if err != nil {
		return nil, err
	}
	return c.change(ctx, creds, func(found *opened) (*Epass, error) {
		now, err := c.renew(ctx, creds, found)
		if err != nil {
			return nil, err
		}
		return now.after(found)
	})
}

func (o *opened) after(found *opened) (*Epass, error) {
	if o.untrusted != nil {
		return nil, o.untrusted
	}
	o.Renewed, o.LastSignIn = !o.Certificate.Equal(found.Certificate), found.LastSignIn
	return o.Epass, nil
}

// renew returns whichever epass is current afterwards: another device may have renewed it first.
func (c *Client) renew(ctx context.Context, creds *credentials, old *opened) (*opened, error) {
	key, newKey, err := creds.keys.NewKey()
	if err != nil {
		return nil, err
	}
	replaces := sha256.Sum256(old.Certificate.Raw)
	return c.open(ctx, creds, call{
		path: holderapi.PathRenew, key: key, current: old, changes: true,
		request: holderapi.RenewRequest{LoginRequest: creds.LoginRequest, Replaces: replaces[:], NewKey: newKey},
	})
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
	return c.change(ctx, creds, func(found *opened) (*Epass, error) {
		if found.untrusted != nil {
			return nil, found.untrusted
		}
		wallet, err := keys.Seal(found.key)
		if err != nil {
			return nil, err
		}
		return found.Epass, c.do(ctx, call{
			path: holderapi.PathPassword, key: found.key, current: found, changes: true,
			request: holderapi.PasswordRequest{LoginRequest: creds.LoginRequest, Password: changed, Wallet: wallet},
		})
	})
}
