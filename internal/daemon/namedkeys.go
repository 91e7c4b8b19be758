package daemon

import (
	"cmp"
	"context"
	"encoding/hex"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/namedkey"
	"github.com/epassca/epassca/internal/token/envelope"
)

// nameKeys finds and claims the operator's keys before any other is made, and returns the context that hands them to
// their roles. Their algorithms settle those that are open, since the token may refuse to make a key for a trial.
func (o *InitOptions) nameKeys(ctx context.Context, parts ca.Options) (context.Context, error) {
	db := store.Restrict(parts.Store)
	for _, cert := range o.Adopt {
		if err := namedkey.Reserve(ctx, db, nil, cert.RawSubjectPublicKeyInfo, "the adopted CA or one above it"); err != nil {
			return nil, err
		}
	}
	for _, role := range namedkey.Roles {
		name, given := o.Keys[role]
		if !given {
			continue
		}
		token := parts.Token
		if role == namedkey.Root {
			token = cmp.Or(parts.RootToken, token)
		}
		k, err := namedkey.Find(token, role, name, o.WrappableKeys)
		if err != nil {
			return nil, err
		}
		// A CA claims its own key, as it does at a rollover.
		if role == namedkey.Root || role == namedkey.Issuing {
			err = namedkey.Reserve(ctx, db, k.ID, k.SPKI, role+"-1")
		} else {
			err = k.Claim(ctx, db, time.Now(), role+"-1")
		}
		if err != nil {
			return nil, err
		}
		for _, warning := range k.Warnings() {
			parts.Log.Warn(warning, "role", role)
		}
		ctx = namedkey.With(ctx, role, k)
		o.follow(role, k)
	}
	if o.Adopt != nil && len(o.Keys) > 0 {
		o.RootAlgorithm = cmp.Or(o.RootAlgorithm, rootAlgorithms[0]) // for a successor, years from now
	}
	return ctx, nil
}

func (o *InitOptions) follow(role string, k *namedkey.Key) {
	switch role {
	case namedkey.Root:
		o.RootAlgorithm = cmp.Or(o.RootAlgorithm, k.Algorithm)
	case namedkey.Repository, namedkey.Backup:
		kind := envelope.RSAOAEP
		if k.Algorithm == hsm.P256 {
			kind = envelope.HPKE
		}
		o.Repository.Algorithm = cmp.Or(o.Repository.Algorithm, kind)
	case namedkey.BackupSigning:
		o.BackupSigningKeyID = hex.EncodeToString(k.ID)
		fallthrough
	default:
		o.IssuingAlgorithm = cmp.Or(o.IssuingAlgorithm, k.Algorithm)
	}
}

// checkKeysUsed refuses keys for which an adopted CA has left no role. Only its certificate tells that.
func (o InitOptions) checkKeysUsed(adopt setup) setup {
	return func(ctx context.Context, parts ca.Options, seed []byte) (*ca.Authority, error) {
		authority, err := adopt(ctx, parts, seed)
		if err == nil && !authority.Issuers()[0].Root && o.Keys[namedkey.Issuing]+o.Keys[namedkey.OCSPRoot] != "" {
			err = fault.New(fault.Invalid, "cannot-adopt", "the adopted CA issues by itself, so no key is needed for issuing or ocsp-root").
				WithHint("leave those out of --key")
		}
		return authority, err
	}
}
