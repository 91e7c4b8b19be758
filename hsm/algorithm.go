package hsm

import (
	"crypto/elliptic"
	"encoding/asn1"

	"github.com/epassca/epassca/internal/base/fault"
)

// Algorithm is a kind and size of key.
type Algorithm string

// The algorithms that GenerateKey accepts.
const (
	P256    Algorithm = "ecdsa-p256"
	P384    Algorithm = "ecdsa-p384"
	RSA2048 Algorithm = "rsa-2048"
	RSA3072 Algorithm = "rsa-3072"
	RSA4096 Algorithm = "rsa-4096"
)

// Usage is the one thing that a key may do.
type Usage int

// The usages.
const (
	Sign    Usage = iota + 1 // ECDSA, or RSA PKCS#1 v1.5
	Derive                   // ECDH; not for RSA keys
	Decrypt                  // RSA-OAEP; for RSA keys alone
)

// parameters has either a curve and its name (RFC 5480 §2.1.1.1) or the size of an RSA modulus.
type parameters struct {
	curve elliptic.Curve
	oid   asn1.ObjectIdentifier
	bits  int
}

var algorithms = map[Algorithm]parameters{
	P256:    {curve: elliptic.P256(), oid: asn1.ObjectIdentifier{1, 2, 840, 10045, 3, 1, 7}},
	P384:    {curve: elliptic.P384(), oid: asn1.ObjectIdentifier{1, 3, 132, 0, 34}},
	RSA2048: {bits: 2048},
	RSA3072: {bits: 3072},
	RSA4096: {bits: 4096},
}

// ParseAlgorithm returns the algorithm with that name.
func ParseAlgorithm(name string) (Algorithm, error) {
	if _, ok := algorithms[Algorithm(name)]; !ok {
		return "", fault.New(fault.Invalid, "key-algorithm", "unknown key algorithm %.40q", name).
			WithHint("use %s, %s, %s, %s or %s", P256, P384, RSA2048, RSA3072, RSA4096)
	}
	return Algorithm(name), nil
}
