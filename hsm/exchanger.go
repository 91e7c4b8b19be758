package hsm

import (
	"bytes"
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/subtle"
	"fmt"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

type exchanger struct {
	token  *Token
	key    *key
	public *ecdh.PublicKey
}

// KeyExchanger returns the one private key with that id for ECDH, after a test agreement has proved
// it to be the other half of pub, which is an *ecdsa.PublicKey or an *ecdh.PublicKey.
func (t *Token) KeyExchanger(id []byte, pub crypto.PublicKey) (ecdh.KeyExchanger, error) {
	point := asECDSA(pub)
	if !supportedEC(point) {
		return nil, fault.New(fault.Invalid, "key-algorithm", "key agreement needs a P-256 or P-384 key")
	}
	public, err := point.ECDH()
	if err != nil {
		return nil, errKeyType.WithCause(err)
	}
	k := &key{id: bytes.Clone(id), usage: Derive, public: point}
	k.prove = func(s *session, object pkcs11.ObjectHandle) error {
		peer, err := public.Curve().GenerateKey(rand.Reader)
		if err != nil {
			return err
		}
		want, err := peer.ECDH(public)
		if err != nil {
			return err
		}
		got, err := s.derive(object, peer.PublicKey().Bytes())
		if err != nil {
			return err
		}
		if subtle.ConstantTimeCompare(got, want) != 1 {
			return k.mismatch()
		}
		return nil
	}
	adopted, err := t.adopt(k)
	if err != nil {
		return nil, err
	}
	return &exchanger{token: t, key: adopted, public: public}, nil
}

// asECDSA returns pub as a point on a supported curve, or nil.
func asECDSA(pub crypto.PublicKey) *ecdsa.PublicKey {
	if public, ok := pub.(*ecdh.PublicKey); ok && public != nil {
		for _, alg := range []Algorithm{P256, P384} {
			if point, err := ecdsa.ParseUncompressedPublicKey(algorithms[alg].curve, public.Bytes()); err == nil {
				return point
			}
		}
	}
	point, _ := pub.(*ecdsa.PublicKey)
	return point
}

func (e *exchanger) PublicKey() *ecdh.PublicKey { return e.public }

func (e *exchanger) Curve() ecdh.Curve { return e.public.Curve() }

func (e *exchanger) ECDH(peer *ecdh.PublicKey) ([]byte, error) {
	// crypto/ecdh makes no PublicKey that is off its curve, so the token sees valid points only.
	if peer == nil || peer.Curve() != e.Curve() {
		return nil, fault.New(fault.Invalid, "peer-key", "the peer's key is not a point on %s", e.Curve())
	}
	point := peer.Bytes()
	secret, _, err := call(e.token, e.token.timeout, func(s *session) ([]byte, error) {
		object, err := s.bind(e.key)
		if err != nil {
			return nil, err
		}
		secret, err := s.derive(object, point)
		if is(err, pkcs11.CKR_MECHANISM_PARAM_INVALID, pkcs11.CKR_DOMAIN_PARAMS_INVALID) {
			return nil, fault.New(fault.Invalid, "peer-key", "the token refuses the peer's key").WithCause(err)
		}
		return secret, err
	})
	return secret, err
}

// derive returns the shared x-coordinate for an uncompressed point.
func (s *session) derive(private pkcs11.ObjectHandle, point []byte) ([]byte, error) {
	size := len(point) / 2
	mechanism := pkcs11.NewMechanism(pkcs11.CKM_ECDH1_DERIVE, pkcs11.NewECDH1DeriveParams(pkcs11.CKD_NULL, nil, point))
	template := []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_SECRET_KEY),
		pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, pkcs11.CKK_GENERIC_SECRET),
		pkcs11.NewAttribute(pkcs11.CKA_VALUE_LEN, size),
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, false),
		pkcs11.NewAttribute(pkcs11.CKA_SENSITIVE, false),
		pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, true),
		// SoftHSM would encrypt a private result, in this process's memory, only to decrypt it for us.
		pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, !s.slot.isSoftHSM()),
	}
	object, err := twice(func() (pkcs11.ObjectHandle, error) {
		return s.ctx.DeriveKey(s.handle, []*pkcs11.Mechanism{mechanism}, private, template)
	})
	if err != nil {
		return nil, failed("C_DeriveKey", err)
	}
	values, err := s.read(object, pkcs11.CKA_VALUE)
	if err := s.destroy(object); err != nil {
		// Never a mere refusal: the session has to end, and take the secret with it.
		return nil, undestroyed{err}
	}
	if err != nil {
		return nil, err
	}
	if len(values[0]) != size {
		return nil, fmt.Errorf("it derived a secret of %d bytes, not %d", len(values[0]), size)
	}
	return values[0], nil
}

// undestroyed is the failure to remove a derived secret from its session.
type undestroyed struct{ error }

func (u undestroyed) Unwrap() error { return u.error }
