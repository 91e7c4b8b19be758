package holderapi

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"hash"
	"math/big"

	"github.com/epassca/epassca/internal/base/fault"
)

// SignatureHeader carries the proof of key: a signature over the route and the exact bytes of the body, and so over
// the ticket too. Signing bytes spares both sides a canonical form of JSON.
const SignatureHeader = "Epass-Signature"

// What a client that signs its changes adds to a request. They are headers because a server of the first release
// refuses an unknown member, and ignores these.
const (
	// ProtocolHeader is Protocol on each of its requests.
	ProtocolHeader, Protocol = "Epass-Protocol", "2"
	// CurrentSignatureHeader carries the signature of a ChangeDigest by the epass's current key.
	CurrentSignatureHeader = "Epass-Current-Signature"
)

// ErrBadSignature means that the proof of key is missing or wrong.
var ErrBadSignature = fault.New(fault.Denied, "bad-signature", "the %s header is not the key's signature of this request", SignatureHeader)

// RequestHash returns the hash that a request's body has to be written to.
func RequestHash(path string) hash.Hash {
	h := sha256.New()
	h.Write([]byte("epassca request v1\x00" + path + "\x00"))
	return h
}

// SignRequest returns the value of SignatureHeader.
func SignRequest(key *ecdsa.PrivateKey, path string, body []byte) (string, error) {
	return sign(key, requestDigest(path, body))
}

// ChangeDigest binds a request's digest to the State of the login that it follows.
func ChangeDigest(state Bytes, request []byte) []byte {
	sum := sha256.Sum256([]byte("epassca change v1\x00" + b64.EncodeToString(state) + "\x00" + b64.EncodeToString(request)))
	return sum[:]
}

// SignChange returns the value of CurrentSignatureHeader.
func SignChange(key *ecdsa.PrivateKey, state Bytes, path string, body []byte) (string, error) {
	return sign(key, ChangeDigest(state, requestDigest(path, body)))
}

func requestDigest(path string, body []byte) []byte {
	h := RequestHash(path)
	h.Write(body)
	return h.Sum(nil)
}

func sign(key *ecdsa.PrivateKey, digest []byte) (string, error) {
	r, s, err := ecdsa.Sign(rand.Reader, key, digest)
	if err != nil {
		return "", err
	}
	var signature [64]byte
	r.FillBytes(signature[:32])
	s.FillBytes(signature[32:])
	return b64.EncodeToString(signature[:]), nil
}

// Verify checks an ES256 signature in the form of RFC 7518, section 3.4.
func Verify(pub *ecdsa.PublicKey, digest []byte, signature string) bool {
	raw, err := b64.DecodeString(signature)
	return err == nil && len(raw) == 64 && ecdsa.Verify(pub, digest, new(big.Int).SetBytes(raw[:32]), new(big.Int).SetBytes(raw[32:]))
}

// Proven returns the new key if it signed the request.
func (k NewKey) Proven(digest []byte, signature string) (*ecdsa.PublicKey, error) {
	pub, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), k.PublicKey)
	if err != nil {
		return nil, Malformed("public_key is not an uncompressed point on P-256")
	}
	if !Verify(pub, digest, signature) {
		return nil, ErrBadSignature
	}
	return pub, nil
}
