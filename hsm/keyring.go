package hsm

import (
	"bytes"
	"crypto"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

const maxIDLength = 128

func checkID(id []byte) error {
	// An empty id would match every object that was made without one.
	if len(id) == 0 || len(id) > maxIDLength {
		return fault.New(fault.Invalid, "key-id", "a key id must have 1 to %d bytes, not %d", maxIDLength, len(id))
	}
	return nil
}

// A key is a private key in use. It outlives sessions, and is found again in each.
type key struct {
	id     []byte
	usage  Usage
	public interface{ Equal(crypto.PublicKey) bool }
	// prove uses the object once, and fails unless it is the private half of public.
	prove     func(*session, pkcs11.ObjectHandle) error
	destroyed atomic.Bool
}

func (k *key) mismatch() error {
	return fault.New(fault.Conflict, "key-mismatch", "the token's key with id %x does not match the public key expected of it", k.id).
		WithHint("check that this is the right token, and run its self-test")
}

// A keyring lists the keys that the probe and every reconnect check.
type keyring struct {
	mu     sync.Mutex
	keys   []*key
	spared []string // ids
}

// list leaves out the keys that are spared.
func (r *keyring) list() []*key {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.keys), func(k *key) bool { return slices.Contains(r.spared, string(k.id)) })
}

// add returns k, or its equal if there is one already.
func (r *keyring) add(k *key) *key {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, have := range r.keys {
		if bytes.Equal(have.id, k.id) && have.usage == k.usage && have.public.Equal(k.public) {
			return have
		}
	}
	r.keys = append(r.keys, k)
	return k
}

func (r *keyring) remove(id []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keys = slices.DeleteFunc(r.keys, func(k *key) bool {
		if !bytes.Equal(k.id, id) {
			return false
		}
		k.destroyed.Store(true)
		return true
	})
}

// Release stops using a key that stays in the token, so that another process may destroy it without
// making this Token unavailable. What was handed out for it fails with ErrKeyNotFound.
func (t *Token) Release(id []byte) { t.keys.remove(id) }

// Spare keeps the probe and reconnects from using a key, such as a root's, whose every use should have a reason.
// Each session still tests the key before its first real use.
func (t *Token) Spare(id []byte) {
	t.keys.mu.Lock()
	defer t.keys.mu.Unlock()
	if !slices.Contains(t.keys.spared, string(id)) {
		t.keys.spared = append(t.keys.spared, string(id))
	}
}

// adopt checks k in the token and adds it to the keys in use.
func (t *Token) adopt(k *key) (*key, error) {
	if err := checkID(k.id); err != nil {
		return nil, err
	}
	t.changing.RLock()
	defer t.changing.RUnlock()
	if _, _, err := call(t, t.timeout, func(s *session) (pkcs11.ObjectHandle, error) { return s.locate(k) }); err != nil {
		return nil, err
	}
	return t.keys.add(k), nil
}

// locate finds the one private key with the id of k and proves that it is k.
func (s *session) locate(k *key) (pkcs11.ObjectHandle, error) {
	handle, err := s.findPrivate(k)
	if err != nil {
		return 0, err
	}
	// Asked to use a key of another type or curve, a token may answer as though it were broken.
	if same, err := s.sameKind(handle, k.public); err != nil {
		return 0, s.refusal(err, "describe key %x", k.id)
	} else if !same {
		return 0, k.mismatch()
	}
	return handle, s.refusal(k.prove(s, handle), "use key %x in this way", k.id)
}

// bind returns the handle of a key in use. That such a key is gone or has changed is the token's failure.
func (s *session) bind(k *key) (pkcs11.ObjectHandle, error) {
	if k.destroyed.Load() {
		return 0, like(ErrKeyNotFound, "the key with id %x has been destroyed", k.id)
	}
	if handle, ok := s.keys[k]; ok {
		return handle, nil
	}
	handle, err := s.locate(k)
	if err != nil {
		if k.destroyed.Load() && isAnswer(err) {
			return 0, err
		}
		return 0, fmt.Errorf("checking a key in use: %w", err)
	}
	maps.DeleteFunc(s.keys, func(k *key, _ pkcs11.ObjectHandle) bool { return k.destroyed.Load() })
	s.keys[k] = handle
	return handle, nil
}
