package hsm

import (
	"bytes"
	"crypto"
	"encoding/hex"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

const (
	maxLabelLength = 255
	// lasting is how often a generation has to meet an error before that counts against the template.
	lasting = 3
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
	// After a time-out the call below runs on, beside this function.
	var wasFree, givenUp atomic.Bool
	var running sync.Mutex
	made, err := change(t, func(s *session) (newKey, error) {
		running.Lock()
		defer running.Unlock()
		existing, err := s.findPair(k.id)
		if err != nil {
			return newKey{}, err
		}
		if _, ours := t.discarded.Load(string(k.id)); len(existing) > 0 && !ours && !wasFree.Load() {
			return newKey{}, fault.New(fault.Conflict, "key-exists", "token %q already holds a key with id %x", s.slot.label(), k.id)
		}
		// On a retry, what is there is what the first try left.
		if wasFree.Store(true); givenUp.Load() {
			return newKey{}, errHung
		}
		if err := s.destroyPair(existing); err != nil {
			return newKey{}, err
		}
		// The id is ours again, unless this very call was given up while it was destroying.
		if t.discarded.Delete(string(k.id)); givenUp.Load() {
			return newKey{}, errHung
		}
		defer t.module.occupy(limit)()
		made, err := s.generate(k)
		return made, s.refusal(err, "generate a %s key", alg)
	})
	if err == nil {
		err = t.accept(k, made.forced)
	}
	if err == nil {
		return made.public, nil
	}
	if givenUp.Store(true); wasFree.Load() {
		err = t.discard(k.id, &running, err)
	}
	return nil, err
}

// discard destroys what a failed generation may have left, which nobody has checked or accepted. If the token is away,
// that is done once it is back and the generation has stopped running. It returns the error for the caller.
func (t *Token) discard(id []byte, running *sync.Mutex, cause error) error {
	t.discarded.Store(string(id), true)
	destroy := func() error {
		running.Lock()
		running.Unlock() //nolint:staticcheck // this only waits
		_, err := change(t, func(s *session) (struct{}, error) {
			if _, still := t.discarded.Load(string(id)); !still {
				return struct{}{}, nil // the id has been used again
			}
			return struct{}{}, t.destroy(s, id)
		})
		return err
	}
	if !errors.Is(cause, ErrUnavailable) && destroy() == nil {
		return cause
	}
	go func() {
		err := destroy()
		for ; errors.Is(err, ErrUnavailable) && !errors.Is(err, errClosed); err = destroy() {
			time.Sleep(retryInterval)
		}
		if err != nil {
			t.log.Warn("an unchecked key may be left in the token", "id", hex.EncodeToString(id), "cause", err)
		}
	}()
	return like(ErrUnavailable, "the token failed, and may hold an unchecked key with id %x", id).WithCause(cause).
		WithHint("a process that still runs destroys it when the token is back; otherwise use the token's own tools")
}

// accept puts a key that can do more than usual to Config.AcceptKey.
func (t *Token) accept(k keySpec, forced []string) error {
	switch usage := slices.IndexFunc(k.usages(), func(f flag) bool { return slices.Contains(forced, f.name) }); {
	case t.acceptKey == nil && usage >= 0:
		return wrongKey("the token made a key whose %s is not false", k.usages()[usage].name)
	case t.acceptKey == nil && len(forced) > 0:
		t.log.Warn("the token made a key that can be copied or changed", "key", k.label, "attributes", forced)
		return nil
	case t.acceptKey == nil || (len(forced) == 0 && !k.wrappable):
		return nil
	case k.wrappable:
		forced = append(forced, "CKA_EXTRACTABLE")
	}
	return t.acceptKey(k.id, k.label, forced)
}

type newKey struct {
	public crypto.PublicKey
	forced []string // what the token allows though it was asked not to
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
	met := map[string]int{}
	for c := concessions(0); c <= everyConcession; {
		// NSS answers CKA_COPYABLE with a general error, after which its FIPS mode refuses everything.
		if s.slot.isNSS() {
			c |= copyable
		}
		// tpm2-pkcs11 refuses these, and each refusal leaves objects in the TPM's small memory.
		if s.slot.vendor == "tpm2-software.github.io" {
			c |= anyPublicUsage
		}
		publicTemplate, privateTemplate := k.templates(c)
		public, private, err = s.ctx.GenerateKeyPair(s.handle, mechanism, publicTemplate, privateTemplate)
		if err == nil || beyondTemplates(err) || !s.refused(err) {
			break
		}
		// An error may pass, while a concession stays with the key. Yet some tokens refuse with a general error.
		if met[err.Error()]++; badTemplate(err) || met[err.Error()] >= lasting {
			c++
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
	_, err := change(t, func(s *session) (struct{}, error) { return struct{}{}, t.destroy(s, id) })
	return err
}

func (t *Token) destroy(s *session, id []byte) error {
	objects, err := s.findPair(id)
	if err != nil {
		return err
	}
	t.keys.remove(id) // first, or the probe would take the key's absence for a fault
	if err = s.destroyPair(objects); err == nil {
		t.discarded.Delete(string(id))
	}
	return s.refusal(err, "destroy key %x", id)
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
