package crl

import (
	"context"
	"errors"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/cluster"
)

const (
	publisherLock = "crl"
	// A node without the lock issues a CRL that has stayed due for this long: the holder may lack its key.
	narrowPatience, widePatience = 15 * time.Second, 5 * time.Minute
)

// compete has this node take its turn as the cluster's publisher, until ctx ends. A node that cannot sign everything
// leaves that to the others.
func (p *Publisher) compete(ctx context.Context) {
	fit := func() bool { return p.ca.InTouch() == nil && p.ca.TokenReady() == nil && len(p.ca.MissingKeys()) == 0 }
	cluster.Lead(ctx, p.shared, publisherLock, fit, func(held context.Context) {
		p.log.Info("this node publishes the CRLs")
		p.outdated.Add(1)
		p.held.Store(&held)
		p.narrow.poke()
		p.wide.poke()
		for held.Err() == nil && fit() {
			select {
			case <-held.Done():
			case <-time.After(time.Second):
			}
		}
		p.held.Store(nil)
		p.log.Info("this node no longer publishes the CRLs")
	})
}

// Publishing reports whether it is this node that issues CRLs as they fall due.
func (p *Publisher) Publishing() bool {
	held := p.held.Load()
	return p.shared == nil || (held != nil && (*held).Err() == nil)
}

// wait is how long one issue of a CRL has been seen to need a successor.
type wait struct {
	number uint64
	since  time.Time
}

// ours reports whether this node should issue a CRL that is due. The caller holds l.busy.
func (p *Publisher) ours(l *lane, s scope) bool {
	if p.Publishing() {
		return true
	}
	patience, number := narrowPatience, p.latest(s.name).Number
	if l.wide {
		patience = widePatience
	}
	w, ok := l.waits[s.name]
	if !ok || w.number != number {
		w = wait{number, time.Now()}
		l.waits[s.name] = w
	}
	return time.Since(w.since) > patience && s.issuer.Holds()
}

// sequence returns the document to commit with a full or delta CRL, or nil if none is needed. The two share their
// numbers (RFC 5280, section 5.2.3), and the store's own precondition covers only one CRL.
func (p *Publisher) sequence(ctx context.Context, s scope) (*store.Row[sequenceRecord], error) {
	if p.shared == nil || !s.wide() {
		return nil, nil
	}
	last, err := sequences.Get(ctx, p.store, s.issuer.Name)
	if err == nil && last.Record.Number > max(p.latest(s.sibling(ca.FullCRL)).Number, p.latest(s.sibling(ca.DeltaCRL)).Number) {
		p.outdated.Add(1)
		err = store.ErrStale
	}
	return &last, err
}

// sequences holds, for each issuing CA of a cluster, the number of its latest full or delta CRL.
var sequences = store.Declare[sequenceRecord](store.Kind{Name: "crl-sequence"})

type sequenceRecord struct {
	Number uint64 `json:"number"`
}

// overtaken reports whether err only means that another node issued the CRL first.
func (p *Publisher) overtaken(err error) bool {
	return p.shared != nil && errors.Is(err, store.ErrStale)
}

// forceShared reissues a CRL beside the cluster's publisher, whose issue will do if it is as new as ours would be.
func (p *Publisher) forceShared(ctx context.Context, l *lane, s scope) error {
	head, err := p.store.StatusHead(ctx)
	if err != nil {
		return err
	}
	asked, before := p.ca.Now(), p.latest(s.name).Number
	return store.Retry(func() error {
		if err := p.awaitNextSecond(ctx, s); err != nil {
			return err
		}
		p.outdated.Add(1)
		if _, err := p.survey(ctx); err != nil {
			return err
		}
		crl := p.latest(s.name)
		follows := s.kind != ca.DeltaCRL || crl.Number > p.latest(s.sibling(ca.FullCRL)).Number
		if crl.Number == before || crl.Through < head || crl.ThisUpdate.Before(asked) || !follows {
			if p.tooSoon(s, p.ca.Now()) {
				return store.ErrStale
			} else if err := p.issue(ctx, s); err != nil {
				return err
			}
		}
		return p.export(ctx, l, s.name)
	})
}
