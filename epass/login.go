package epass

import (
	"context"
	"crypto/ecdsa"
	"crypto/x509"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
)

func (s *Service) loginParameters(ctx context.Context, r *holderapi.LoginParametersRequest, _ signature) (*holderapi.LoginParameters, error) {
	p, err := s.parametersOf(ctx, s.byUser(r.User))
	return &holderapi.LoginParameters{KDF: p.Password}, err
}

// withPassword runs act for the holder of a usable epass.
func (s *Service) withPassword(ctx context.Context, r holderapi.LoginRequest, c claim, act func(*session) error) error {
	c.name, c.method, c.proof = s.byUser(r.User), byPassword, r.Proof
	return s.authenticated(ctx, c, func(session *session) error {
		if err := s.usable(session.certificate); err != nil {
			return err
		}
		return act(session)
	})
}

func (s *Service) login(ctx context.Context, r *holderapi.LoginRequest, _ signature) (result *holderapi.Login, err error) {
	err = s.withPassword(ctx, *r, claim{signIn: true}, func(session *session) error {
		result = s.loginOf(session)
		return nil
	})
	return result, err
}

func (s *Service) loginOf(session *session) *holderapi.Login {
	result := &holderapi.Login{Epass: *s.epassOf(session.certificate), Wallet: session.epass().Wallet, Renew: s.due(session.certificate)}
	if session.previousSignIn != 0 {
		result.LastSignIn = time.Unix(session.previousSignIn, 0).UTC()
	}
	if recovery := session.parameters.Recovery; recovery != nil {
		result.Questions, result.QuestionsClosed = recovery.Questions, s.questionsClosed(session.guard)
	}
	return result
}

// due reports whether a certificate has had its share of its lifetime, or has lost its issuer.
func (s *Service) due(c store.Certificate) bool {
	start := c.IssuedAt.Truncate(24 * time.Hour)
	issuer := s.ca.Issuer(c.Issuer)
	return s.ca.Now().Sub(start) >= c.NotAfter.Sub(start)/100*time.Duration(s.cfg.RenewAfterPercent) || (issuer != nil && (issuer.Revoked || issuer.Abandoned))
}

// renew answers with the current epass whether or not this request made it. A repeated request and the slower of
// two tabs both find that the certificate they meant to replace is gone, and open the wallet that they get.
func (s *Service) renew(ctx context.Context, r *holderapi.RenewRequest, sig signature) (result *holderapi.Login, err error) {
	pub, err := r.Proven(sig.digest, sig.value)
	if err != nil {
		return nil, err
	}
	err = s.withPassword(ctx, r.LoginRequest, claim{}, func(session *session) (err error) {
		if same(r.Replaces, verifier(session.certificate.DER)) {
			change := new(store.Change)
			if err = s.replace(ctx, session, change, ca.Superseded, pub, r.Wallet); err == nil {
				err = s.save(ctx, session, change, "account.renew", audit.Detail{})
			}
		}
		result = s.loginOf(session)
		return err
	})
	return result, err
}

// replace revokes the session's certificate and certifies a new key. The revocation names the status that was read,
// so the change fails if an operator has suspended or revoked the epass since.
func (s *Service) replace(ctx context.Context, session *session, change *store.Change, reason ca.Reason, pub *ecdsa.PublicKey, wallet []byte) error {
	old, err := keyOf(session.certificate)
	if err != nil {
		return err
	} else if old.Equal(pub) {
		return holderapi.Malformed("public_key must be a new key")
	}
	if _, err := s.ca.Revoke(ctx, change, session.certificate, reason); err != nil {
		return err
	}
	return s.certify(ctx, session, change, pub, wallet)
}

func keyOf(c store.Certificate) (*ecdsa.PublicKey, error) {
	cert, err := x509.ParseCertificate(c.DER)
	if err != nil {
		return nil, err
	}
	return cert.PublicKey.(*ecdsa.PublicKey), nil // an epass has no other kind
}

var errKeyChanged = fault.New(fault.Conflict, "key-changed", "the request is not signed by the epass's current key").
	WithHint("it was renewed meanwhile: sign in again")

func (s *Service) changePassword(ctx context.Context, r *holderapi.PasswordRequest, sig signature) (*nothing, error) {
	return nil, s.withPassword(ctx, r.LoginRequest, claim{digest: sig.digest}, func(session *session) error {
		if session.repeated {
			return nil
		}
		// Without this, a wallet made before a renewal would replace the one that holds the certificate's key.
		if pub, err := keyOf(session.certificate); err != nil {
			return err
		} else if !holderapi.Verify(pub, sig.digest, sig.value) {
			return errKeyChanged
		}
		session.setPassword(r.Password)
		session.epass().Wallet = r.Wallet
		return s.save(ctx, session, new(store.Change), "account.change-password", audit.Detail{})
	})
}
