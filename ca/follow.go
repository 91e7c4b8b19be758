package ca

import (
	"context"
	"errors"
	"fmt"

	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/cluster"
)

// maxFollowed is the most changes of status that are followed one by one. Past it, forgetting everything is quicker.
const maxFollowed = 1000

// Follow has the authority and its watchers hear of other nodes' changes until stop is called. From then on, a node
// that is out of touch with the store refuses to issue. For a store that is not shared it does nothing.
func (a *Authority) Follow(ctx context.Context) (stop func(), err error) {
	shared := a.store.Shared()
	if shared == nil {
		return func() {}, nil
	}
	f := cluster.NewFollower(shared, a.log, a.applyHeads)
	if err := f.CatchUp(ctx); err != nil {
		return nil, err
	}
	a.follower.Store(f)
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	done := make(chan struct{})
	go func() {
		defer close(done)
		f.Run(ctx)
	}()
	return func() { cancel(); <-done }, nil
}

// InTouch returns an error if this node may have missed a change that another made more than a second ago.
func (a *Authority) InTouch() error {
	if f := a.follower.Load(); f != nil {
		return f.InTouch()
	}
	return nil
}

// CatchUp takes in every change that other nodes made before the call.
func (a *Authority) CatchUp(ctx context.Context) error {
	if f := a.follower.Load(); f != nil {
		return f.CatchUp(ctx)
	}
	return nil
}

func (a *Authority) applyHeads(ctx context.Context, from, to store.Heads) error {
	e := Event{CRLs: to.CRLs != from.CRLs, AnySerial: from == store.Heads{} || to.Status-from.Status > maxFollowed}
	// A reload that is under way may have read a status from before these changes, for a certificate that the present
	// view does not know. So this waits for that reload, and holds the changes against the view that it made.
	a.reloading.Lock()
	v := a.view.Load()
	a.reloading.Unlock()
	outdated := e.AnySerial
	for after := from.Status; after < to.Status && !e.AnySerial; {
		changes, err := a.store.StatusLog(ctx, after, maxFollowed)
		if err != nil {
			return err
		} else if len(changes) == 0 {
			return fmt.Errorf("the status log ends at %d, before its head, %d", after, to.Status)
		}
		for _, c := range changes {
			e.Serials, outdated, after = append(e.Serials, c.Serial), outdated || v.serials[c.Serial], c.Seq
		}
	}
	if e.CRLs || e.AnySerial || len(e.Serials) > 0 {
		a.notify(e)
	}
	if !outdated && to.Documents != from.Documents {
		doc, err := storedHierarchy.Peek(ctx, a.store)
		if err != nil {
			return err
		}
		outdated = doc.Version != v.version
	}
	if outdated {
		return a.reload(ctx)
	}
	return nil
}

// MissingKey is a key that the cluster uses and this node's token lacks.
type MissingKey struct {
	Err error
	// Needed is set if the node cannot issue or answer OCSP without it.
	Needed bool
}

// MissingKeys looks for the keys of the CAs in force. It finds none missing on a single node, which checked them at
// its start and has made all later ones itself.
func (a *Authority) MissingKeys() (missing []MissingKey) {
	newest := a.view.Load().newest(roleIssuing)
	for _, i := range a.Issuers() {
		if i.Revoked {
			continue
		}
		if err := a.lacks(i.Key, "the key of "+i.Name); err != nil {
			missing = append(missing, MissingKey{err, newest != nil && i.Name == newest.Name})
		}
		if err := a.lacks(i.ResponderKey, "the OCSP responder key of "+i.Name); err != nil && a.delegates(i) {
			missing = append(missing, MissingKey{err, true})
		}
	}
	return missing
}

func (a *Authority) lacks(key any, what string) error {
	if key, ok := key.(*tokenKey); ok && a.keys.shared {
		if _, err := key.find(); errors.Is(err, cluster.ErrKeyMissing) {
			missing := *cluster.ErrKeyMissing
			missing.Message = "this node's token lacks " + what
			return &missing
		}
	}
	return nil
}

// Holds reports whether the token has the issuer's key, which proves that the issuer is ours whatever the store says.
func (i *Issuer) Holds() bool {
	key, ok := i.Key.(*tokenKey)
	if !ok {
		return false
	}
	_, err := key.find()
	return err == nil
}

// ResponderKeyID returns the id in the token of the issuer's delegated OCSP signer, or nil.
func (i *Issuer) ResponderKeyID() []byte {
	if i.Responder == nil {
		return nil
	}
	return i.record.ResponderKeyID
}
