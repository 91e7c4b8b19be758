package hsm

import (
	"bytes"
	"crypto"
	"encoding/asn1"
	"errors"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

const (
	maxLabelLength = 255
	// rsaGenerationTime stands in for the time-out while a token searches for primes.
	rsaGenerationTime = 5 * time.Minute
)

// A flag is a boolean attribute and the value that a private key must have for it.
type flag struct {
	name      string
	attribute uint
	want      bool
}

func protectionFlags(wrappable bool) []flag {
	return []flag{
		{"CKA_TOKEN", pkcs11.CKA_TOKEN, true},
		{"CKA_PRIVATE", pkcs11.CKA_PRIVATE, true},
		{"CKA_SENSITIVE", pkcs11.CKA_SENSITIVE, true},
		{"CKA_EXTRACTABLE", pkcs11.CKA_EXTRACTABLE, wrappable},
	}
}

func usageFlags(usage Usage) []flag {
	return []flag{
		{"CKA_SIGN", pkcs11.CKA_SIGN, usage == Sign},
		{"CKA_DERIVE", pkcs11.CKA_DERIVE, usage == Derive},
		{"CKA_DECRYPT", pkcs11.CKA_DECRYPT, usage == Decrypt},
		{"CKA_UNWRAP", pkcs11.CKA_UNWRAP, false},
		{"CKA_SIGN_RECOVER", pkcs11.CKA_SIGN_RECOVER, false},
	}
}

// historyFlags are set by the token itself.
func historyFlags(wrappable bool) []flag {
	return []flag{
		{"CKA_ALWAYS_SENSITIVE", pkcs11.CKA_ALWAYS_SENSITIVE, true},
		{"CKA_NEVER_EXTRACTABLE", pkcs11.CKA_NEVER_EXTRACTABLE, !wrappable},
	}
}

// GenerateKey makes a key pair in the token and returns its public half. The private half is
// sensitive, never extractable and good only for usage. An id that is in use is refused.
func (t *Token) GenerateKey(id []byte, label string, alg Algorithm, usage Usage) (crypto.PublicKey, error) {
	if err := checkID(id); err != nil {
		return nil, err
	}
	if _, err := ParseAlgorithm(string(alg)); err != nil {
		return nil, err
	}
	isRSA := algorithms[alg].curve == nil
	if usage != Sign && (usage != Derive || isRSA) && (usage != Decrypt || !isRSA) {
		return nil, fault.New(fault.Invalid, "key-usage", "a key is for signing, or for key agreement if on an elliptic curve, or for decryption if RSA")
	}
	if len(label) > maxLabelLength || !utf8.ValidString(label) {
		return nil, fault.New(fault.Invalid, "key-label", "a key label must be UTF-8 text of at most %d bytes", maxLabelLength)
	}
	limit := t.timeout
	if isRSA {
		limit = max(limit, rsaGenerationTime)
	}
	id = bytes.Clone(id)
	wasFree := false
	public, err := change(t, limit, func(s *session) (crypto.PublicKey, error) {
		existing, err := s.findPair(id)
		if err != nil {
			return nil, err
		}
		if len(existing) > 0 && !wasFree {
			return nil, fault.New(fault.Conflict, "key-exists", "token %q already holds a key with id %x", s.slot.label(), id)
		}
		// On a retry, what is there is what the first try left.
		wasFree = true
		if err := s.destroyAll(existing); err != nil {
			return nil, err
		}
		public, err := s.generate(id, label, alg, usage, t.wrappable)
		return public, refusal(err, "generate a %s key", alg)
	})
	if err == nil && t.wrappable && t.acceptKey != nil {
		if err := t.acceptKey(id, label, []string{"CKA_EXTRACTABLE"}); err != nil {
			return nil, errors.Join(err, t.DestroyKey(id))
		}
	}
	return public, err
}

func (s *session) generate(id []byte, label string, alg Algorithm, usage Usage, wrappable bool) (crypto.PublicKey, error) {
	attr := pkcs11.NewAttribute
	names := []*pkcs11.Attribute{attr(pkcs11.CKA_ID, id), attr(pkcs11.CKA_LABEL, label)}
	public := append(slices.Clone(names),
		attr(pkcs11.CKA_TOKEN, true), attr(pkcs11.CKA_PRIVATE, false), attr(pkcs11.CKA_VERIFY, usage == Sign),
		attr(pkcs11.CKA_ENCRYPT, usage == Decrypt), attr(pkcs11.CKA_WRAP, false), attr(pkcs11.CKA_VERIFY_RECOVER, false))
	private := slices.Clone(names)
	for _, f := range append(protectionFlags(wrappable), usageFlags(usage)...) {
		private = append(private, attr(f.attribute, f.want))
	}
	mechanism := mechanismOf(pkcs11.CKM_EC_KEY_PAIR_GEN)
	if p := algorithms[alg]; p.curve == nil {
		mechanism = mechanismOf(pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN)
		public = append(public, attr(pkcs11.CKA_MODULUS_BITS, p.bits), attr(pkcs11.CKA_PUBLIC_EXPONENT, []byte{1, 0, 1}))
	} else {
		curve, err := asn1.Marshal(p.oid)
		if err != nil {
			return nil, err
		}
		public = append(public, attr(pkcs11.CKA_EC_PARAMS, curve))
	}

	// Not every token lets a key be frozen against changes and copies, so ask for less in turn.
	frozen := []*pkcs11.Attribute{attr(pkcs11.CKA_MODIFIABLE, false), attr(pkcs11.CKA_COPYABLE, false)}
	var publicHandle, privateHandle pkcs11.ObjectHandle
	var err error
	for n := len(frozen); n >= 0; n-- {
		publicHandle, privateHandle, err = s.ctx.GenerateKeyPair(s.handle, mechanism,
			slices.Concat(public, frozen[:n]), slices.Concat(private, frozen[:n]))
		if !is(err, pkcs11.CKR_ATTRIBUTE_TYPE_INVALID, pkcs11.CKR_ATTRIBUTE_VALUE_INVALID,
			pkcs11.CKR_ATTRIBUTE_READ_ONLY, pkcs11.CKR_TEMPLATE_INCONSISTENT) {
			break
		}
	}
	if err != nil {
		return nil, failed("C_GenerateKeyPair", err)
	}

	key, err := s.readPublic(publicHandle)
	if err == nil {
		err = s.checkFlags(privateHandle, slices.Concat(protectionFlags(wrappable), usageFlags(usage), historyFlags(wrappable)))
	}
	if err != nil {
		if undo := s.destroyAll([]pkcs11.ObjectHandle{privateHandle, publicHandle}); undo != nil {
			err = errors.Join(err, undo)
		}
		return nil, err
	}
	return key, nil
}

func mechanismOf(mechanism uint) []*pkcs11.Mechanism {
	return []*pkcs11.Mechanism{pkcs11.NewMechanism(mechanism, nil)}
}

// checkFlags reads a new key's attributes back, since a token may override a template in silence.
func (s *session) checkFlags(private pkcs11.ObjectHandle, flags []flag) error {
	for _, f := range flags {
		values, err := s.read(private, f.attribute)
		if is(err, pkcs11.CKR_ATTRIBUTE_TYPE_INVALID) && !f.want && f.attribute != pkcs11.CKA_EXTRACTABLE {
			continue // a usage that this kind of key does not have at all
		}
		if err != nil {
			return err
		}
		if len(values[0]) != 1 || (values[0][0] != 0) != f.want {
			return fault.New(fault.Invalid, "key-attributes", "token %q made a key whose %s is not %t", s.slot.label(), f.name, f.want).
				WithHint("the key was not kept; change the token's policy for new keys")
		}
	}
	return nil
}

// DestroyKey removes whichever halves of the key pair exist. From then on its Signers and
// KeyExchangers fail with ErrKeyNotFound.
func (t *Token) DestroyKey(id []byte) error {
	if err := checkID(id); err != nil {
		return err
	}
	id = bytes.Clone(id)
	_, err := change(t, t.timeout, func(s *session) (struct{}, error) {
		objects, err := s.findPair(id)
		if err != nil {
			return struct{}{}, err
		}
		t.keys.remove(id) // first, or the probe would take the key's absence for a fault
		return struct{}{}, refusal(s.destroyAll(objects), "destroy key %x", id)
	})
	return err
}

// findPair returns the public keys with the id, then the private ones. Destroyed in that order,
// they never leave PublicKey reporting a key that cannot be used.
func (s *session) findPair(id []byte) ([]pkcs11.ObjectHandle, error) {
	public, err := s.find(pkcs11.CKO_PUBLIC_KEY, id)
	if err != nil {
		return nil, err
	}
	private, err := s.find(pkcs11.CKO_PRIVATE_KEY, id)
	return append(public, private...), err
}

func (s *session) destroyAll(objects []pkcs11.ObjectHandle) error {
	for _, object := range objects {
		if err := s.destroy(object); err != nil {
			return err
		}
	}
	return nil
}

// change is call for an f that adds or removes stored objects. SoftHSM needs two things more:
// it can lose sight of a new object when another thread lists the token's directory meanwhile,
// and it leaves its files in the page cache.
func change[T any](t *Token, limit time.Duration, f func(*session) (T, error)) (T, error) {
	t.changing.Lock()
	defer t.changing.Unlock()
	result, _, err := call(t, limit, func(s *session) (result T, err error) {
		if !s.slot.isSoftHSM() {
			return f(s)
		}
		t.module.alone(func() { result, err = f(s) })
		return result, err
	})
	if dir := softHSMTokens(t.module.path, t.softHSMDir); err == nil && dir != "" {
		if err := syncTree(dir); err != nil {
			var none T
			return none, unavailable(err)
		}
	}
	return result, err
}
