package crl

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/store"
)

// A client keeps a full CRL until its nextUpdate, and quietly ignores a delta that starts from a later one. So a delta
// reaches back to the oldest full CRL that is still valid; it then fits every later one too (RFC 5280, section 5.2.4).

const (
	// maxDelta is the most changes that a delta reaches back over. Past it, the full CRL is reissued early.
	maxDelta = 20_000
	// maxEarlier bounds the former issues that a full CRL remembers.
	maxEarlier = 100
)

// stillHeld returns the issues of a full CRL, up to and with latest, that have not lapsed.
func stillHeld(latest store.CRL, now time.Time) (held []store.CRLBase) {
	for _, b := range append(slices.Clone(latest.Earlier), store.CRLBase{Number: latest.Number, Through: latest.Through, Until: latest.NextUpdate}) {
		if !b.Until.Before(now) {
			held = append(held, b)
		}
	}
	if len(held) > maxEarlier {
		// An older issue can stand in for a newer one, if it is kept as long. The two that are nearest lose least.
		at := 1
		for i := 2; i < len(held); i++ {
			if held[i].Number-held[i-1].Number < held[at].Number-held[at-1].Number {
				at = i
			}
		}
		if held[at].Until.After(held[at-1].Until) {
			held[at-1].Until = held[at].Until
		}
		held = slices.Delete(held, at, at+1)
	}
	return held
}

// deltaBase chooses the issue that a delta adds to, given the place of the issuer's latest change.
func deltaBase(full store.CRL, changed uint64, now time.Time) store.CRLBase {
	for _, b := range stillHeld(full, now) {
		if changed <= b.Through+maxDelta {
			return b
		}
	}
	return store.CRLBase{Number: full.Number, Through: full.Through}
}

// changesSince lists the latest change of each certificate after a place in the status log.
func (p *Publisher) changesSince(ctx context.Context, s scope, after uint64) (*list, error) {
	changes, now := map[store.Serial]store.Revocation{}, p.ca.Now()
	_, err := p.readLog(ctx, after, func(c store.Status) {
		if c.Issuer != s.issuer.Name {
			return
		}
		if !c.Revoked() {
			c.Revocation = store.Revocation{At: now, Reason: int(ca.RemoveFromCRL)}
		}
		changes[c.Serial] = c.Revocation
	})
	l := newList(len(changes))
	for _, serial := range slices.Sorted(maps.Keys(changes)) {
		l.add(serial, p.notAhead(changes[serial], now))
	}
	return l, err
}
