package hsm

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"fmt"
	"io"
	"math/big"
	"slices"

	"github.com/miekg/pkcs11"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/base/priority"
)

// digestInfoPrefixes holds the DER that precedes a digest in an RSA signature (RFC 8017 §9.2, note 1).
var digestInfoPrefixes = map[crypto.Hash][]byte{
	crypto.SHA256: {0x30, 0x31, 0x30, 0x0d, 0x06, 0x09, 0x60, 0x86, 0x48, 0x01, 0x65, 0x03, 0x04, 0x02, 0x01, 0x05, 0x00, 0x04, 0x20},
	crypto.SHA384: {0x30, 0x41, 0x30, 0x0d, 0x06, 0x09, 0x60, 0x86, 0x48, 0x01, 0x65, 0x03, 0x04, 0x02, 0x02, 0x05, 0x00, 0x04, 0x30},
	crypto.SHA512: {0x30, 0x51, 0x30, 0x0d, 0x06, 0x09, 0x60, 0x86, 0x48, 0x01, 0x65, 0x03, 0x04, 0x02, 0x03, 0x05, 0x00, 0x04, 0x40},
}

// A scheme is the part of signing that depends on the kind of key.
type scheme interface {
	// input returns the mechanism and a new slice with what the token signs.
	input(hash crypto.Hash, digest []byte) ([]*pkcs11.Mechanism, []byte)
	// output puts the token's answer in the form of crypto.Signer, and reports whether it verifies.
	output(hash crypto.Hash, digest, raw []byte) ([]byte, bool)
}

type signer struct {
	token  *Token
	key    *key
	scheme scheme
	pace   pace
}

// Signer returns the one private key with that id, after a test signature has proved it to be the
// other half of pub. It signs SHA-256, SHA-384 and SHA-512 digests with ECDSA or RSA PKCS#1 v1.5,
// and verifies each signature before it returns it.
func (t *Token) Signer(id []byte, pub crypto.PublicKey) (crypto.Signer, error) {
	k, sch, err := signingKey(id, pub)
	if err == nil {
		k, err = t.adopt(k)
	}
	if err != nil {
		return nil, err
	}
	return &signer{token: t, key: k, scheme: sch}, nil
}

func signingKey(id []byte, pub crypto.PublicKey) (*key, scheme, error) {
	k := &key{id: bytes.Clone(id), usage: Sign}
	var sch scheme
	if public, ok := pub.(*ecdsa.PublicKey); ok && supportedEC(public) {
		k.public, sch = public, ecdsaScheme{public}
	} else if public, ok := pub.(*rsa.PublicKey); ok && supportedRSA(public) {
		k.public, sch = public, rsaScheme{public}
	} else {
		return nil, nil, errKeyType
	}
	k.prove = func(s *session, object pkcs11.ObjectHandle) error {
		// Text that is no certificate, CRL or response, so that the signature is good for nothing.
		digest := sha256.Sum256([]byte("epassca key check " + rand.Text()))
		mechanism, input := sch.input(crypto.SHA256, digest[:])
		raw, err := s.sign(object, mechanism, input)
		if err != nil {
			return err
		}
		if _, ok := sch.output(crypto.SHA256, digest[:], raw); !ok {
			return k.mismatch()
		}
		return nil
	}
	return k, sch, nil
}

func (s *signer) Public() crypto.PublicKey { return s.key.public }

func (s *signer) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	if _, pss := opts.(*rsa.PSSOptions); pss {
		return nil, fault.New(fault.Invalid, "signature-algorithm", "RSA-PSS is not supported")
	}
	if opts == nil || digestInfoPrefixes[opts.HashFunc()] == nil || len(digest) != opts.HashFunc().Size() {
		return nil, fault.New(fault.Invalid, "signature-algorithm", "only a SHA-256, SHA-384 or SHA-512 digest can be signed")
	}
	mechanism, input := s.scheme.input(opts.HashFunc(), digest)
	var yielding *yield
	if y, ok := opts.(priority.Yielding); ok {
		yielding = &yield{&s.pace, y.Last}
	}
	raw, from, err := callAt(s.token, yielding, s.token.timeout, func(session *session) ([]byte, error) {
		object, err := session.bind(s.key)
		if err != nil {
			return nil, err
		}
		return session.sign(object, mechanism, input)
	})
	if err != nil {
		return nil, err
	}
	// The session is already serving the next caller. A faulty signature can give the key away,
	// so it appears in no result and no error.
	signature, ok := s.scheme.output(opts.HashFunc(), digest, raw)
	if !ok {
		err := fmt.Errorf("it made a wrong signature with key %x", s.key.id)
		from.end(err)
		return nil, unavailable(err)
	}
	return signature, nil
}

func (s *session) sign(object pkcs11.ObjectHandle, mechanism []*pkcs11.Mechanism, input []byte) ([]byte, error) {
	return twice(func() ([]byte, error) {
		if err := s.ctx.SignInit(s.handle, mechanism, object); err != nil {
			return nil, failed("C_SignInit", err)
		}
		raw, err := s.ctx.Sign(s.handle, input)
		return raw, failed("C_Sign", err)
	})
}

var (
	ecdsaMechanism = mechanismOf(pkcs11.CKM_ECDSA)
	rsaMechanism   = mechanismOf(pkcs11.CKM_RSA_PKCS)
)

type ecdsaScheme struct{ public *ecdsa.PublicKey }

func (e ecdsaScheme) input(_ crypto.Hash, digest []byte) ([]*pkcs11.Mechanism, []byte) {
	// ECDSA takes as much of the digest as the order has, as a number. Some tokens refuse any other length.
	input := make([]byte, e.public.Params().BitSize/8)
	copy(input[max(0, len(input)-len(digest)):], digest)
	return ecdsaMechanism, input
}

func (e ecdsaScheme) output(_ crypto.Hash, digest, raw []byte) ([]byte, bool) {
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) { // RFC 5480 appendix A, ECDSA-Sig-Value
		b.AddASN1BigInt(new(big.Int).SetBytes(raw[:len(raw)/2]))
		b.AddASN1BigInt(new(big.Int).SetBytes(raw[len(raw)/2:]))
	})
	der, err := b.Bytes()
	return der, err == nil && ecdsa.VerifyASN1(e.public, digest, der)
}

type rsaScheme struct{ public *rsa.PublicKey }

func (rsaScheme) input(hash crypto.Hash, digest []byte) ([]*pkcs11.Mechanism, []byte) {
	return rsaMechanism, slices.Concat(digestInfoPrefixes[hash], digest)
}

func (r rsaScheme) output(hash crypto.Hash, digest, raw []byte) ([]byte, bool) {
	return raw, rsa.VerifyPKCS1v15(r.public, hash, digest, raw) == nil
}
