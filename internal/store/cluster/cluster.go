// Package cluster holds what the nodes of a shared store have in common: its locks, and the bound on how far behind a
// node may be. See docs/cluster.md.
package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store"
)

// ErrKeyMissing means that the cluster uses a key which this node cannot reach.
var ErrKeyMissing = fault.New(fault.Unavailable, "key-missing", "this node's token lacks a key that the cluster uses").
	WithHint("another node made it: give this node that node's token, or a new copy of it")

// Lead calls lead each time that this node has the named lock, until ctx ends. The lock is given up when lead returns,
// which it should once its context ends. The node competes only while fit reports true.
func Lead(ctx context.Context, s store.Shared, name string, fit func() bool, lead func(held context.Context)) {
	for ctx.Err() == nil {
		if fit() {
			if held, release, err := s.Hold(ctx, name); err == nil {
				lead(held)
				release()
			}
		}
		select {
		case <-ctx.Done():
		case <-time.After(250 * time.Millisecond):
		}
	}
}

// lockPatience outlasts a holder that is paused or cut off.
const lockPatience = 30 * time.Second

// fences has a row for each lock, of which only the version matters.
var fences = store.Declare[struct{}](store.Kind{Name: "fence", Unaudited: true, Unauthenticated: true})

type fenceKey struct{}

// Exclusive waits for the named lock and returns a context for the work under it. Taking the lock rewrites a document,
// and Fenced makes the work's commits depend on that version. So a node that lost the lock unawares commits nothing.
//
// For a store that is not shared it does nothing.
func Exclusive(ctx context.Context, s store.Store, name string) (_ context.Context, release func(), err error) {
	shared := s.Shared()
	if shared == nil {
		return ctx, func() {}, nil
	}
	waiting, cancel := context.WithCancel(ctx)
	timeout := time.AfterFunc(lockPatience, cancel)
	_, unlock, err := shared.Hold(waiting, name)
	if !timeout.Stop() && err != nil {
		err = fault.New(fault.Unavailable, "lock-busy", "another node has been changing the %s for %s", name, lockPatience).WithHint("try again")
	}
	if err != nil {
		cancel()
		return ctx, func() {}, err
	}
	release = func() { unlock(); cancel() }
	var fence store.Edit
	err = store.Retry(func() error {
		row, err := fences.Get(ctx, s, name)
		if err != nil {
			return err
		}
		fence = store.Edit{Documents: []store.Document{row.With(struct{}{})}}
		return s.Write(ctx, &fence)
	})
	if err != nil {
		release()
		return ctx, func() {}, err
	}
	return context.WithValue(ctx, fenceKey{}, fence.Documents[0]), release, nil
}

// Fenced returns c with the precondition of the Exclusive that ctx comes from, if there is one.
func Fenced(ctx context.Context, c *store.Change) *store.Change {
	fence, ok := ctx.Value(fenceKey{}).(store.Document)
	if !ok {
		return c
	}
	fenced := *c // it shares c's records, so the new versions reach the caller
	fenced.Unchanged = append(slices.Clone(c.Unchanged), fence)
	return &fenced
}
