// Package signing separates writing a certificate, CRL or request from signing it, so that the very bytes can be
// checked first, or carried to an offline root.
package signing

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"io"

	"github.com/epassca/epassca/internal/pki/der"
)

// Scheme is how a CA key signs. It is the choice that crypto/x509 makes for the key.
type Scheme struct {
	Algorithm x509.SignatureAlgorithm
	Hash      crypto.Hash
	// Identifier is the DER AlgorithmIdentifier (RFC 4055, section 5, and RFC 5758, section 3.2).
	Identifier []byte
}

var (
	rsaSHA256   = Scheme{x509.SHA256WithRSA, crypto.SHA256, []byte("\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0b\x05\x00")}
	ecdsaSHA256 = Scheme{x509.ECDSAWithSHA256, crypto.SHA256, []byte("\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02")}
	ecdsaSHA384 = Scheme{x509.ECDSAWithSHA384, crypto.SHA384, []byte("\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x03")}
)

// SchemeOf returns the scheme of a CA's public key.
func SchemeOf(pub crypto.PublicKey) (Scheme, error) {
	switch k := pub.(type) {
	case *rsa.PublicKey:
		return rsaSHA256, nil
	case *ecdsa.PublicKey:
		if s, ok := map[int]Scheme{256: ecdsaSHA256, 384: ecdsaSHA384}[k.Params().BitSize]; ok {
			return s, nil
		}
	}
	return Scheme{}, fmt.Errorf("a CA cannot have this key (%T)", pub)
}

// Draft returns the bytes that create, a call to crypto/x509, would sign with the private half of pub.
func Draft(pub crypto.PublicKey, create func(crypto.Signer) ([]byte, error)) ([]byte, error) {
	c := &catcher{pub: pub}
	if _, err := create(c); c.tbs == nil {
		return nil, errors.Join(errors.New("cannot be encoded"), err)
	}
	return c.tbs, nil
}

// catcher is a crypto.MessageSigner that keeps the message and signs nothing.
type catcher struct {
	pub crypto.PublicKey
	tbs []byte
}

var errCaught = errors.New("only a draft")

func (c *catcher) Public() crypto.PublicKey { return c.pub }

func (c *catcher) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) { return nil, errCaught }

func (c *catcher) SignMessage(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	c.tbs = message
	return nil, errCaught
}

// Signature signs tbs. A key from package hsm verifies each signature before it returns it.
func Signature(key crypto.Signer, tbs []byte) ([]byte, error) {
	s, err := SchemeOf(key.Public())
	if err != nil {
		return nil, err
	}
	return crypto.SignMessage(key, rand.Reader, tbs, s.Hash)
}

// Verify checks a signature that came from elsewhere.
func Verify(pub crypto.PublicKey, tbs, signature []byte) error {
	s, err := SchemeOf(pub)
	if err != nil {
		return err
	}
	return (&x509.Certificate{PublicKey: pub}).CheckSignature(s.Algorithm, tbs, signature)
}

// Join returns the signed object: tbs, the algorithm of pub, and the signature.
func Join(pub crypto.PublicKey, tbs, signature []byte) ([]byte, error) {
	s, err := SchemeOf(pub)
	if err != nil {
		return nil, err
	}
	return der.Sequence(tbs, s.Identifier, der.BitString(signature)), nil
}

// Sign signs tbs and returns the signed object.
func Sign(key crypto.Signer, tbs []byte) ([]byte, error) {
	signature, err := Signature(key, tbs)
	if err != nil {
		return nil, err
	}
	return Join(key.Public(), tbs, signature)
}

// Blank returns tbs with a signature that is well formed and worthless, so that parsers accept it.
func Blank(pub crypto.PublicKey, tbs []byte) ([]byte, error) {
	return Join(pub, tbs, []byte{0x30, 6, 2, 1, 1, 2, 1, 1})
}
