package ca

import (
	"context"
	"crypto"
	"crypto/sha256"
	"fmt"

	"github.com/epassca/epassca/hsm"
)

// SetupKey generates one of a new appliance's first keys. Its id follows from seed and name, so an init that is
// run again with the same seed replaces what it left before, and touches no other key.
func SetupKey(token *hsm.Token, seed []byte, name string, alg hsm.Algorithm, usage hsm.Usage) ([]byte, crypto.PublicKey, error) {
	sum := sha256.Sum256(fmt.Appendf(nil, "epassca key %x %s", seed, name))
	id := sum[:16]
	if err := token.DestroyKey(id); err != nil {
		return nil, nil, err
	}
	pub, err := token.GenerateKey(id, keyLabel(name), alg, usage)
	if err != nil {
		return nil, nil, fmt.Errorf("generate the key %s: %w", name, err)
	}
	return id, pub, nil
}

func setupKeys(token *hsm.Token, seed []byte) keySource {
	return func(name string, alg hsm.Algorithm) ([]byte, crypto.PublicKey, error) {
		return SetupKey(token, seed, name, alg, hsm.Sign)
	}
}

// Setup makes the first root and issuing CA, with their responders, in an empty store. The root is offline if
// o.RootToken is set.
func Setup(ctx context.Context, o Options, seed []byte) (*Authority, error) {
	a, err := newAuthority(o)
	if err != nil {
		return nil, err
	}
	r := issuerRecord{Role: roleRoot, Generation: 1, Offline: o.RootToken != nil}
	var pub crypto.PublicKey
	if r.KeyID, pub, err = SetupKey(a.keys.tokenFor(r.Offline), seed, r.name(), o.Config.CA.RootAlgorithm, hsm.Sign); err != nil {
		return nil, err
	}
	rootItem, root, err := a.rootItem(r, pub)
	if err != nil {
		return nil, err
	}
	generate := setupKeys(o.Token, seed)
	id, pub, err := generate(issuerName(roleIssuing, 1), o.Config.CA.IssuingAlgorithm)
	if err != nil {
		return nil, err
	}
	issuingItem, err := a.issuingItem(root, 1, id, pub)
	if err != nil {
		return nil, err
	}
	if _, err := a.carryOut(ctx, order{Items: []item{rootItem, issuingItem}}); err != nil {
		return nil, err
	}
	if err := a.renewResponders(ctx, generate); err != nil {
		return nil, err
	}
	return a, a.lintEpassProfile(a.view.Load().newest(roleIssuing))
}
