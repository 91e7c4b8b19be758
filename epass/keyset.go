package epass

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/cluster"
	"github.com/epassca/epassca/internal/token/envelope"
)

// keySet is one version of the repository's record, with the keys that are not retired found in the token.
type keySet struct {
	store.Row[repositoryRecord]
	// live has two keys during a rotation, and otherwise one.
	live []*envelope.Key
	// decoys are opened in place of an account that does not exist, so that both take as long. Each live key has one.
	decoys []store.Account
	// reached is the account's key up to which this node has seen the rotation go.
	reached atomic.Pointer[[]byte]
}

func (k *keySet) sealing() *envelope.Key { return k.live[len(k.live)-1] }

func (k *keySet) rotating() bool { return len(k.live) > 1 }

// decoy is sealed to the key that an account at that place most likely would be: algorithms differ in speed.
func (k *keySet) decoy(place []byte) store.Account {
	if reached := k.reached.Load(); reached != nil && bytes.Compare(place, *reached) <= 0 {
		return k.decoys[len(k.decoys)-1]
	}
	return k.decoys[0]
}

func (k *keySet) open(place []byte, e envelope.Envelope) ([]byte, error) {
	for _, key := range k.live {
		if key.Name == e.Key && key.Algorithm == e.Algorithm {
			return key.Open(place, e)
		}
	}
	return nil, fmt.Errorf("a record is sealed to %q with %q, and the repository has no such key", e.Key, e.Algorithm)
}

func (k *keySet) openSecret() ([]byte, error) {
	e, err := envelope.Parse(k.Record.Secret)
	if err != nil {
		return nil, err
	}
	return k.open(secretPlace, e)
}

func (r *repository) findKeys(ctx context.Context) (_ *keySet, err error) {
	keys := new(keySet)
	if keys.Row, err = loadRepository(ctx, r.store); err != nil {
		return nil, err
	}
	// These go first: if one has been destroyed, the token counts as unavailable until it is let go.
	for _, k := range keys.Record.Keys {
		if !k.Retired.IsZero() {
			r.token.Release(k.ID)
		}
	}
	for _, k := range keys.Record.Keys {
		if k.Retired.IsZero() {
			key, err := k.Find(r.token)
			if errors.Is(err, hsm.ErrKeyNotFound) && r.store.Shared() != nil {
				missing := *cluster.ErrKeyMissing
				missing.Message = "this node's token lacks the key " + k.Name
				r.missing.Store(&missing)
				return nil, &missing
			}
			if err != nil {
				return nil, err
			}
			keys.live = append(keys.live, key)
		}
	}
	if len(keys.live) == 0 {
		return nil, errors.New("the epass repository is damaged: all its keys are retired")
	}
	return keys, nil
}

func (r *repository) adopt(keys *keySet) error {
	for _, key := range keys.live {
		decoy, err := r.sealAccount(key, decoyAccount())
		if err != nil {
			return err
		}
		keys.decoys = append(keys.decoys, decoy)
	}
	r.keys.Store(keys)
	r.missing.Store(nil)
	return nil
}

// current returns the keys as the store has them now. It takes the token only if they have changed.
func (r *repository) current(ctx context.Context) (*keySet, error) {
	doc, err := storedRepository.Peek(ctx, r.store)
	if err != nil {
		return nil, err
	}
	r.reloading.Lock()
	defer r.reloading.Unlock()
	if keys := r.keys.Load(); keys.Version == doc.Version {
		return keys, nil
	}
	keys, err := r.findKeys(ctx)
	if err != nil {
		return nil, err
	}
	return keys, r.adopt(keys)
}

// superseded reports whether this node now has newer keys than these.
func (r *repository) superseded(ctx context.Context, keys *keySet) bool {
	now, err := r.current(ctx)
	return err == nil && now != keys
}

// commitSealed commits accounts only while keys are the latest, so that none lands under a key that a rotation has
// left behind. Otherwise it fails with store.ErrStale, and the next attempt has the new keys.
func (s *Service) commitSealed(ctx context.Context, keys *keySet, change *store.Change) error {
	change.Unchanged = append(change.Unchanged, keys.Document)
	err := s.ca.Commit(ctx, change)
	if errors.Is(err, store.ErrStale) {
		if _, err := s.repo.current(ctx); err != nil {
			return err
		}
	}
	return err
}

// LacksKey returns an error while this node cannot open accounts because another has made a new repository key.
func (s *Service) LacksKey() error {
	if missing := s.repo.missing.Load(); missing != nil {
		return missing
	}
	return nil
}
