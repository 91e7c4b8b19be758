package hsm

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"errors"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// InspectKey describes the one private key that has the label and the id, either of which may be empty. The key has to
// be private and sensitive, and to share its id with its public half alone. If signs is set, a test signature proves
// it. Otherwise it must be marked to derive, or if RSA to decrypt, and KeyExchanger or Decrypter proves it.
// The key does not become one of those in use.
func (t *Token) InspectKey(label string, id []byte, signs bool) (KeyInfo, error) {
	info, _, err := call(t, max(t.timeout, listingTime), func(s *session) (KeyInfo, error) {
		object, err := s.findNamed(label, id)
		if err != nil {
			return KeyInfo{}, err
		}
		info := s.describe(object, s.value(object, pkcs11.CKA_ID))
		if info.Public, err = s.publicHalf(object, info.ID); err != nil {
			return info, err
		}
		usage := Decrypt
		if _, isEC := info.Public.(*ecdsa.PublicKey); signs {
			usage = Sign
		} else if isEC {
			usage = Derive
		}
		if info.Extra, err = s.extras(object, usage); err != nil || !signs {
			return info, err
		}
		k, _, err := signingKey(info.ID, info.Public)
		if err == nil {
			_, err = s.locate(k)
		}
		return info, err
	})
	return info, err
}

func (s *session) findNamed(label string, id []byte) (pkcs11.ObjectHandle, error) {
	var template []*pkcs11.Attribute
	if label != "" {
		template = append(template, pkcs11.NewAttribute(pkcs11.CKA_LABEL, label))
	}
	if len(id) > 0 {
		template = append(template, pkcs11.NewAttribute(pkcs11.CKA_ID, id))
	}
	switch found, err := s.findBy(pkcs11.CKO_PRIVATE_KEY, template...); {
	case err != nil:
		return 0, s.refusal(err, "look for a key")
	case len(found) == 0:
		return 0, like(ErrKeyNotFound, "token %q holds no such private key", s.slot.label()).
			WithHint("list its keys with 'pkcs11-tool --login --list-objects', and give a label, or an id as in pkcs11:id=%%01")
	case len(found) > 1:
		return 0, fault.New(fault.Conflict, "key-ambiguous", "%d private keys in token %q match", len(found), s.slot.label()).
			WithHint("name one by its label and its id, as in 'pkcs11:object=LABEL;id=%%01'")
	default:
		return found[0], nil
	}
}

// publicHalf also makes sure that id, which is all that is kept, leads back to the private key.
func (s *session) publicHalf(private pkcs11.ObjectHandle, id []byte) (crypto.PublicKey, error) {
	if err := checkID(id); err != nil {
		return nil, fault.As(err).WithHint("give both halves of the key an id, as with 'pkcs11-tool --set-id'")
	}
	if found, err := s.findOne(pkcs11.CKO_PRIVATE_KEY, id); err != nil {
		return nil, err
	} else if found != private {
		return nil, fault.New(fault.Conflict, "key-ambiguous", "the id %x leads to another key", id).WithHint("give the key an id of its own")
	}
	object, err := s.findOne(pkcs11.CKO_PUBLIC_KEY, id)
	if errors.Is(err, ErrKeyNotFound) {
		return nil, fault.As(err).WithHint("write the public half to the token under that id, as with 'pkcs11-tool --write-object --type pubkey'")
	} else if err != nil {
		return nil, err
	}
	public, err := s.readPublic(object)
	if errors.Is(err, errKeyType) {
		return nil, errKeyType.WithHint("make a key of one of those types")
	}
	return public, s.refusal(err, "show public key %x", id)
}

// extras returns what a key can do beyond usage. It fails if the key lacks that usage or its protection.
func (s *session) extras(private pkcs11.ObjectHandle, usage Usage) (extra []string, err error) {
	k := keySpec{usage: usage}
	for _, f := range slices.Concat(k.protection(), k.usages()) {
		value := s.value(private, f.attribute)
		set := len(value) == 1 && value[0] != 0
		switch {
		case f.attribute == pkcs11.CKA_PRIVATE && s.slot.noLogin:
		case f.attribute == pkcs11.CKA_EXTRACTABLE && !bytes.Equal(value, []byte{0}), set && !f.want:
			extra = append(extra, f.name)
		case !set && f.want:
			if err := s.check(); err != nil { // what could not be read may have been a failure
				return nil, err
			}
			return nil, fault.New(fault.Invalid, "key-attributes", "the key's %s is not true", f.name).
				WithHint("use a key that is private and sensitive, and marked for what its role does")
		}
	}
	return extra, s.check()
}
