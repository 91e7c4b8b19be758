package ca

import (
	"context"
	"errors"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
)

// OpenStatusOnly loads the hierarchy for a node that only answers: no issuer has its Key. It refuses a token that
// holds one, since such a node is there to be exposed.
func OpenStatusOnly(ctx context.Context, o Options) (*Authority, error) {
	if o.Config.OCSP.Signer != config.SignerDelegated {
		return nil, fault.New(fault.Invalid, "no-responder", "a status-only node has no CA key to sign with").
			WithHint("set ocsp.signer to %q on every node", config.SignerDelegated)
	}
	a, err := newAuthority(o)
	if err != nil {
		return nil, err
	}
	a.statusOnly = true
	if err := a.reload(ctx); err != nil {
		return nil, err
	}
	for _, i := range a.view.Load().issuers {
		if _, err := o.Token.Signer(i.record.KeyID, i.Certificate.PublicKey); err == nil {
			return nil, fault.New(fault.Denied, "holds-ca-key", "the token of a status-only node must not hold the key of %s", i.Name).
				WithHint("make its directory with 'epassca cluster status-node'")
		} else if !errors.Is(err, hsm.ErrKeyNotFound) {
			return nil, err
		}
	}
	return a, nil
}
