package hsm

import (
	"bytes"
	"crypto"
	"errors"
	"time"
	"unicode/utf8"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

const (
	maxLabelLength = 255
	// How long a token may take over a key, beyond the time-out. A smart card is slow even on a curve.
	ecGenerationTime  = time.Minute
	rsaGenerationTime = 5 * time.Minute
)

// GenerateKey makes a key pair in the token and returns its public half. The private half is
// sensitive, never extractable and good only for usage, unless Config.Wrappable or Config.AcceptKey
// allows more. An id that is in use is refused.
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
	k := keySpec{bytes.Clone(id), label, alg, usage, t.wrappable}
	limit := ecGenerationTime
	if isRSA {
		limit = rsaGenerationTime
	}
	wasFree := false
	made, err := change(t, func(s *session) (newKey, error) {
		existing, err := s.findPair(k.id)
		if err != nil {
			return newKey{}, err
		}
		if len(existing) > 0 && !wasFree {
			return newKey{}, fault.New(fault.Conflict, "key-exists", "token %q already holds a key with id %x", s.slot.label(), k.id)
		}
		// On a retry, what is there is what the first try left.
		wasFree = true
		if err := s.destroyPair(existing); err != nil {
			return newKey{}, err
		}
		defer t.module.occupy(limit)()
		made, err := s.generate(k)
		return made, s.refusal(err, "generate a %s key", alg)
	})
	if err != nil {
		return nil, err
	}
	if err := t.accept(k, made.forced); err != nil {
		return nil, errors.Join(err, t.DestroyKey(id))
	}
	return made.public, nil
}

// accept puts a key that can do more than usual to Config.AcceptKey.
func (t *Token) accept(k keySpec, forced []string) error {
	switch {
	case t.acceptKey == nil && len(forced) > 0:
		return wrongKey("the token made a key whose %s is not false", forced[0])
	case t.acceptKey == nil || (len(forced) == 0 && !k.wrappable):
		return nil
	case k.wrappable:
		forced = append(forced, "CKA_EXTRACTABLE")
	}
	return t.acceptKey(k.id, k.label, forced)
}

type newKey struct {
	public crypto.PublicKey
	forced []string // the usages that the token added
}

// generate makes a key pair and checks it. One that fails is destroyed.
func (s *session) generate(k keySpec) (made newKey, err error) {
	public, private, err := s.generatePair(k)
	if err != nil {
		return made, err
	}
	if made.public, err = s.readPublic(public); err == nil {
		made.forced, err = s.readBack(private, k)
	}
	if err == nil {
		if _, err = s.findOne(pkcs11.CKO_PRIVATE_KEY, k.id); errors.Is(err, ErrKeyNotFound) {
			err = wrongKey("token %q did not keep the id of a new key", s.slot.label())
		}
	}
	if err != nil {
		if undo := s.destroyPair([]pkcs11.ObjectHandle{public, private}); undo != nil {
			err = errors.Join(err, undo)
		}
	}
	return made, err
}

func (s *session) generatePair(k keySpec) (public, private pkcs11.ObjectHandle, err error) {
	mechanism := mechanismOf(pkcs11.CKM_EC_KEY_PAIR_GEN)
	if algorithms[k.alg].curve == nil {
		mechanism = mechanismOf(pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN)
	}
	if s.slot.isCloudKMS() {
		template, err := k.kmsTemplate()
		if err != nil {
			return 0, 0, err
		}
		public, private, err = s.ctx.GenerateKeyPair(s.handle, mechanism, nil, template)
		return public, private, failed("C_GenerateKeyPair", err)
	}
	for c := range everyConcession + 1 {
		// NSS answers CKA_COPYABLE with a general error, after which its FIPS mode refuses everything.
		if c&copyable == 0 && unpadded(s.slot.info.ManufacturerID) == "Mozilla Foundation" {
			continue
		}
		publicTemplate, privateTemplate := k.templates(c)
		public, private, err = s.ctx.GenerateKeyPair(s.handle, mechanism, publicTemplate, privateTemplate)
		if err == nil || beyondTemplates(err) || !s.refused(err) {
			break
		}
		// A token may have stored one half before it found fault with the other.
		left, err := s.findPair(k.id)
		if err == nil {
			err = s.destroyPair(left)
		}
		if err != nil {
			return 0, 0, err
		}
	}
	return public, private, failed("C_GenerateKeyPair", err)
}

func mechanismOf(mechanism uint) []*pkcs11.Mechanism {
	return []*pkcs11.Mechanism{pkcs11.NewMechanism(mechanism, nil)}
}

// DestroyKey removes whichever halves of the key pair exist. From then on its Signers and
// KeyExchangers fail with ErrKeyNotFound.
func (t *Token) DestroyKey(id []byte) error {
	if err := checkID(id); err != nil {
		return err
	}
	id = bytes.Clone(id)
	_, err := change(t, func(s *session) (struct{}, error) {
		objects, err := s.findPair(id)
		if err != nil {
			return struct{}{}, err
		}
		t.keys.remove(id) // first, or the probe would take the key's absence for a fault
		return struct{}{}, s.refusal(s.destroyPair(objects), "destroy key %x", id)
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

// destroyPair destroys what findPair returned. In some tokens the halves are one object, which goes with either of
// them or with the private one alone, so a failure counts only if its object is still there in the end.
func (s *session) destroyPair(objects []pkcs11.ObjectHandle) error {
	errs := make([]error, len(objects))
	for i, object := range objects {
		errs[i] = s.destroy(object)
	}
	for i, err := range errs {
		if err == nil {
			continue
		}
		// After a logout, every private object's handle is invalid.
		if _, gone := s.read(objects[i], pkcs11.CKA_CLASS); !is(gone, pkcs11.CKR_OBJECT_HANDLE_INVALID) || s.check() != nil {
			return err
		}
	}
	return nil
}

// change is call for an f that adds or removes stored objects. SoftHSM needs two things more:
// it can lose sight of a new object when another thread lists the token's directory meanwhile,
// and it leaves its files in the page cache.
func change[T any](t *Token, f func(*session) (T, error)) (T, error) {
	t.changing.Lock()
	defer t.changing.Unlock()
	result, _, err := call(t, t.timeout, func(s *session) (result T, err error) {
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
