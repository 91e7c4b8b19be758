package epass

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/token/envelope"
)

const (
	// resealBatch is how many accounts share one commit and one audit entry.
	resealBatch = 200
	maxExamples = 10
)

// Reseal brings this node's keys up to date and takes one step of a rotation, if there is one. It reports whether
// more are to be taken. Any number of nodes may call it, and it may fail or be killed at any point: the progress
// commits with the accounts.
//
// One pass in the order of the accounts' keys is enough, since commitSealed lets nothing in behind it.
func (s *Service) Reseal(ctx context.Context) (more bool, err error) {
	keys, err := s.repo.current(ctx)
	if err != nil || !keys.rotating() {
		return false, err
	}
	r, doc, err := s.rotation(ctx)
	if err != nil || r.Stopped {
		return false, err
	}
	keys.reached.Store(new(r.Reached))
	page, err := s.store.Accounts(ctx, r.Reached, resealBatch)
	if err != nil {
		return false, err
	}
	change := new(store.Change)
	switch {
	case len(page) > 0:
		if err := s.resealPage(ctx, keys, page, &r, change); err != nil {
			return false, err
		}
		change.Documents = []store.Document{doc.With(r)}
		err = s.commitSealed(ctx, keys, change)
	case r.Unreadable > 0:
		r.Stopped = true
		change.Documents = []store.Document{doc.With(r)}
		err = s.commitSealed(ctx, keys, change)
	default:
		err = s.retire(ctx, keys, doc.Document)
	}
	if errors.Is(err, store.ErrStale) {
		err = nil // a holder or another node came first; what they wrote is under the new key
	}
	return err == nil, err
}

func (s *Service) resealPage(ctx context.Context, keys *keySet, page []store.Account, r *rotation, change *store.Change) error {
	for _, a := range page {
		r.Reached, r.Done = a.Key, r.Done+1
		e, err := envelope.Parse(a.Sealed)
		if err == nil && e.Key == keys.sealing().Name {
			continue
		}
		var plaintext []byte
		if err == nil {
			plaintext, err = keys.open(a.Key, e)
		}
		if err != nil {
			// The account is to blame only if the token can open another record under the old key.
			if _, tokenErr := s.repo.openAccount(keys, keys.decoys[0]); tokenErr != nil || errors.Is(err, hsm.ErrUnavailable) {
				return errors.Join(err, tokenErr)
			}
			s.log.Error("an account cannot be moved to the new repository key", "mbuns", a.MBUNs, "error", err)
			if r.Unreadable++; len(r.Examples) < maxExamples {
				r.Examples = append(r.Examples, a.MBUNs...)
			}
			continue
		}
		if a.Sealed, err = keys.sealing().Seal(a.Key, e.Label, plaintext); err != nil {
			return err
		}
		change.Accounts = append(change.Accounts, a)
	}
	if n := len(change.Accounts); n > 0 {
		change.Audit = []audit.Entry{
			audit.New(ctx, s.ca.Now(), "repository.reseal", audit.Detail{"name": keys.sealing().Name, "accounts": strconv.Itoa(n)}),
		}
	}
	return nil
}

// retire ends a rotation whose progress, in doc, shows every account moved.
func (s *Service) retire(ctx context.Context, keys *keySet, doc store.Document) error {
	counts, err := s.store.Counts(ctx)
	if err != nil {
		return err
	}
	record, change := keys.Record, &store.Edit{Unchanged: []store.Document{doc}}
	record.Keys, record.SettledAt = slices.Clone(record.Keys), counts.AuditEntries+1
	for i, k := range record.Keys[:len(record.Keys)-1] {
		if k.Retired.IsZero() {
			record.Keys[i].Retired = s.ca.Now()
			change.Audit = append(change.Audit, audit.New(ctx, s.ca.Now(), "repository.retire-key", audit.Detail{"name": k.Name}))
		}
	}
	change.Documents = []store.Document{keys.With(record)}
	return s.store.Write(ctx, change)
}
