package hsm

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"math/big"
	"slices"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// Keys that other tools made.

// KeyInfo describes a private key.
type KeyInfo struct {
	ID    []byte
	Label string
	// Exposure names those of CKA_LOCAL, CKA_ALWAYS_SENSITIVE and CKA_NEVER_EXTRACTABLE that are not true. If there is
	// none, the key has never been outside the token.
	Exposure []string
	// Only InspectKey sets these. Extra names the usages that were not asked for, and CKA_EXTRACTABLE unless it is false.
	Public crypto.PublicKey
	Extra  []string
}

// listingTime stands in for the time-out while a token goes through all its keys.
const listingTime = time.Minute

// SigningKeys lists the RSA and EC private keys that may sign.
func (t *Token) SigningKeys() ([]KeyInfo, error) { return t.signingKeys(nil) }

// FindKey returns the private half of pub, or ErrKeyNotFound. Signer takes its ID, which is not its CKA_ID if that is
// empty or shared. An EC key that has no public object is recognised by a test signature.
func (t *Token) FindKey(pub crypto.PublicKey) (KeyInfo, error) {
	spki, err := x509.MarshalPKIXPublicKey(pub)
	if err != nil {
		return KeyInfo{}, errKeyType
	}
	candidates, err := t.signingKeys(pub)
	if err != nil {
		return KeyInfo{}, err
	}
	sum := sha256.Sum256(spki)
	var failure error = like(ErrKeyNotFound, "the token holds no such signing key")
	for _, k := range candidates {
		if _, err = t.Signer(k.ID, pub); isCode(err, "key-id", "key-ambiguous") {
			k.ID = slices.Concat([]byte(soughtPrefix), sum[:soughtSize], k.ID[:min(len(k.ID), soughtSize)])
			_, err = t.Signer(k.ID, pub)
		}
		if err == nil {
			return k, nil
		} else if !isCode(err, "key-mismatch", ErrKeyNotFound.Code) {
			failure = err // it may be some other key that refuses
		}
	}
	return KeyInfo{}, failure
}

func isCode(err error, codes ...string) bool { return slices.Contains(codes, fault.Code(err)) }

// signingKeys leaves out the keys that are plainly not the private half of pub, if that is given.
func (t *Token) signingKeys(pub crypto.PublicKey) ([]KeyInfo, error) {
	keys, _, err := call(t, max(t.timeout, listingTime), func(s *session) (keys []KeyInfo, err error) {
		err = s.eachSigningKey(pub, func(object pkcs11.ObjectHandle, id []byte) bool {
			keys = append(keys, s.describe(object, id))
			return true
		})
		return keys, err
	})
	return keys, err
}

func (s *session) describe(object pkcs11.ObjectHandle, id []byte) KeyInfo {
	k := KeyInfo{ID: id, Label: string(s.value(object, pkcs11.CKA_LABEL))}
	for _, f := range []flag{
		{name: "CKA_LOCAL", attribute: pkcs11.CKA_LOCAL},
		{name: "CKA_ALWAYS_SENSITIVE", attribute: pkcs11.CKA_ALWAYS_SENSITIVE},
		{name: "CKA_NEVER_EXTRACTABLE", attribute: pkcs11.CKA_NEVER_EXTRACTABLE},
	} {
		if v := s.value(object, f.attribute); len(v) != 1 || v[0] == 0 {
			k.Exposure = append(k.Exposure, f.name)
		}
	}
	return k
}

// value returns nil for an attribute that the token does not show.
func (s *session) value(object pkcs11.ObjectHandle, attribute uint) []byte {
	values, err := s.read(object, attribute)
	if err != nil {
		return nil
	}
	return values[0]
}

func (s *session) eachSigningKey(pub crypto.PublicKey, visit func(object pkcs11.ObjectHandle, id []byte) (more bool)) error {
	for _, keyType := range []uint{pkcs11.CKK_RSA, pkcs11.CKK_EC} {
		objects, err := s.findBy(pkcs11.CKO_PRIVATE_KEY, pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, keyType))
		if err != nil {
			return err
		}
		for _, object := range objects {
			if bytes.Equal(s.value(object, pkcs11.CKA_SIGN), []byte{0}) || (pub != nil && !s.mayBe(object, pub)) {
				continue
			} else if !visit(object, s.value(object, pkcs11.CKA_ID)) {
				return nil
			}
		}
	}
	return s.check() // what could not be read may have been a failure
}

// mayBe spares other people's keys a test signature, where their attributes rule them out.
func (s *session) mayBe(private pkcs11.ObjectHandle, pub crypto.PublicKey) bool {
	if same, _ := s.sameKind(private, pub); !same { // a key that cannot be described cannot be used
		return false
	}
	if key, ok := pub.(*rsa.PublicKey); ok {
		n := s.value(private, pkcs11.CKA_MODULUS)
		return len(n) == 0 || key.N.Cmp(new(big.Int).SetBytes(n)) == 0
	}
	return true
}

// A key that its CKA_ID does not single out is named by soughtPrefix, the start of its public key's hash, and the start
// of its CKA_ID. No object has that id, so DestroyKey cannot reach the key.
const (
	soughtPrefix = "epassca sought "
	soughtSize   = 16
)

// findPrivate returns the object that should be k.
func (s *session) findPrivate(k *key) (found pkcs11.ObjectHandle, err error) {
	rest, sought := bytes.CutPrefix(k.id, []byte(soughtPrefix))
	if !sought || len(rest) < soughtSize {
		return s.findOne(pkcs11.CKO_PRIVATE_KEY, k.id)
	}
	proved := false
	err = s.eachSigningKey(k.public, func(object pkcs11.ObjectHandle, id []byte) bool {
		found, proved = object, bytes.Equal(id[:min(len(id), soughtSize)], rest[soughtSize:]) && k.prove(s, object) == nil
		return !proved
	})
	if err == nil && !proved {
		err = like(ErrKeyNotFound, "token %q holds no private key for this public key", s.slot.label())
	}
	return found, err
}
