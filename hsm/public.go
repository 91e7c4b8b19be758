package hsm

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/asn1"
	"math"
	"math/big"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// PublicKey returns the public key with that id: an *ecdsa.PublicKey or an *rsa.PublicKey.
// Only Signer and KeyExchanger prove that the private half is there too.
func (t *Token) PublicKey(id []byte) (crypto.PublicKey, error) {
	if err := checkID(id); err != nil {
		return nil, err
	}
	id = bytes.Clone(id)
	public, _, err := call(t, t.timeout, func(s *session) (crypto.PublicKey, error) {
		object, err := s.findOne(pkcs11.CKO_PUBLIC_KEY, id)
		if err != nil {
			return nil, err
		}
		public, err := s.readPublic(object)
		return public, s.refusal(err, "show public key %x", id)
	})
	return public, err
}

var errKeyType = fault.New(fault.Invalid, "key-algorithm", "the key is not a valid ECDSA P-256, ECDSA P-384 or RSA 2048 to 4096 key")

func (s *session) readPublic(object pkcs11.ObjectHandle) (crypto.PublicKey, error) {
	keyType, err := s.keyType(object)
	if err != nil {
		return nil, err
	}
	switch keyType {
	case pkcs11.CKK_EC:
		values, err := s.read(object, pkcs11.CKA_EC_PARAMS, pkcs11.CKA_EC_POINT)
		if err != nil {
			return nil, err
		}
		return parseECPublic(values[0], values[1])
	case pkcs11.CKK_RSA:
		values, err := s.read(object, pkcs11.CKA_MODULUS, pkcs11.CKA_PUBLIC_EXPONENT)
		if err != nil {
			return nil, err
		}
		n, e := new(big.Int).SetBytes(values[0]), new(big.Int).SetBytes(values[1])
		if key := (&rsa.PublicKey{N: n, E: int(e.Int64())}); e.Cmp(big.NewInt(math.MaxInt32)) <= 0 && supportedRSA(key) {
			return key, nil
		}
	}
	return nil, errKeyType
}

func supportedRSA(key *rsa.PublicKey) bool {
	return key != nil && key.N != nil && key.N.BitLen() >= 2048 && key.N.BitLen() <= 4096
}

func supportedEC(key *ecdsa.PublicKey) bool {
	return key != nil && (key.Curve == algorithms[P256].curve || key.Curve == algorithms[P384].curve)
}

// keyType returns CKK_EC or CKK_RSA.
func (s *session) keyType(object pkcs11.ObjectHandle) (uint, error) {
	values, err := s.read(object, pkcs11.CKA_KEY_TYPE)
	if err != nil {
		return 0, err
	}
	for _, t := range []uint{pkcs11.CKK_EC, pkcs11.CKK_RSA} {
		if bytes.Equal(values[0], pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, t).Value) {
			return t, nil
		}
	}
	return 0, errKeyType
}

// sameKind reports whether a private key has the type and the curve of public.
func (s *session) sameKind(private pkcs11.ObjectHandle, public crypto.PublicKey) (bool, error) {
	keyType, err := s.keyType(private)
	ec, isEC := public.(*ecdsa.PublicKey)
	if err != nil || !isEC || keyType != pkcs11.CKK_EC {
		return !isEC && keyType == pkcs11.CKK_RSA, err
	}
	values, err := s.read(private, pkcs11.CKA_EC_PARAMS)
	return err == nil && parseCurve(values[0]) == ec.Curve, err
}

// parseCurve returns the supported curve that CKA_EC_PARAMS names, or nil.
func parseCurve(params []byte) elliptic.Curve {
	var oid asn1.ObjectIdentifier
	if rest, err := asn1.Unmarshal(params, &oid); err != nil || len(rest) > 0 {
		return nil
	}
	for _, p := range algorithms {
		if p.oid.Equal(oid) {
			return p.curve
		}
	}
	return nil
}

func parseECPublic(params, point []byte) (crypto.PublicKey, error) {
	curve := parseCurve(params)
	if curve == nil {
		return nil, errKeyType
	}
	// PKCS#11 wraps the point in an OCTET STRING, and some modules do not. Both begin with 4,
	// so only the length tells them apart.
	if bare := 1 + 2*curve.Params().BitSize/8; len(point) == bare+2 && point[0] == asn1.TagOctetString && int(point[1]) == bare {
		point = point[2:]
	}
	key, err := ecdsa.ParseUncompressedPublicKey(curve, point)
	if err != nil {
		return nil, errKeyType
	}
	return key, nil
}
