package ca

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/store/cluster"
)

// keyring hands out one signer for each key.
type keyring struct {
	token, rootToken *hsm.Token
	signers          sync.Map // key id and public key → *tokenKey
	// shared is set in a cluster, where another node may make a key that this token lacks.
	shared bool
}

// tokenFor returns nil for an offline key outside init.
func (k *keyring) tokenFor(offline bool) *hsm.Token {
	if offline {
		return k.rootToken
	}
	return k.token
}

// signer returns nil for a key that is out of reach.
func (k *keyring) signer(id []byte, pub crypto.PublicKey, offline bool) crypto.Signer {
	token := k.tokenFor(offline)
	if token == nil {
		return nil
	}
	// An operator's ids, unlike ours, may repeat: in the root's token and the daemon's, or over time.
	spki, _ := x509.MarshalPKIXPublicKey(pub) // the token refuses a key that this fails for
	key, _ := k.signers.LoadOrStore([2]string{string(id), string(spki)}, &tokenKey{token: token, id: id, pub: pub, shared: k.shared})
	return key.(*tokenKey)
}

// generate makes a signing key under a random id. An id derived from its name could belong to a live key that a
// restored database no longer knows.
func (k *keyring) generate(name string, alg hsm.Algorithm) (id []byte, pub crypto.PublicKey, err error) {
	id = make([]byte, 16)
	rand.Read(id)
	pub, err = k.token.GenerateKey(id, keyLabel(name), alg, hsm.Sign)
	return id, pub, err
}

func keyLabel(name string) string { return "epassca " + name }

// tokenKey finds its key at first use, so that the hierarchy can be read while the token is down.
type tokenKey struct {
	token  *hsm.Token
	id     []byte
	pub    crypto.PublicKey
	found  atomic.Pointer[crypto.Signer]
	shared bool
}

func (k *tokenKey) Public() crypto.PublicKey { return k.pub }

func (k *tokenKey) find() (crypto.Signer, error) {
	if s := k.found.Load(); s != nil {
		return *s, nil
	}
	s, err := k.token.Signer(k.id, k.pub)
	if err == nil {
		k.found.Store(&s)
	} else if k.shared && errors.Is(err, hsm.ErrKeyNotFound) {
		err = cluster.ErrKeyMissing.WithCause(err)
	}
	return s, err
}

func (k *tokenKey) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	s, err := k.find()
	if err != nil {
		return nil, err
	}
	return s.Sign(rand, digest, opts)
}

// checkKeys finds the issuer's keys in the token, which proves that they match their certificates.
func (i *Issuer) checkKeys() error {
	for what, key := range map[string]crypto.Signer{"key": i.Key, "OCSP responder key": i.ResponderKey} {
		// A revoked CA's key may have been destroyed on purpose.
		if key, ok := key.(*tokenKey); ok && !i.Revoked {
			if _, err := key.find(); err != nil {
				return fmt.Errorf("the %s of %s: %w", what, i.Name, err)
			}
		}
	}
	return nil
}
